//! From a new TCP connection to one of the servers: TLS, the hello, and the welcome.

use crate::backup::Freezer;
use crate::membership::{Board, Office};
use crate::meta::{Event, Meta};
use crate::net::admission::{Admission, Seat};
use crate::rate::{rationed, Arrivals};
use crate::services::roles::{Posts, Rebuff};
use crate::{admin::control, clock, net::meter::Metered, Encrypt};
use anyhow::{bail, Context, Result};
use kinfs_auth::stream::{read_short_message, tune, write_message};
use kinfs_auth::{expiry, printable, CertClaims, Identity, PerKey};
use kinfs_iod::Iod;
use kinfs_proto::hello::{Channel, Hello, Welcome};
use kinfs_proto::limits::{
    CONNECT_TIMEOUT, MAX_ADDRESS_HANDSHAKES, MAX_HANDSHAKES, PROTOCOL_VERSION,
};
use kinfs_proto::{decode, Instant, RequestId};
use kinfs_store::cache::StoreCache;
use std::os::fd::AsFd;
use std::{io, net::SocketAddr, path::PathBuf, sync::Arc, time::Duration};
use tokio::io::BufReader;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{watch, Mutex, Semaphore};
use tokio_rustls::{server::TlsStream, TlsAcceptor};
use tracing::debug;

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
pub type Tls = TlsStream<Metered>;

/// What this process offers.
pub struct Services {
    /// Where it listens.
    pub address: SocketAddr,
    pub started: Instant,
    pub cache: Arc<StoreCache>,
    pub tls: TlsAcceptor,
    /// The records after which a connection ends.
    pub tls_records: u64,
    /// The least that a mount must encrypt.
    pub encrypt: Encrypt,
    pub admission: Arc<Admission>,
    /// The directory of keys.
    pub keys: PathBuf,
    /// On RADOS, it has what is revoked.
    pub board: Option<Board>,
    /// The mounts that revocations have evicted, and that no command has been told of.
    pub evicted: Mutex<usize>,
    /// The epoch of the last list of revoked credentials that a separate I/O server has stored.
    pub told: Option<watch::Receiver<u64>>,
    pub posts: Posts,
    pub freezer: Option<Freezer>,
    /// What the welcome says of the I/O server.
    pub iod_address: String,
}

pub async fn serve(listener: TcpListener, services: Arc<Services>) {
    let (all, each) = (MAX_HANDSHAKES, MAX_ADDRESS_HANDSHAKES);
    let handshakes = Arc::new(Semaphore::new(all));
    let (addresses, mut arrivals) = (PerKey::default(), Arrivals::default());
    while let Ok(handshake) = handshakes.clone().acquire_owned().await {
        let (socket, address) = match listener.accept().await {
            Ok(accepted) => accepted,
            Err(error) => {
                rationed!(warn, %error, "cannot accept a connection");
                tokio::time::sleep(RETRY_ACCEPT).await;
                continue;
            }
        };
        if !arrivals.allow(address.ip(), clock::now()) {
            let reason = "its address connects too often";
            rationed!(warn, %address, reason, "refused a connection");
            continue;
        }
        let Ok(own) = addresses.of(address.ip(), || Semaphore::new(each)).try_acquire_owned()
        else {
            let reason = format!("its address has {each} handshakes");
            rationed!(warn, %address, reason, "refused a connection");
            continue;
        };
        let services = services.clone();
        tokio::spawn(async move {
            let greeted = tokio::time::timeout(CONNECT_TIMEOUT, services.greet(socket));
            let greeted = greeted.await.unwrap_or_else(|_| bail!("the handshake timed out"));
            drop((handshake, own));
            match greeted {
                Ok(Some((tls, seat, hello))) => services.run(tls, seat, hello, address).await,
                Ok(None) => debug!(%address, "sent elsewhere"),
                // Checks of the port connect and leave at once.
                Err(error) if hung_up(&error) => debug!(%address, "left during the handshake"),
                Err(error) => {
                    rationed!(warn, %address, reason = shown(&error), "refused a connection")
                }
            }
        });
    }
}

impl Services {
    /// Lets mounts through to `meta`. The `clerk` does its jobs, if no I/O server does.
    pub async fn install(&self, meta: Meta, clerk: Option<Arc<Iod>>) -> Result<&Meta> {
        for iod in self.posts.desks.iter().map(|desk| &desk.iod).chain(&clerk) {
            // The I/O server has logged it. This only adds the path.
            let events = meta.events();
            iod.on_damage(move |ino| _ = events.try_send(Event::Damaged(ino)));
        }
        if let Some(clerk) = clerk {
            self.posts.clerk.get_or_init(|| clerk);
        }
        let meta = self.posts.meta.get_or_init(|| meta);
        // More may have been revoked since its engine started.
        self.refresh().await.map(|()| meta)
    }

    /// None if the client has been sent elsewhere.
    async fn greet(&self, socket: TcpStream) -> Result<Option<(Tls, Seat, Hello)>> {
        tune(&socket)?;
        // Unbuffered until the hello says what the connection is for.
        let socket = Metered::new(BufReader::with_capacity(UNBUFFERED, socket), self.tls_records);
        let mut tls = self.tls.accept(socket).await?;
        let certificate = tls.get_ref().1.peer_certificates().and_then(<[_]>::first);
        let pass =
            certificate.and_then(CertClaims::of).context("unknown rights in its certificate")?;
        if pass.identity == Identity::Server {
            // Servers change keys in place, and a backup could not go on after a break.
            tls.get_mut().0.lift_limit();
        }
        let (_, hello) = read_short_message(&mut tls).await?;
        let verdict = self.judge(&hello, &pass.identity).map_err(Rebuff::Refused);
        let verdict = verdict.and_then(|hello| self.seat(&pass, hello).map(|seat| (seat, hello)));
        let welcome = match &verdict {
            Ok(_) => {
                let shares = self.posts.shares;
                Welcome::Accepted { iod: &self.iod_address, shares, clock: expiry::now() }
            }
            Err(Rebuff::Elsewhere(address)) => Welcome::Elsewhere { address },
            Err(Rebuff::Refused(reason)) => Welcome::Refused { reason },
            Err(Rebuff::Denied(denial, reason)) => Welcome::Denied { denial: *denial, reason },
        };
        write_message(&mut tls, RequestId::NONE, &welcome).await?;
        match verdict {
            Ok((seat, hello)) => Ok(Some((tls, seat, hello))),
            Err(Rebuff::Elsewhere(_)) => Ok(None),
            Err(Rebuff::Refused(reason) | Rebuff::Denied(_, reason)) => {
                bail!("{}: {reason}", pass.identity.name())
            }
        }
    }

    fn seat(&self, pass: &CertClaims, hello: Hello) -> Result<Seat, Rebuff> {
        let seat =
            self.admission.admit(pass).map_err(|(denial, why)| Rebuff::Denied(denial, why))?;
        let office = match hello.channel {
            Channel::Control => return Ok(seat),
            Channel::Meta => Office::Rank(hello.shard),
            _ => Office::Share(hello.shard),
        };
        self.posts.check(office).map(|()| seat)
    }

    fn judge(&self, hello: &[u8], identity: &Identity) -> Result<Hello, String> {
        let version = Hello::version_of(hello).ok_or("the client does not speak kinfs")?;
        if version != PROTOCOL_VERSION {
            let way_out = match version < PROTOCOL_VERSION {
                true => "upgrade kinfs on the client, and reboot it so that the new module loads",
                false => "upgrade kinfs on the server",
            };
            return Err(format!(
                "the client has protocol version {version} and the server version \
                 {PROTOCOL_VERSION}; {way_out}"
            ));
        }
        let hello: Hello = decode(hello).map_err(|_| "the hello is malformed")?;
        Err(match hello.channel {
            Channel::Meta if hello.client.is_of_rank() && *identity != Identity::Server => {
                "only a server may speak for a rank"
            }
            Channel::Meta if !hello.client.is_of_rank() && *identity == Identity::Server => {
                "the servers' own credential cannot mount; make one with \"kinfs enroll\""
            }
            Channel::ClearData if self.encrypt == Encrypt::All => {
                "this server requires encrypt=all; mount without encrypt=metadata and peers=rdma"
            }
            Channel::Revocations if *identity != Identity::Server => {
                "only a metadata server may say what is revoked"
            }
            Channel::Backup if *identity != Identity::Server => "only a server may take a backup",
            Channel::Control if *identity != Identity::Server => "only a server may give commands",
            Channel::Revocations | Channel::Backup if self.board.is_some() => {
                "this server is on RADOS; check `iod` in the metadata server's kinfs.toml"
            }
            _ => return Ok(hello),
        }
        .into())
    }

    async fn run(&self, tls: Tls, seat: Seat, hello: Hello, address: SocketAddr) {
        let identity = seat.pass.identity.clone();
        let host = identity.name();
        debug!(host, %address, channel = ?hello.channel, "connected");
        let ended: Result<()> =
            match (hello.channel, self.posts.meta.get(), self.posts.share(hello.shard)) {
                (Channel::Meta, Some(meta), _) => {
                    meta.serve(tls, seat, hello).await.map_err(Into::into)
                }
                (Channel::Control, ..) => control::converse(tls, self).await,
                (Channel::Revocations, ..) => self.receive_revocations(tls).await.map(drop),
                (Channel::Backup, ..) => match &self.freezer {
                    Some(freezer) => freezer.serve(tls).await.map_err(Into::into),
                    None => Ok(()),
                },
                (Channel::Data | Channel::ClearData, _, Some(desk)) => tokio::select! {
                    biased;
                    lost = seat.lost() => Err(lost.into()),
                    ended = desk.serve(serve_data(desk.iod.clone(), tls, &identity, hello)) => {
                        ended.map_err(Into::into)
                    }
                },
                _ => Ok(()),
            };
        let planned = |error: &io::Error| error.kind() == io::ErrorKind::ConnectionAborted;
        match ended {
            Err(error) if error.downcast_ref().is_some_and(planned) => {
                rationed!(info, host, %address, reason = shown(&error), "closing a connection")
            }
            Err(error) if !hung_up(&error) => {
                rationed!(warn, host, %address, reason = shown(&error), "connection ended")
            }
            _ => debug!(host, %address, "disconnected"),
        }
    }
}

fn shown(error: &anyhow::Error) -> String {
    printable(&format!("{error:#}"))
}

async fn serve_data(
    iod: Arc<Iod>,
    mut tls: Tls,
    identity: &Identity,
    hello: Hello,
) -> io::Result<()> {
    if hello.channel == Channel::ClearData {
        let socket = tls.into_inner().0.socket.into_inner();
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
    let socket = &mut tls.get_mut().0.socket;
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
