//! Takes the connections of other hosts that want a mount's pages, and passes on those that have
//! authenticated.

use kinfs_auth::peer::{admit, Door, Link};
use kinfs_auth::{Failure, Shares};
use kinfs_proto::limits::{MAX_PEERS, MAX_PEER_HANDSHAKES, PEER_IDLE, PEER_TIMEOUT};
use kinfs_proto::ClientId;
use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::{io, time::Duration};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::{mpsc, Semaphore};
use tokio::task::AbortHandle;
use tokio::time::{sleep, timeout};

const BACKLOG: u32 = 128;
/// The pause after a failed `accept`, which usually means that descriptors have run out.
const RETRY_ACCEPT: Duration = Duration::from_millis(250);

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
    door: Door,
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
}

impl Readers {
    /// With `port` zero, the kernel picks one.
    pub fn new(port: u16) -> Arc<Self> {
        Arc::new(Self { port, mounts: Mutex::default() })
    }

    fn mounts(&self) -> MutexGuard<'_, HashMap<ClientId, Mount>> {
        self.mounts.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Lets readers of `client` in at `ip`, and gives the port.
    pub fn listen(
        self: &Arc<Self>,
        client: ClientId,
        ip: IpAddr,
        door: Door,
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

    /// The next reader of `client`. None if there is none for a while, or it is not listening.
    pub async fn accept(self: &Arc<Self>, client: ClientId) -> Option<Link> {
        let (arrivals, questions) = self.mounts().get_mut(&client).map(|mount| {
            mount.questions += 1;
            (mount.arrivals.clone(), mount.questions)
        })?;
        let link = timeout(PEER_IDLE, async { arrivals.lock().await.recv().await }).await;
        self.expect_question(client, questions);
        link.ok().flatten()
    }

    /// Forgets `client` unless the module soon asks again: nothing else shows that it is unmounted.
    fn expect_question(self: &Arc<Self>, client: ClientId, questions: u64) {
        let this = self.clone();
        tokio::spawn(async move {
            sleep(PEER_TIMEOUT).await;
            this.mounts().retain(|&id, mount| id != client || mount.questions != questions);
        });
    }

    async fn serve(this: Weak<Self>, listener: TcpListener) {
        let (all, each) = MAX_PEER_HANDSHAKES;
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

    async fn greet(&self, socket: TcpStream) -> Option<()> {
        let door = |client| self.mounts().get(&client).map(|mount| mount.door.clone());
        let (client, link) = admit(socket, door).await.ok()?;
        self.mounts().get(&client)?.entrance.try_send(link).ok()
    }
}
