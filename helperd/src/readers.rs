//! Takes the connections of other hosts that want a mount's pages, and passes on those that have
//! authenticated.

use kinfs_auth::peer::{admit, Door, Link, Speaker};
use kinfs_auth::{Failure, Shares};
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
/// A reader is shown a credential that was read no longer ago than this.
const FRESH: Duration = Duration::from_secs(60);

/// What a mount's readers are met with, and the file that it came from.
#[derive(Clone)]
pub struct Doorway {
    door: Door,
    source: (PathBuf, Speaker),
    read_at: Instant,
}

impl Doorway {
    pub async fn open(path: PathBuf, speaker: Speaker) -> Result<Self, Failure> {
        let credential = kinfs_auth::load(&path, Instant::now() + CONNECT_TIMEOUT).await?;
        let door = Door::new(&credential, speaker)
            .map_err(|error| Failure::io("cannot set TLS up", &error))?;
        Ok(Self { door, source: (path, speaker), read_at: Instant::now() })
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

type Arrivals = Arc<tokio::sync::Mutex<mpsc::Receiver<Link>>>;

struct Mount {
    door: Doorway,
    listener: Arc<Listener>,
    entrance: mpsc::Sender<Link>,
    arrivals: Arrivals,
    /// The questions that the module has asked for it.
    questions: u64,
}

/// The mounts that let readers in.
pub struct Readers {
    port: u16,
    mounts: Mutex<HashMap<ClientId, Mount>>,
    /// Held while credentials are read again, so that no reader is shown an old one meanwhile.
    refreshing: tokio::sync::Mutex<()>,
}

impl Readers {
    /// With `port` zero, the kernel picks one.
    pub fn new(port: u16) -> Arc<Self> {
        Arc::new(Self { port, mounts: Mutex::default(), refreshing: Default::default() })
    }

    fn mounts(&self) -> MutexGuard<'_, HashMap<ClientId, Mount>> {
        self.mounts.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Lets readers of `client` in at `ip`, and gives the port.
    pub fn listen(
        self: &Arc<Self>,
        client: ClientId,
        ip: IpAddr,
        door: Doorway,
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
            let (entrance, arrivals) = mpsc::channel(MAX_PEERS);
            let (door, arrivals) = (door.clone(), Arc::new(arrivals.into()));
            Mount { door, listener, entrance, arrivals, questions: 0 }
        });
        (mount.door, mount.questions) = (door, mount.questions + 1);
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

    /// The next reader of `client`. None if it is not listening, or no longer.
    pub async fn accept(self: &Arc<Self>, client: ClientId) -> Option<Link> {
        let (arrivals, questions) = self.mounts().get_mut(&client).map(|mount| {
            mount.questions += 1;
            (mount.arrivals.clone(), mount.questions)
        })?;
        let link = arrivals.lock().await.recv().await;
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
        let (handshakes, addresses) = (Arc::new(Semaphore::new(all)), Shares::default());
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
        let due = |(&client, Mount { door, .. }): (&ClientId, &mut Mount)| {
            (door.read_at.elapsed() > FRESH).then(|| {
                door.read_at = Instant::now();
                (client, door.source.clone())
            })
        };
        let due = Vec::from_iter(self.mounts().iter_mut().filter_map(due));
        for (client, (path, speaker)) in due {
            if let Ok(door) = Doorway::open(path, speaker).await {
                self.mounts().entry(client).and_modify(|mount| mount.door = door);
            }
        }
    }

    async fn greet(self: Arc<Self>, socket: TcpStream) -> Option<()> {
        // On a task of its own, which this reader's time limit does not end halfway.
        tokio::spawn(self.clone().refresh()).await.ok()?;
        let door = |client| self.mounts().get(&client).map(|mount| mount.door.door.clone());
        let (client, link) = admit(socket, door).await.ok()?;
        self.mounts().get(&client)?.entrance.try_send(link).ok()
    }
}
