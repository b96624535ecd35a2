//! Connections between the helpers of two hosts use mutual TLS, with a host's certificate at either
//! end.
//!
//! The peer client names the mount that it wants in the server name of its first TLS message, since
//! a host may have several credentials. Hello and welcome follow inside TLS.

use crate::{accept_hello, stream, CertClaims, Credential, HostId, Identity};
use kinfs_proto::hello::{Channel, Hello, Welcome};
use kinfs_proto::{decode, peer::Peer, ClientId, Features, RequestId};
use rustls::pki_types::ServerName;
use rustls::server::Acceptor;
use rustls::{CommonState, ServerConfig};
use std::io::{self, ErrorKind};
use std::{net::IpAddr, sync::Arc};
use tokio::net::TcpStream;
use tokio_rustls::{LazyConfigAcceptor, TlsConnector, TlsStream};

const SUFFIX: &str = ".mount.kinfs.invalid";

/// A connection to another host, after the welcome.
pub struct Link {
    /// The stream, of which nothing has been read beyond the welcome.
    pub stream: TlsStream<TcpStream>,
    /// The host at the other end.
    pub host: HostId,
    /// Whether both ends now leave TLS.
    pub clear: bool,
    /// The features of the module at the other end.
    pub features: Features,
}

/// The TLS configuration with which one mount accepts peer clients.
#[derive(Clone)]
pub struct PeerAcceptor {
    tls: Arc<ServerConfig>,
    module_info: ModuleInfo,
}

/// What the module at one end of a link has said of itself.
#[derive(Clone, Copy)]
pub struct ModuleInfo {
    /// The module's protocol version.
    pub version: u32,
    /// The module's features on the wire.
    pub features: Features,
    /// Whether the module's pages may travel in the clear.
    pub clear: bool,
}

impl PeerAcceptor {
    /// Makes the acceptor of a mount that has `credential`.
    pub fn new(credential: &Credential, module_info: ModuleInfo) -> io::Result<Self> {
        let mut tls = credential.keys.server().map_err(io::Error::other)?;
        tls.enable_secret_extraction = true;
        Ok(Self { tls: Arc::new(tls), module_info })
    }
}

fn refusal(reason: impl Into<String>) -> io::Error {
    io::Error::new(ErrorKind::PermissionDenied, reason.into())
}

fn host_of(tls: &CommonState) -> io::Result<HostId> {
    match tls.peer_certificates().and_then(<[_]>::first).and_then(CertClaims::of) {
        Some(CertClaims { identity: host @ Identity::Host(_), .. }) => Ok(host.id()),
        _ => Err(refusal("its certificate is not a host's")),
    }
}

/// Connects the mount `client` to `peer`, which has to prove that it is on the host that is named.
pub async fn call(
    peer: Peer,
    credential: &Credential,
    ModuleInfo { version, features, clear }: ModuleInfo,
    client: ClientId,
) -> io::Result<Link> {
    let socket = TcpStream::connect((IpAddr::from(peer.ip), peer.port)).await?;
    stream::tune(&socket)?;
    let name = ServerName::try_from(format!("{:016x}{SUFFIX}", peer.client.0));
    let connector =
        TlsConnector::from(Arc::new(credential.keys.reader().map_err(io::Error::other)?));
    let mut tls = connector.connect(name.map_err(io::Error::other)?, socket).await?;
    if host_of(tls.get_ref().1)? != peer.host {
        return Err(refusal("it is another host than the server has named"));
    }
    let channel = if clear { Channel::ClearData } else { Channel::Data };
    let hello = Hello { version, features, ..Hello::new(channel, 0, client) };
    stream::write_message(&mut tls, RequestId::NONE, &hello).await?;
    let (_, welcome) = stream::read_message(&mut tls).await?;
    match decode(&welcome).map_err(stream::malformed)? {
        Welcome::Peer { clear: agreed, features } if clear || !agreed => {
            Ok(Link { stream: tls.into(), host: peer.host, clear: agreed, features })
        }
        Welcome::Refused { reason } => Err(refusal(reason)),
        Welcome::Peer { .. }
        | Welcome::Accepted { .. }
        | Welcome::Denied { .. }
        | Welcome::Elsewhere { .. } => Err(ErrorKind::InvalidData.into()),
    }
}

/// Accepts a peer client, if `acceptor` gives an acceptor for the mount that the client names.
pub async fn admit(
    socket: TcpStream,
    acceptor: impl FnOnce(ClientId) -> Option<PeerAcceptor>,
) -> io::Result<(ClientId, Link)> {
    stream::tune(&socket)?;
    let start = LazyConfigAcceptor::new(Acceptor::default(), socket).await?;
    let named = |name: &str| u64::from_str_radix(name.strip_suffix(SUFFIX)?, 16).ok();
    let mount = start.client_hello().server_name().and_then(named).map(ClientId);
    let (mount, acceptor) =
        mount.zip(mount.and_then(acceptor)).ok_or_else(|| refusal("no such mount"))?;
    let mut tls = start.into_stream(acceptor.tls).await?;
    let host = host_of(tls.get_ref().1)?;
    let (_, hello) = stream::read_short_message(&mut tls).await?;
    let own = acceptor.module_info;
    let agreed = accept_hello(&hello, own.features).and_then(|hello| match hello.channel {
        Channel::Data => Ok((false, hello.features)),
        Channel::ClearData => Ok((own.clear, hello.features)),
        Channel::Meta | Channel::Revocations | Channel::Backup | Channel::Control => {
            Err("this is a mount, which serves only its cached pages".into())
        }
    });
    let welcome = match &agreed {
        &Ok((clear, _)) => Welcome::Peer { clear, features: own.features },
        Err(reason) => Welcome::Refused { reason },
    };
    stream::write_message(&mut tls, RequestId::NONE, &welcome).await?;
    let (clear, features) = agreed.map_err(refusal)?;
    Ok((mount, Link { stream: tls.into(), host, clear, features }))
}
