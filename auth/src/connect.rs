//! The client's side of connecting: resolve, TCP, mutual TLS, hello.

use crate::{printable, race::race, stream, Credential, Failure};
use kinfs_proto::hello::{Boot, Channel, Denial, Hello, Welcome};
use kinfs_proto::limits::{CONNECT_TIMEOUT, DEFAULT_PORT, MAX_NAMED};
use kinfs_proto::{decode, ClientId, Features, RequestId};
use rustix::io::Errno;
use rustls::{AlertDescription, CertificateError};
use std::net::{Ipv6Addr, SocketAddr};
use std::{io, path::Path, time::Duration};
use tokio::net::{lookup_host, TcpStream};
use tokio::sync::Mutex;
use tokio::time::{timeout, timeout_at, Instant};
use tokio_rustls::client::TlsStream;

/// The longest that a hello waits for the answer to another.
const HELLO_WAIT: Duration = Duration::from_secs(1);

/// A connection that a server has accepted.
pub struct Connection {
    /// The stream is ready for requests, unless the channel is `ClearData`: then see
    /// [`Self::into_parts`].
    pub stream: TlsStream<TcpStream>,
    /// The I/O server's `HOST:PORT`, or empty if it is at the same address.
    pub iod: String,
    /// The number of shares of file contents, or zero if no server can take over from another.
    pub shares: u8,
    /// The server's time of day, in seconds since 1970.
    pub clock: u64,
    /// The server's features.
    pub features: Features,
}

impl Connection {
    /// Takes the socket out of TLS, to go on in the clear or in the kernel.
    pub fn into_parts(self) -> Result<(TcpStream, rustls::Connection), Failure> {
        leave_tls(self.stream.into())
    }
}

/// Takes a socket out of TLS, once the welcome has passed.
pub fn leave_tls(
    stream: tokio_rustls::TlsStream<TcpStream>,
) -> Result<(TcpStream, rustls::Connection), Failure> {
    let (socket, mut tls): (_, rustls::Connection) = match stream {
        tokio_rustls::TlsStream::Client(stream) => {
            let (socket, tls) = stream.into_inner();
            (socket, tls.into())
        }
        tokio_rustls::TlsStream::Server(stream) => {
            let (socket, tls) = stream.into_inner();
            (socket, tls.into())
        }
    };
    let drained = tls.process_new_packets().is_ok_and(|state| {
        state.plaintext_bytes_to_read() == 0
            && state.tls_bytes_to_write() == 0
            && !state.peer_has_closed()
    });
    drained
        .then_some((socket, tls))
        .ok_or_else(|| Failure::new(Errno::PROTO, "the other end sent more than its greeting"))
}

/// Like [`Credential::load`], on another thread, and given up at the `deadline`.
pub async fn load(credential: &Path, deadline: Instant) -> Result<Credential, Failure> {
    let path = credential.to_owned();
    let loading = tokio::task::spawn_blocking(move || Credential::load(&path));
    let Ok(Ok(loaded)) = timeout_at(deadline, loading).await else {
        return Err(timed_out(&format!("reading credential {}", credential.display())));
    };
    loaded
}

/// Connects to whichever of `servers` serves `shard`: a rank, or for contents a share. `servers`
/// lists up to [`MAX_NAMED`] of `HOST[:PORT]`, with commas between them. Takes at most
/// [`CONNECT_TIMEOUT`].
pub async fn connect_to(
    servers: &str,
    credential: &Credential,
    channel: Channel,
    shard: u8,
    client: ClientId,
) -> Result<Connection, Failure> {
    let hello = Hello::new(channel, shard, client);
    open(servers, credential, hello, Instant::now() + CONNECT_TIMEOUT).await
}

/// Like [`connect_to`], with any `hello`, and with the credential in the file at `credential`.
pub async fn load_and_connect(
    servers: &str,
    credential: &Path,
    hello: Hello,
) -> Result<Connection, Failure> {
    let deadline = Instant::now() + CONNECT_TIMEOUT;
    open(servers, &load(credential, deadline).await?, hello, deadline).await
}

/// Like [`load_and_connect`], for rank 0 or share 0.
pub async fn connect(
    servers: &str,
    credential: &Path,
    channel: Channel,
    client: ClientId,
) -> Result<Connection, Failure> {
    load_and_connect(servers, credential, Hello::new(channel, 0, client)).await
}

/// Like [`connect_to`], for rank 0 or share 0.
pub async fn connect_with(
    servers: &str,
    credential: &Credential,
    channel: Channel,
    client: ClientId,
) -> Result<Connection, Failure> {
    connect_to(servers, credential, channel, 0, client).await
}

/// Splits a list of `HOST[:PORT]` at its commas.
pub fn split_servers(servers: &str) -> Result<Vec<&str>, Failure> {
    let named = Vec::from_iter(servers.split(','));
    if named.len() > MAX_NAMED {
        let reason =
            format!("no more than {MAX_NAMED} servers can be named; any leads to the rest");
        return Err(Failure::new(Errno::INVAL, reason));
    }
    named.iter().try_for_each(|server| split_address(server).map(drop)).map(|()| named)
}

/// Splits `HOST[:PORT]`. An IPv6 address needs brackets if a port follows.
pub fn split_address(address: &str) -> Result<(&str, u16), Failure> {
    split_address_or(address, DEFAULT_PORT)
}

/// Like [`split_address`], with another `default` port.
pub fn split_address_or(address: &str, default: u16) -> Result<(&str, u16), Failure> {
    let parts = match address.strip_prefix('[') {
        Some(rest) => match rest.split_once(']') {
            Some((host, "")) => Some((host, None)),
            Some((host, rest)) => rest.strip_prefix(':').map(|port| (host, Some(port))),
            None => None,
        },
        None if address.parse::<Ipv6Addr>().is_ok() => Some((address, None)),
        None => Some(address.split_once(':').map_or((address, None), |(h, p)| (h, Some(p)))),
    };
    parts
        .filter(|(host, _)| !host.is_empty() && !host.contains(char::is_whitespace))
        .filter(|(host, _)| printable(host) == *host)
        .and_then(|(host, port)| Some((host, port.map_or(Ok(default), str::parse).ok()?)))
        .ok_or_else(|| {
            let reason = format!("{address:?} is not an address; write HOST or HOST:PORT");
            Failure::new(Errno::INVAL, reason)
        })
}

async fn open(
    servers: &str,
    credential: &Credential,
    hello: Hello,
    deadline: Instant,
) -> Result<Connection, Failure> {
    race(
        &split_servers(servers)?,
        &ConnectAttempt { credential, hello, deadline, hello_lock: Mutex::new(()) },
    )
    .await
}

/// One attempt to connect, in which several servers may be sent the same hello.
pub(crate) struct ConnectAttempt<'a> {
    credential: &'a Credential,
    hello: Hello,
    pub deadline: Instant,
    /// This lock is held from a hello to its answer. Two names may lead to one server, where the
    /// second hello would end the connection that the first has made.
    hello_lock: Mutex<()>,
}

/// Why a server has given no connection.
pub(crate) enum Miss {
    /// The server does not serve the shard. The one that does may be at this address.
    Elsewhere(String),
    Failed(Failure),
    /// No other server would say anything else.
    Final(Failure),
}

impl From<Failure> for Miss {
    fn from(failure: Failure) -> Self {
        let denials = [Errno::KEYREJECTED, Errno::KEYEXPIRED, Errno::KEYREVOKED, Errno::USERS];
        match denials.contains(&Errno::from_raw_os_error(failure.errno)) {
            true => Self::Final(failure),
            false => Self::Failed(failure),
        }
    }
}

impl ConnectAttempt<'_> {
    /// The shard that is wanted, in words.
    pub fn shard(&self) -> String {
        let kind = if self.hello.channel == Channel::Meta { "rank" } else { "share" };
        format!("{kind} {}", self.hello.shard)
    }

    /// Asks one server. The call ends by the deadline.
    pub async fn ask(&self, server: String) -> Result<Connection, Miss> {
        let (host, port) = split_address(&server)?;
        let addresses = timeout_at(self.deadline, lookup_host((host, port)))
            .await
            .map_err(|_| timed_out(&format!("resolving the host name {host:?}")))?
            .map_err(|_| no_such_host(host))?;
        let (socket, address) = dial(host, addresses.collect(), self.deadline).await?;

        let (stream, welcome) = timeout_at(self.deadline, self.greet(socket))
            .await
            .map_err(|_| timed_out(&format!("waiting for the server at {address} to answer")))?
            .map_err(|error| explain_handshake(address, &error))?;
        let (errno, reason) = match decode(&welcome) {
            Ok(Welcome::Accepted { iod, shares, clock, features }) => {
                return Ok(Connection { stream, iod: iod.into(), shares, clock, features })
            }
            Ok(Welcome::Elsewhere { address }) => return Err(Miss::Elsewhere(address.into())),
            Ok(Welcome::Refused { reason }) => (Errno::PROTONOSUPPORT, reason),
            Ok(Welcome::Denied { denial: Denial::Revoked, reason }) => (Errno::KEYREVOKED, reason),
            Ok(Welcome::Denied { denial: Denial::Expired, reason }) => (Errno::KEYEXPIRED, reason),
            Ok(Welcome::Denied { denial: Denial::Crowded, reason }) => (Errno::USERS, reason),
            Ok(Welcome::Peer { .. }) | Err(_) => return Err(not_kinfs(address).into()),
        };
        let reason = format!("{address} refused the connection: {}", printable(reason));
        Err(Failure::new(errno, reason).into())
    }

    async fn greet(&self, socket: TcpStream) -> io::Result<(TlsStream<TcpStream>, Vec<u8>)> {
        stream::tune(&socket)?;
        let address = socket.local_addr()?.ip().into();
        let hello =
            Hello { boot: self.hello.boot.map(|boot| Boot { address, ..boot }), ..self.hello };
        let mut tls = self.credential.handshake(socket).await?;
        let _alone = timeout(HELLO_WAIT, self.hello_lock.lock()).await;
        stream::write_message(&mut tls, RequestId::NONE, &hello).await?;
        let (_, welcome) = stream::read_message(&mut tls).await?;
        Ok((tls, welcome))
    }
}

/// Tries each address in turn, so that a silent one leaves time for the others.
async fn dial(
    host: &str,
    addresses: Vec<SocketAddr>,
    deadline: Instant,
) -> Result<(TcpStream, SocketAddr), Failure> {
    let mut failure = no_such_host(host);
    for (index, &address) in addresses.iter().enumerate() {
        let time_slice = deadline.duration_since(Instant::now()) / (addresses.len() - index) as u32;
        failure = match timeout(time_slice, TcpStream::connect(address)).await {
            Ok(Ok(socket)) => return Ok((socket, address)),
            Ok(Err(error)) if error.kind() == io::ErrorKind::ConnectionRefused => Failure::new(
                Errno::CONNREFUSED,
                format!(
                    "connection refused: nobody is listening at {address}; \
                     start \"kinfs serve\" there, and check its --listen"
                ),
            ),
            Ok(Err(error)) => Failure::io(&format!("cannot reach {address}"), &error),
            Err(_) => timed_out(&format!("connecting to {address}")),
        };
    }
    Err(failure)
}

fn explain_handshake(address: SocketAddr, error: &io::Error) -> Failure {
    use rustls::Error::{AlertReceived, InvalidCertificate};
    use CertificateError::{ExpiredContext, NotValidYetContext};
    let rejected = |reason| Failure::new(Errno::KEYREJECTED, reason);
    match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(InvalidCertificate(ExpiredContext { .. } | NotValidYetContext { .. })) => rejected(
            format!("the certificate of {address} is not valid now; check this host's clock"),
        ),
        Some(InvalidCertificate(_) | AlertReceived(AlertDescription::UnknownCA)) => {
            rejected(format!(
                "the credential is from another cluster than the server at {address}; \
                 run \"kinfs enroll\" on that server"
            ))
        }
        Some(AlertReceived(AlertDescription::CertificateExpired)) => Failure::new(
            Errno::KEYEXPIRED,
            format!("the credential has expired, or is not valid yet, by the clock of {address}"),
        ),
        Some(_) => not_kinfs(address),
        None if error.kind() == io::ErrorKind::InvalidData => not_kinfs(address),
        None => Failure::new(
            Errno::CONNRESET,
            format!("{address} closed the connection during the handshake; see the server's log"),
        ),
    }
}

fn no_such_host(host: &str) -> Failure {
    Failure::new(Errno::HOSTUNREACH, format!("no such host: cannot resolve the name {host:?}"))
}

fn not_kinfs(address: SocketAddr) -> Failure {
    Failure::new(Errno::PROTO, format!("{address} is not a kinfs server; check the port"))
}

fn timed_out(what: &str) -> Failure {
    let seconds = CONNECT_TIMEOUT.as_secs();
    Failure::new(Errno::TIMEDOUT, format!("timed out after {seconds} s {what}"))
}
