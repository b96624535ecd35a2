//! Reads the module's questions, and answers each as soon as it can.

use crate::peers::{LoadedAcceptor, PeerListeners};
use crate::{device::Device, names::Names, socket};
use anyhow::{bail, Context, Result};
use kinfs_auth::peer::{self, Link, ModuleInfo};
use kinfs_auth::{printable, this_boot, Failure, HostId};
use kinfs_proto::hello::{Channel, Hello};
use kinfs_proto::limits::{
    MAX_UPCALL, MAX_UPCALLS, MIN_PROTOCOL_VERSION, PEER_TIMEOUT, PROTOCOL_VERSION,
};
use kinfs_proto::peer::{Ip, Peer};
use kinfs_proto::upcall::{Answer, Downcall, Question, Upcall};
use kinfs_proto::{decode, decode_prefix, ClientId, Features};
use nix::libc;
use std::ffi::OsStr;
use std::io::ErrorKind;
use std::mem::replace;
use std::net::{SocketAddr, TcpStream};
use std::os::{fd::AsRawFd, unix::ffi::OsStrExt};
use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{timeout_at, Instant};

/// The most bytes of a reason, so that it fits a downcall and a line of the kernel's log.
const MAX_REASON: usize = 768;

/// What an [`Answer`] borrows from.
enum Found {
    Socket { socket: TcpStream, iod: String, shares: u8, local: Ip, features: Features },
    Peer { socket: TcpStream, host: HostId, clear: bool, features: Features },
    Port(u16),
    Name(String),
    Id(u32),
    Nothing,
}

/// Answers upcalls until the device fails. Other hosts find the mounts' pages at `peer_port`.
pub async fn serve(device: Device, peer_port: u16) -> Result<()> {
    let (device, peers) = (Arc::new(device), PeerListeners::new(peer_port));
    let names = Arc::new(Names::new());
    let pending = Arc::new(Semaphore::new(MAX_UPCALLS));
    let (mut buffer, mut mismatch_logged) = (vec![0; MAX_UPCALL], false);
    loop {
        let permit = pending.clone().acquire_owned().await?;
        let len = device.receive(&mut buffer).await.context("cannot read from the module")?;
        let message = buffer[..len].to_vec();
        let Some((version, id, rest)) = split_upcall(&message) else {
            bail!("the module closed its device")
        };
        if let Some(reason) = refusal(version, rest) {
            // The helper stays, because the module can show a reason only if it gets an answer.
            if !replace(&mut mismatch_logged, true) {
                tracing::error!("{reason}");
            }
            let answer = Answer::Failed { errno: libc::EPROTONOSUPPORT as u16, reason: &reason };
            device.send(&Downcall { id, answer }).context("cannot answer the module")?;
            continue;
        }
        let (device, peers, names) = (device.clone(), peers.clone(), names.clone());
        tokio::spawn(async move {
            if let Err(error) = answer(&device, &peers, &names, &message, permit).await {
                tracing::error!(error = format!("{error:#}"), "cannot answer the module");
            }
        });
    }
}

/// Splits off the version and the id, which an upcall of any release starts with.
fn split_upcall(message: &[u8]) -> Option<(u32, u64, &[u8])> {
    let (version, rest) = message.split_first_chunk()?;
    let (id, rest) = rest.split_first_chunk()?;
    Some((u32::from_le_bytes(*version), u64::from_le_bytes(*id), rest))
}

/// Why the module is refused and what to do about it, given the `rest` of its upcall.
fn refusal(version: u32, rest: &[u8]) -> Option<String> {
    let (own, theirs) = (Features::UPCALL, decode_prefix::<Features>(rest).unwrap_or_default());
    let older = |cause: String| {
        format!(
            "the loaded kinfs module is older than kinfs-helperd ({cause}); install the module of \
             the same release and reboot, or unmount every kinfs mount, stop kinfs-helperd and run \
             \"rmmod kinfs\""
        )
    };
    if version < MIN_PROTOCOL_VERSION {
        return Some(older(format!(
            "it speaks version {version}, and the helper version {PROTOCOL_VERSION}"
        )));
    }
    if let Some(bits) = theirs.lacking_for(own) {
        return Some(older(format!("it lacks the required features {bits:#x}")));
    }
    own.lacking_for(theirs).map(|bits| {
        format!(
            "the loaded kinfs module is newer than kinfs-helperd (it requires the features \
             {bits:#x}); install kinfs-helperd of the same release, and restart it"
        )
    })
}

async fn answer(
    device: &Device,
    peers: &Arc<PeerListeners>,
    names: &Names,
    message: &[u8],
    permit: OwnedSemaphorePermit,
) -> Result<()> {
    let Ok(upcall @ Upcall { id, question, .. }) = decode(message) else {
        let (_, id, _) = split_upcall(message).context("the upcall is too short")?;
        let reason =
            "kinfs-helperd does not know the module's question; install the same release of both";
        let answer = Answer::Failed { errno: libc::EOPNOTSUPP as u16, reason };
        return Ok(device.send(&Downcall { id, answer })?);
    };
    // These questions can wait for long and in great numbers, and must not keep connections from
    // being made.
    let exempt = matches!(
        question,
        Question::Accept { .. } | Question::NameOf { .. } | Question::IdOf { .. }
    );
    let _permit = (!exempt).then_some(permit);
    // A socket in here stays open until the module has taken its own reference.
    let found = find(upcall, peers, names).await;
    let answer = match &found {
        Ok(Found::Socket { socket, iod, shares, local, features }) => Answer::Connected {
            fd: socket.as_raw_fd().try_into()?,
            iod,
            shares: *shares,
            local: *local,
            features: *features,
            helper_features: Features::UPCALL,
        },
        &Ok(Found::Peer { ref socket, host, clear, features }) => {
            Answer::Peer { fd: socket.as_raw_fd().try_into()?, host, clear, features }
        }
        Ok(Found::Port(port)) => Answer::Listening { port: *port },
        Ok(Found::Name(name)) => Answer::Name { name: name.as_bytes() },
        Ok(Found::Id(id)) => Answer::Id { id: *id },
        Ok(Found::Nothing) => Answer::Unknown,
        Err(Failure { errno, reason }) => Answer::Failed {
            errno: (*errno).try_into()?,
            reason: &reason[..reason.floor_char_boundary(MAX_REASON)],
        },
    };
    let sent = device.send(&Downcall { id, answer });
    if sent.is_err() && matches!(question, Question::Accept { .. }) {
        // The module waits for this one without a limit, and asks again only after an answer.
        device.send(&Downcall { id, answer: Answer::Unknown })?;
    }
    Ok(sent?)
}

async fn find(
    Upcall { version, wire_features: features, question, .. }: Upcall<'_>,
    peers: &Arc<PeerListeners>,
    names: &Names,
) -> Result<Found, Failure> {
    let found = match question {
        Question::Connect { server, credential, channel, client, shard } => {
            let hello = Hello {
                version,
                features,
                boot: this_boot(),
                ..Hello::new(channel, shard, client)
            };
            connect(server, path(credential), hello).await.inspect_err(log_refusal)
        }
        Question::Call { peer, credential, clear, client } => {
            call(peer, path(credential), ModuleInfo { version, features, clear }, client).await
        }
        Question::Listen { ip, credential, clear, client } => {
            let acceptor = LoadedAcceptor::open(
                path(credential).into(),
                ModuleInfo { version, features, clear },
            )
            .await;
            acceptor.and_then(|acceptor| peers.listen(client, ip.into(), acceptor)).map(Found::Port)
        }
        Question::Leave { client } => {
            peers.forget(client);
            Ok(Found::Nothing)
        }
        Question::Accept { client } => {
            // The module need not hear that one peer client has misbehaved.
            let found = peers.accept(client).await.and_then(|link| hand_over(link).ok());
            Ok(found.unwrap_or(Found::Nothing))
        }
        Question::NameOf { realm, id } => {
            names.name_of(realm, id).await.map(|name| name.map_or(Found::Nothing, Found::Name))
        }
        Question::IdOf { realm, name } => {
            names.id_of(realm, name).await.map(|id| id.map_or(Found::Nothing, Found::Id))
        }
    };
    // A path may hold any byte, and a reason is one line.
    found.map_err(|failure| Failure { reason: printable(&failure.reason), ..failure })
}

/// Logs that a server has refused the hello, unless that is what was logged last. A mount that is
/// refused asks again every second.
fn log_refusal(failure: &Failure) {
    static LAST: Mutex<String> = Mutex::new(String::new());
    let mut last = LAST.lock().unwrap_or_else(PoisonError::into_inner);
    if failure.errno == libc::EPROTONOSUPPORT && *last != failure.reason {
        tracing::error!("{failure}");
        last.clone_from(&failure.reason);
    }
}

async fn connect(server: &str, credential: &Path, hello: Hello) -> Result<Found, Failure> {
    let connection = kinfs_auth::load_and_connect(server, credential, hello).await?;
    let (iod, shares, features) = (connection.iod.clone(), connection.shares, connection.features);
    if iod.len() > MAX_UPCALL / 2 {
        let reason = format!("{server} gave an overlong address for its I/O server");
        return Err(Failure { errno: libc::EPROTO, reason });
    }
    let clear = hello.channel == Channel::ClearData;
    let socket = socket::for_kernel(connection.stream.into(), clear)?;
    let local = socket.local_addr().map_err(|error| Failure::io("the socket failed", &error))?;
    Ok(Found::Socket { socket, iod, shares, local: local.ip().into(), features })
}

fn path(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}

async fn call(
    peer: Peer,
    credential: &Path,
    module_info: ModuleInfo,
    client: ClientId,
) -> Result<Found, Failure> {
    let deadline = Instant::now() + PEER_TIMEOUT;
    let credential = kinfs_auth::load(credential, deadline).await?;
    let link = timeout_at(deadline, peer::call(peer, &credential, module_info, client)).await;
    hand_over(link.unwrap_or_else(|_| Err(ErrorKind::TimedOut.into())).map_err(|error| {
        let address = SocketAddr::new(peer.ip.into(), peer.port);
        Failure::io(&format!("cannot reach the peer at {address}"), &error)
    })?)
}

fn hand_over(Link { stream, host, clear, features }: Link) -> Result<Found, Failure> {
    Ok(Found::Peer { socket: socket::for_kernel(stream, clear)?, host, clear, features })
}
