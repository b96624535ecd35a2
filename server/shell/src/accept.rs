//! From a new TCP connection to one of the servers: TLS, the hello, and the welcome.

use crate::meta::Meta;
use anyhow::{bail, Context, Result};
use kinfs_auth::stream::{read_message, tune, write_message};
use kinfs_auth::Identity;
use kinfs_iod::Iod;
use kinfs_proto::hello::{Channel, Hello, Welcome, MAGIC};
use kinfs_proto::limits::{CONNECT_TIMEOUT, MAX_CLIENTS, PROTOCOL_VERSION};
use kinfs_proto::{decode, RequestId};
use kinfs_store::cache::StoreCache;
use std::os::fd::AsFd;
use std::{io, net::SocketAddr, sync::Arc, time::Duration};
use tokio::io::BufReader;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_rustls::{server::TlsStream, TlsAcceptor};
use tracing::{debug, warn};

/// Handshakes under way. Later connections wait in the listener's backlog.
const MAX_HANDSHAKES: usize = 512;
/// Open connections: two for each client, and room for those that replace them.
const MAX_CONNECTIONS: usize = 2 * MAX_CLIENTS + MAX_HANDSHAKES;
/// The pause after a failed `accept`, which usually means that descriptors have run out.
pub const RETRY_ACCEPT: Duration = Duration::from_millis(250);

/// The least that a `BufReader` takes. Every read bypasses a buffer of this size.
pub const UNBUFFERED: usize = 1;
/// rustls asks a socket for 4 KiB at a time, which is too little for file contents.
const TLS_READ_BUFFER: usize = 128 << 10;
/// How much is encrypted for one write.
const TLS_WRITE_BUFFER: usize = 272 << 10;
/// Enough for several requests. Larger payloads bypass it.
const CLEAR_READ_BUFFER: usize = 8 << 10;

/// An authenticated connection.
pub type Tls = TlsStream<BufReader<TcpStream>>;

/// What this process offers.
pub struct Services {
    pub cache: Arc<StoreCache>,
    pub tls: TlsAcceptor,
    pub meta: Option<Meta>,
    pub iod: Option<Arc<Iod>>,
    /// What the welcome says of the I/O server.
    pub iod_address: String,
}

pub async fn serve(listener: TcpListener, services: Arc<Services>) {
    let handshakes = Arc::new(Semaphore::new(MAX_HANDSHAKES));
    let connections = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(handshake) = handshakes.clone().acquire_owned().await {
        let (socket, address) = match listener.accept().await {
            Ok(accepted) => accepted,
            Err(error) => {
                warn!("cannot accept a connection: {error}");
                tokio::time::sleep(RETRY_ACCEPT).await;
                continue;
            }
        };
        let (services, seat) = (services.clone(), connections.clone().try_acquire_owned().ok());
        tokio::spawn(async move {
            let greeted =
                tokio::time::timeout(CONNECT_TIMEOUT, services.greet(socket, seat.is_some()));
            let greeted = greeted.await.unwrap_or_else(|_| bail!("the handshake timed out"));
            drop(handshake);
            match greeted {
                Ok((tls, identity, hello)) => {
                    services.run(tls, identity, hello, address, seat).await
                }
                // Checks of the port connect and leave at once.
                Err(error) if hung_up(&error) => debug!(%address, "left during the handshake"),
                Err(error) => warn!(%address, "refused a connection: {error:#}"),
            }
        });
    }
}

impl Services {
    async fn greet(&self, socket: TcpStream, room: bool) -> Result<(Tls, Identity, Hello)> {
        tune(&socket)?;
        // Unbuffered until the hello says what the connection is for.
        let mut tls = self.tls.accept(BufReader::with_capacity(UNBUFFERED, socket)).await?;
        let certificate = tls.get_ref().1.peer_certificates().and_then(<[_]>::first);
        let identity =
            certificate.and_then(Identity::of).context("unknown rights in its certificate")?;
        let (_, hello) = read_message(&mut tls).await?;
        let verdict = self.judge(&hello, &identity, room);
        let welcome = match &verdict {
            Ok(_) => Welcome::Accepted { iod: &self.iod_address },
            Err(reason) => Welcome::Refused { reason },
        };
        write_message(&mut tls, RequestId::NONE, &welcome).await?;
        match verdict {
            Ok(hello) => Ok((tls, identity, hello)),
            Err(reason) => bail!("{}: {reason}", identity.name()),
        }
    }

    fn judge(&self, hello: &[u8], identity: &Identity, room: bool) -> Result<Hello, String> {
        let version = hello.strip_prefix(&MAGIC).and_then(<[u8]>::first_chunk);
        let version = u32::from_le_bytes(*version.ok_or("the client does not speak kinfs")?);
        if version != PROTOCOL_VERSION {
            return Err(format!(
                "the client has protocol version {version} and the server version \
                 {PROTOCOL_VERSION}; upgrade the older one"
            ));
        }
        let hello: Hello = decode(hello).map_err(|_| "the hello is malformed")?;
        Err(match hello.channel {
            _ if !room => "the server has too many connections",
            Channel::Meta if self.meta.is_none() => {
                "this is only an I/O server; mount from the metadata server"
            }
            Channel::Meta if *identity == Identity::Server => {
                "the servers' own credential cannot mount; make one with \"kinfs enroll\""
            }
            Channel::Data | Channel::ClearData if self.iod.is_none() => {
                "this is only a metadata server; check `iod` in its kinfs.toml"
            }
            _ => return Ok(hello),
        }
        .into())
    }

    async fn run(
        &self,
        tls: Tls,
        identity: Identity,
        hello: Hello,
        address: SocketAddr,
        _seat: Option<OwnedSemaphorePermit>,
    ) {
        let host = identity.name();
        debug!(host, %address, channel = ?hello.channel, "connected");
        let ended = match (hello.channel, &self.meta, &self.iod) {
            (Channel::Meta, Some(meta), _) => meta.serve(tls, &identity, hello.client).await,
            (_, _, Some(iod)) => serve_data(iod.clone(), tls, &identity, hello).await,
            _ => Err(io::ErrorKind::Unsupported.into()),
        };
        match ended {
            Err(error) if !is_hang_up(&error) => warn!(host, %address, "connection ended: {error}"),
            _ => debug!(host, %address, "disconnected"),
        }
    }
}

async fn serve_data(
    iod: Arc<Iod>,
    mut tls: Tls,
    identity: &Identity,
    hello: Hello,
) -> io::Result<()> {
    if hello.channel == Channel::ClearData {
        let socket = tls.into_inner().0.into_inner();
        let socket = BufReader::with_capacity(CLEAR_READ_BUFFER, socket);
        return iod.serve(identity, hello.client, socket).await;
    }
    reseat(&mut tls, TLS_READ_BUFFER)?;
    tls.get_mut().1.set_buffer_limit(Some(TLS_WRITE_BUFFER));
    iod.serve(identity, hello.client, tls).await
}

/// Moves a connection that is still unbuffered to the caller's runtime, with a read buffer.
pub fn reseat(tls: &mut Tls, buffer: usize) -> io::Result<()> {
    // A TLS stream cannot be rebuilt from its parts, so the socket is swapped for a duplicate.
    let socket = tls.get_mut().0;
    let duplicate = socket.get_ref().as_fd().try_clone_to_owned()?;
    *socket = BufReader::with_capacity(buffer, TcpStream::from_std(duplicate.into())?);
    Ok(())
}

fn hung_up(error: &anyhow::Error) -> bool {
    error.downcast_ref().is_some_and(is_hang_up)
}

/// The kernel closes its sockets with no TLS alert, so these are how connections normally end.
fn is_hang_up(error: &io::Error) -> bool {
    use io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
    matches!(error.kind(), UnexpectedEof | ConnectionReset | BrokenPipe)
}
