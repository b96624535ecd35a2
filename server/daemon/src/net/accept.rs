//! From a new TCP connection to one of the servers: TLS, the hello, and the welcome.

use super::{listen::RETRY_ACCEPT, meter::Metered, Admission, Permit, Tls, UNBUFFERED};
use crate::clock;
use crate::config::{Encrypt, RoleSet, Settings};
use crate::limits::{MAX_ADDRESS_HANDSHAKES, MAX_HANDSHAKES};
use crate::rate::{rate_limited, ConnectLimiter};
use anyhow::{bail, Context, Result};
use kinfs_auth::stream::{read_short_message, tune, write_message};
use kinfs_auth::{accept_hello, expiry, printable, CertClaims, Identity, PerKey};
use kinfs_proto::hello::{Channel, Denial, Hello, Welcome};
use kinfs_proto::limits::CONNECT_TIMEOUT;
use kinfs_proto::limits::MAX_TLS_RECORDS;
use kinfs_proto::{Features, RequestId};
use std::{future::Future, io, net::SocketAddr, sync::Arc};
use tokio::io::BufReader;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio_rustls::TlsAcceptor;
use tracing::debug;

/// A connection that has been welcomed.
pub struct Inbound {
    pub tls: Tls,
    pub permit: Permit,
    pub hello: Hello,
}

/// Why this process does not serve a connection.
pub enum Refusal {
    /// Another server has the role. This is its address, or empty if that is unknown.
    Elsewhere(String),
    Refused(String),
    Denied(Denial, String),
}

/// The part of the process that serves the connections which an [`Acceptor`] has welcomed.
pub trait Handler: Send + Sync + 'static {
    /// Checks that this process serves what `hello` asks for.
    fn check(&self, hello: &Hello) -> Result<(), Refusal>;

    /// Serves `connection` until it ends.
    fn serve(&self, connection: Inbound) -> impl Future<Output = Result<()>> + Send;
}

/// Does the handshake of each new connection, and passes the connection on to its handler.
pub struct Acceptor<H> {
    tls: TlsAcceptor,
    /// The number of TLS records after which a connection ends.
    tls_records: u64,
    /// The least that a mount must encrypt.
    encrypt: Encrypt,
    /// The address of a separate I/O server, for the welcome. Empty if there is none.
    iod_address: String,
    /// The number of shares, for the welcome. Zero on a local store.
    shares: u8,
    admission: Arc<Admission>,
    handler: H,
}

impl<H: Handler> Acceptor<H> {
    pub fn new(
        tls: TlsAcceptor,
        settings: &Settings,
        roles: RoleSet,
        admission: Arc<Admission>,
        handler: H,
    ) -> Arc<Self> {
        Arc::new(Self {
            tls,
            tls_records: settings.max_tls_records.unwrap_or(MAX_TLS_RECORDS),
            encrypt: settings.encrypt.unwrap_or_default(),
            iod_address: settings.separate_iod(roles).unwrap_or_default(),
            shares: if settings.rados.is_some() { settings.shares() } else { 0 },
            admission,
            handler,
        })
    }

    /// Takes connections for as long as the process runs.
    pub async fn listen(self: Arc<Self>, listener: TcpListener) {
        let (all, each) = (MAX_HANDSHAKES, MAX_ADDRESS_HANDSHAKES);
        let handshakes = Arc::new(Semaphore::new(all));
        let (addresses, mut limiter) = (PerKey::default(), ConnectLimiter::default());
        while let Ok(handshake) = handshakes.clone().acquire_owned().await {
            let (socket, address) = match listener.accept().await {
                Ok(accepted) => accepted,
                Err(error) => {
                    rate_limited!(warn, %error, "cannot accept a connection");
                    tokio::time::sleep(RETRY_ACCEPT).await;
                    continue;
                }
            };
            if !limiter.allow(address.ip(), clock::now()) {
                let reason = "its address connects too often";
                rate_limited!(warn, %address, reason, "refused a connection");
                continue;
            }
            let Ok(own) = addresses.of(address.ip(), || Semaphore::new(each)).try_acquire_owned()
            else {
                let reason = format!("its address has {each} handshakes");
                rate_limited!(warn, %address, reason, "refused a connection");
                continue;
            };
            let this = self.clone();
            tokio::spawn(async move {
                let greeted = tokio::time::timeout(CONNECT_TIMEOUT, this.greet(socket));
                let greeted = greeted.await.unwrap_or_else(|_| bail!("the handshake timed out"));
                drop((handshake, own));
                match greeted {
                    Ok(Some(connection)) => this.run(connection, address).await,
                    Ok(None) => debug!(%address, "sent elsewhere"),
                    // Checks of the port connect and leave at once.
                    Err(error) if hung_up(&error) => debug!(%address, "left during the handshake"),
                    Err(error) => {
                        rate_limited!(warn, %address, reason = shown(&error), "refused a connection")
                    }
                }
            });
        }
    }

    /// Does TLS, reads the hello and answers it. None if the client has been sent elsewhere.
    async fn greet(&self, socket: TcpStream) -> Result<Option<Inbound>> {
        tune(&socket)?;
        // The socket is unbuffered until the hello says what the connection is for.
        let socket = Metered::new(BufReader::with_capacity(UNBUFFERED, socket), self.tls_records);
        let mut tls = self.tls.accept(socket).await?;
        let certificate = tls.get_ref().1.peer_certificates().and_then(<[_]>::first);
        let claims =
            certificate.and_then(CertClaims::of).context("unknown rights in its certificate")?;
        if claims.identity == Identity::Server {
            // Servers change keys in place, and a backup could not go on after a break.
            tls.get_mut().0.lift_limit();
        }
        let (_, hello) = read_short_message(&mut tls).await?;
        let verdict = self.check_hello(&hello, &claims.identity).map_err(Refusal::Refused);
        let verdict =
            verdict.and_then(|hello| self.admit(&claims, hello).map(|permit| (permit, hello)));
        let welcome = match &verdict {
            Ok(_) => Welcome::Accepted {
                iod: &self.iod_address,
                shares: self.shares,
                clock: expiry::now(),
                features: Features::WIRE,
            },
            Err(Refusal::Elsewhere(address)) => Welcome::Elsewhere { address },
            Err(Refusal::Refused(reason)) => Welcome::Refused { reason },
            Err(Refusal::Denied(denial, reason)) => Welcome::Denied { denial: *denial, reason },
        };
        write_message(&mut tls, RequestId::NONE, &welcome).await?;
        match verdict {
            Ok((permit, hello)) => Ok(Some(Inbound { tls, permit, hello })),
            Err(Refusal::Elsewhere(_)) => Ok(None),
            Err(Refusal::Refused(reason) | Refusal::Denied(_, reason)) => {
                bail!("{}: {reason}", claims.identity.name())
            }
        }
    }

    fn admit(&self, claims: &CertClaims, hello: Hello) -> Result<Permit, Refusal> {
        let permit =
            self.admission.admit(claims).map_err(|(denial, why)| Refusal::Denied(denial, why))?;
        self.handler.check(&hello).map(|()| permit)
    }

    fn check_hello(&self, hello: &[u8], identity: &Identity) -> Result<Hello, String> {
        let hello = accept_hello(hello, Features::WIRE)?;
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
            Channel::Revocations | Channel::Backup if self.shares > 0 => {
                "this server is on RADOS; check `iod` in the metadata server's kinfs.toml"
            }
            _ => return Ok(hello),
        }
        .into())
    }

    async fn run(&self, connection: Inbound, address: SocketAddr) {
        let host = &connection.permit.claims().identity.name().to_owned();
        debug!(host, %address, channel = ?connection.hello.channel, "connected");
        let ended = self.handler.serve(connection).await;
        let planned = |error: &io::Error| error.kind() == io::ErrorKind::ConnectionAborted;
        match ended {
            Err(error) if error.downcast_ref().is_some_and(planned) => {
                rate_limited!(info, host, %address, reason = shown(&error), "closing a connection")
            }
            Err(error) if !hung_up(&error) => {
                rate_limited!(warn, host, %address, reason = shown(&error), "connection ended")
            }
            _ => debug!(host, %address, "disconnected"),
        }
    }
}

fn shown(error: &anyhow::Error) -> String {
    printable(&format!("{error:#}"))
}

/// The kernel closes its sockets with no TLS alert, so these errors are how connections normally end.
fn hung_up(error: &anyhow::Error) -> bool {
    use io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
    let kind = error.downcast_ref().map(io::Error::kind);
    matches!(kind, Some(UnexpectedEof | ConnectionReset | BrokenPipe))
}
