//! Takes the connections of other hosts that want a mount's pages, and passes on those that have
//! authenticated.

use kinfs_auth::peer::{admit, Link, ModuleInfo, PeerAcceptor};
use kinfs_auth::{Failure, PerKey};
use kinfs_proto::limits::{
    CONNECT_TIMEOUT, MAX_PEERS, MAX_PEER_ADDRESS_HANDSHAKES, MAX_PEER_HANDSHAKES, PEER_TIMEOUT,
};
use kinfs_proto::ClientId;
use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::{io, path::PathBuf, time::Duration};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::{mpsc, Semaphore};
use tokio::task::AbortHandle;
use tokio::time::{sleep, timeout, Instant};

const BACKLOG: u32 = 128;
/// The pause after a failed `accept`, which usually means that descriptors have run out.
const RETRY_ACCEPT: Duration = Duration::from_millis(250);
/// A peer client is shown a credential that was read no longer ago than this.
const MAX_CREDENTIAL_AGE: Duration = Duration::from_secs(60);

/// A mount's acceptor, and the file that it came from.
#[derive(Clone)]
pub struct LoadedAcceptor {
    acceptor: PeerAcceptor,
    source: (PathBuf, ModuleInfo),
    read_at: Instant,
}

impl LoadedAcceptor {
    pub async fn open(path: PathBuf, module_info: ModuleInfo) -> Result<Self, Failure> {
        let credential = kinfs_auth::load(&path, Instant::now() + CONNECT_TIMEOUT).await?;
        let acceptor = PeerAcceptor::new(&credential, module_info)
            .map_err(|error| Failure::io("cannot set TLS up", &error))?;
        Ok(Self { acceptor, source: (path, module_info), read_at: Instant::now() })
    }
}

/// An open port, for as long as any mount uses it.
struct Listener {
    address: SocketAddr,
    task: AbortHandle,
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.task.abort();
    }
}

type Accepted = Arc<tokio::sync::Mutex<mpsc::Receiver<Link>>>;

struct Mount {
    acceptor: LoadedAcceptor,
    listener: Arc<Listener>,
    queue: mpsc::Sender<Link>,
    accepted: Accepted,
    /// The number of questions that the module has asked for this mount.
    questions: u64,
}

/// The mounts that accept peer clients.
pub struct PeerListeners {
    port: u16,
    mounts: Mutex<HashMap<ClientId, Mount>>,
    /// This lock is held while credentials are read again, so that no peer client is shown an old
    /// one meanwhile.
    refreshing: tokio::sync::Mutex<()>,
}

impl PeerListeners {
    /// With `port` zero, the kernel picks the port.
    pub fn new(port: u16) -> Arc<Self> {
        Arc::new(Self { port, mounts: Mutex::default(), refreshing: Default::default() })
    }

    fn mounts(&self) -> MutexGuard<'_, HashMap<ClientId, Mount>> {
        self.mounts.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Accepts peer clients for the mount `client` at `ip`, and gives the port.
    pub fn listen(
        self: &Arc<Self>,
        client: ClientId,
        ip: IpAddr,
        acceptor: LoadedAcceptor,
    ) -> Result<u16, Failure> {
        let mut mounts = self.mounts();
        let open = mounts.values().find(|mount| mount.listener.address.ip() == ip);
        let listener = match open {
            Some(mount) => mount.listener.clone(),
            None => self.bind(SocketAddr::new(ip, self.port)).map_err(|error| {
                let what = format!("cannot listen for peers at {}", SocketAddr::new(ip, self.port));
                Failure::io(&what, &error)
            })?,
        };
        let port = listener.address.port();
        let mount = mounts.entry(client).or_insert_with(|| {
            let (queue, accepted) = mpsc::channel(MAX_PEERS);
            let (acceptor, accepted) = (acceptor.clone(), Arc::new(accepted.into()));
            Mount { acceptor, listener, queue, accepted, questions: 0 }
        });
        (mount.acceptor, mount.questions) = (acceptor, mount.questions + 1);
        self.expect_question(client, mount.questions);
        Ok(port)
    }

    fn bind(self: &Arc<Self>, address: SocketAddr) -> io::Result<Arc<Listener>> {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        // The module keeps the connections that an earlier helper took.
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        let listener = socket.listen(BACKLOG)?;
        let address = listener.local_addr()?;
        let task = tokio::spawn(Self::serve(Arc::downgrade(self), listener)).abort_handle();
        Ok(Arc::new(Listener { address, task }))
    }

    /// Waits for the next peer client of the mount `client`. None if that is not listening, or no
    /// longer.
    pub async fn accept(self: &Arc<Self>, client: ClientId) -> Option<Link> {
        let (accepted, questions) = self.mounts().get_mut(&client).map(|mount| {
            mount.questions += 1;
            (mount.accepted.clone(), mount.questions)
        })?;
        let link = accepted.lock().await.recv().await;
        self.expect_question(client, questions);
        link
    }

    pub fn forget(&self, client: ClientId) {
        self.mounts().remove(&client);
    }

    /// Forgets `client` unless the module soon asks again: its `Leave` may have come too early.
    fn expect_question(self: &Arc<Self>, client: ClientId, questions: u64) {
        let this = self.clone();
        tokio::spawn(async move {
            sleep(PEER_TIMEOUT).await;
            this.mounts().retain(|&id, mount| id != client || mount.questions != questions);
        });
    }

    async fn serve(this: Weak<Self>, listener: TcpListener) {
        let (all, each) = (MAX_PEER_HANDSHAKES, MAX_PEER_ADDRESS_HANDSHAKES);
        let (handshakes, addresses) = (Arc::new(Semaphore::new(all)), PerKey::default());
        while let Ok(permit) = handshakes.clone().acquire_owned().await {
            match (listener.accept().await, this.upgrade()) {
                (Ok((socket, from)), Some(this)) => {
                    let own = addresses.of(from.ip(), || Semaphore::new(each));
                    let Ok(own) = own.try_acquire_owned() else { continue };
                    tokio::spawn(async move {
                        // Whoever is refused is told, and a stranger must not be able to fill the log.
                        let _ = timeout(PEER_TIMEOUT, this.greet(socket)).await;
                        drop((permit, own));
                    });
                }
                _ => sleep(RETRY_ACCEPT).await,
            }
        }
    }

    /// Credentials are replaced under live mounts. One that cannot be read leaves the last in place.
    async fn refresh(self: Arc<Self>) {
        let _alone = self.refreshing.lock().await;
        let due = |(&client, Mount { acceptor, .. }): (&ClientId, &mut Mount)| {
            (acceptor.read_at.elapsed() > MAX_CREDENTIAL_AGE).then(|| {
                acceptor.read_at = Instant::now();
                (client, acceptor.source.clone())
            })
        };
        let due = Vec::from_iter(self.mounts().iter_mut().filter_map(due));
        for (client, (path, module_info)) in due {
            if let Ok(acceptor) = LoadedAcceptor::open(path, module_info).await {
                self.mounts().entry(client).and_modify(|mount| mount.acceptor = acceptor);
            }
        }
    }

    async fn greet(self: Arc<Self>, socket: TcpStream) -> Option<()> {
        // The refresh has a task of its own, which this connection's time limit does not end
        // halfway.
        tokio::spawn(self.clone().refresh()).await.ok()?;
        let acceptor =
            |client| self.mounts().get(&client).map(|mount| mount.acceptor.acceptor.clone());
        let (client, link) = admit(socket, acceptor).await.ok()?;
        self.mounts().get(&client)?.queue.try_send(link).ok()
    }
}
