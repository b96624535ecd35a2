//! A mock server: a proxy with the keys of the cluster's own server, which passes requests on to
//! that and lies about the replies.

mod message;
mod victim;

use std::{
    collections::HashMap,
    env,
    path::PathBuf,
    sync::{Arc, Mutex},
    thread,
};

use anyhow::Result;
use kinfs_auth::{connect, stream, Connection, ServerKeys};
use kinfs_cluster::lock;
use kinfs_proto::{
    decode,
    hello::{Channel, Hello, Welcome},
    meta::{Outcome, Reply},
    HashKey, RequestId,
};
use tokio::{
    io::{split, AsyncRead, AsyncWrite, AsyncWriteExt},
    net::{TcpListener, TcpStream},
};
use tokio_rustls::TlsAcceptor;

pub use message::{Exchange, Frame, Passing};
pub use victim::Victim;

/// Gives the bytes to send in place of a message, or nothing to let it pass.
pub type Lie = Box<dyn FnMut(Passing<'_>) -> Option<Vec<u8>> + Send>;

#[derive(Default)]
struct State {
    lie: Option<Lie>,
    /// How many messages the lie has replaced.
    told: usize,
    key: HashKey,
}

/// A mock server. It goes on serving, honestly, when dropped, so that its mounts can be unmounted.
pub struct Mock {
    /// `HOST:PORT`, to mount from.
    pub address: String,
    state: Arc<Mutex<State>>,
}

fn cluster_path(variable: &str, name: &str) -> PathBuf {
    PathBuf::from(env::var_os(variable).expect("qemu/cluster sets it")).join(name)
}

impl Mock {
    /// Starts a mock server for guest 1, in whose name it connects to the server.
    pub fn start() -> Self {
        let keys = ServerKeys::load(&cluster_path("KINFS_DIR", "keys")).expect("the server's keys");
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let runtime = runtime.expect("a runtime");
        let listener = runtime.block_on(TcpListener::bind("server:0")).expect("a port");
        let address = format!("server:{}", listener.local_addr().expect("an address").port());
        let state = Arc::<Mutex<State>>::default();
        let mock = Self { address, state: state.clone() };
        thread::spawn(move || {
            runtime.block_on(async {
                while let Ok((socket, _)) = listener.accept().await {
                    // The task ends when either side hangs up, and then hangs up on the other.
                    tokio::spawn(serve(socket, keys.tls.clone().into(), state.clone()));
                }
            });
        });
        mock
    }

    /// Tells `lie` from now on, or the truth. Returns how often the last lie was told.
    pub fn tell(&self, lie: Option<Lie>) -> usize {
        let mut state = lock(&self.state);
        state.lie = lie;
        std::mem::take(&mut state.told)
    }

    /// How often the present lie has been told.
    pub fn told(&self) -> usize {
        lock(&self.state).told
    }

    /// The file system's key for names.
    pub fn key(&self) -> HashKey {
        lock(&self.state).key
    }
}

impl Drop for Mock {
    fn drop(&mut self) {
        self.tell(None);
    }
}

/// The bodies of the requests that have no reply yet.
type Unanswered = Mutex<HashMap<RequestId, Vec<u8>>>;

async fn serve(socket: TcpStream, tls: TlsAcceptor, state: Arc<Mutex<State>>) -> Result<()> {
    stream::tune(&socket)?;
    let mut module = tls.accept(socket).await?;
    let Hello { channel, client, .. } = decode(&stream::read_message(&mut module).await?.1)?;
    let credential = cluster_path("KINFS_STATE", "credential1");
    let Connection { stream: server, shares, clock, features, .. } =
        connect("server", &credential, channel, client).await?;
    let welcome = Welcome::Accepted { iod: "", shares, clock, features };
    stream::write_message(&mut module, RequestId::NONE, &welcome).await?;

    let ((from_module, to_module), (from_server, to_server)) = (split(module), split(server));
    let unanswered = Unanswered::default();
    let requests = pass(from_module, to_server, |frame| {
        lock(&unanswered).insert(frame.id, frame.body.clone());
        frame.bytes()
    });
    let replies = pass(from_server, to_module, |reply| {
        let request = lock(&unanswered).remove(&reply.id).filter(|_| reply.id != RequestId::NONE);
        lock(&state).answer(Passing { channel, request: &request.unwrap_or_default(), reply })
    });
    tokio::try_join!(requests, replies).map(drop)
}

async fn pass(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    rewrite: impl Fn(&Frame) -> Vec<u8>,
) -> Result<()> {
    loop {
        let bytes = rewrite(&Frame::read(&mut from).await?);
        to.write_all(&bytes).await?;
        to.flush().await?;
    }
}

impl State {
    fn answer(&mut self, passing: Passing<'_>) -> Vec<u8> {
        if let (Channel::Meta, Ok(Reply { outcome: Outcome::Attached { session }, .. })) =
            (passing.channel, decode(&passing.reply.body))
        {
            self.key = session.key;
        }
        let lie = self.lie.as_mut().and_then(|lie| lie(passing));
        self.told += usize::from(lie.is_some());
        lie.unwrap_or_else(|| passing.reply.bytes())
    }
}
