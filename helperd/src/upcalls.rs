//! Reads the module's questions, and answers each as soon as it can.

use crate::readers::{Doorway, Readers};
use crate::{device::Device, names, socket};
use anyhow::{bail, ensure, Context, Result};
use kinfs_auth::peer::{self, Link};
use kinfs_auth::{printable, Failure, HostId};
use kinfs_proto::limits::{MAX_UPCALL, MAX_UPCALLS, PEER_TIMEOUT, UPCALL_VERSION};
use kinfs_proto::peer::{Ip, Peer};
use kinfs_proto::upcall::{Answer, Downcall, Question, Upcall};
use kinfs_proto::{decode, hello::Channel, ClientId};
use nix::libc;
use std::ffi::OsStr;
use std::io::ErrorKind;
use std::net::{SocketAddr, TcpStream};
use std::os::{fd::AsRawFd, unix::ffi::OsStrExt};
use std::path::Path;
use std::sync::Arc;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{timeout_at, Instant};

/// Bytes of a reason, so that it fits a downcall and a line of the kernel's log.
const MAX_REASON: usize = 768;

/// What an [`Answer`] borrows from.
enum Found {
    Socket { socket: TcpStream, iod: String, shares: u8, local: Ip },
    Peer { socket: TcpStream, host: HostId, clear: bool },
    Port(u16),
    Name(String),
    Id(u32),
    Nothing,
}

/// Answers upcalls until the device fails. Other hosts find the mounts' pages at `peer_port`.
pub async fn serve(device: Device, peer_port: u16) -> Result<()> {
    let (device, readers) = (Arc::new(device), Readers::new(peer_port));
    let pending = Arc::new(Semaphore::new(MAX_UPCALLS));
    let mut buffer = vec![0; MAX_UPCALL];
    loop {
        let permit = pending.clone().acquire_owned().await?;
        let len = device.receive(&mut buffer).await.context("cannot read from the module")?;
        let message = buffer[..len].to_vec();
        let Some(&version) = message.first_chunk() else { bail!("the module closed its device") };
        let version = u32::from_le_bytes(version);
        ensure!(
            version == UPCALL_VERSION,
            "the module speaks version {version} and this helper version {UPCALL_VERSION}; \
             install both from the same release, and reboot"
        );
        let (device, readers) = (device.clone(), readers.clone());
        tokio::spawn(async move {
            if let Err(error) = answer(&device, &readers, &message, permit).await {
                tracing::error!(error = format!("{error:#}"), "cannot answer the module");
            }
        });
    }
}

async fn answer(
    device: &Device,
    readers: &Arc<Readers>,
    message: &[u8],
    permit: OwnedSemaphorePermit,
) -> Result<()> {
    let Upcall { id, question, .. } = decode(message)?;
    let _permit = Some(permit).filter(|_| !matches!(question, Question::Accept { .. }));
    // A socket in here stays open until the module has taken its own reference.
    let found = find(question, readers).await;
    let answer = match &found {
        Ok(Found::Socket { socket, iod, shares, local }) => Answer::Connected {
            fd: socket.as_raw_fd().try_into()?,
            iod,
            shares: *shares,
            local: *local,
        },
        &Ok(Found::Peer { ref socket, host, clear }) => {
            Answer::Peer { fd: socket.as_raw_fd().try_into()?, host, clear }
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

async fn find(question: Question<'_>, readers: &Arc<Readers>) -> Result<Found, Failure> {
    let found = match question {
        Question::Connect { server, credential, channel, client, post } => {
            connect(server, path(credential), channel, post, client).await
        }
        Question::Call { peer, credential, clear, client } => {
            call(peer, path(credential), clear, client).await
        }
        Question::Listen { ip, credential, clear, client } => {
            let door = Doorway::open(path(credential).into(), clear).await;
            door.and_then(|door| readers.listen(client, ip.into(), door)).map(Found::Port)
        }
        Question::Leave { client } => {
            readers.forget(client);
            Ok(Found::Nothing)
        }
        Question::Accept { client } => {
            // That one reader has misbehaved is no news for the module.
            let found = readers.accept(client).await.and_then(|link| hand_over(link).ok());
            Ok(found.unwrap_or(Found::Nothing))
        }
        Question::NameOf { realm, id } => {
            look_up(move || Ok(names::name_of(realm, id)?.map(Found::Name))).await
        }
        Question::IdOf { realm, name } => {
            let name = name.to_vec();
            look_up(move || Ok(names::id_of(realm, &name)?.map(Found::Id))).await
        }
    };
    // A path may hold any byte, and a reason is one line.
    found.map_err(|failure| Failure { reason: printable(&failure.reason), ..failure })
}

async fn connect(
    server: &str,
    credential: &Path,
    channel: Channel,
    post: u8,
    client: ClientId,
) -> Result<Found, Failure> {
    let connection =
        kinfs_auth::load_and_connect(server, credential, channel, post, client).await?;
    let (iod, shares) = (connection.iod.clone(), connection.shares);
    if iod.len() > MAX_UPCALL / 2 {
        let reason = format!("{server} gave an overlong address for its I/O server");
        return Err(Failure { errno: libc::EPROTO, reason });
    }
    let socket = socket::for_kernel(connection.stream.into(), channel == Channel::ClearData)?;
    let local = socket.local_addr().map_err(|error| Failure::io("the socket failed", &error))?;
    Ok(Found::Socket { socket, iod, shares, local: local.ip().into() })
}

fn path(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}

async fn call(
    peer: Peer,
    credential: &Path,
    clear: bool,
    client: ClientId,
) -> Result<Found, Failure> {
    let deadline = Instant::now() + PEER_TIMEOUT;
    let credential = kinfs_auth::load(credential, deadline).await?;
    let link = timeout_at(deadline, peer::call(peer, &credential, clear, client)).await;
    hand_over(link.unwrap_or_else(|_| Err(ErrorKind::TimedOut.into())).map_err(|error| {
        let address = SocketAddr::new(peer.ip.into(), peer.port);
        Failure::io(&format!("cannot reach the peer at {address}"), &error)
    })?)
}

fn hand_over(Link { stream, host, clear }: Link) -> Result<Found, Failure> {
    Ok(Found::Peer { socket: socket::for_kernel(stream, clear)?, host, clear })
}

async fn look_up(
    query: impl FnOnce() -> std::io::Result<Option<Found>> + Send + 'static,
) -> Result<Found, Failure> {
    let found = tokio::task::spawn_blocking(query).await.unwrap_or_else(|error| Err(error.into()));
    found
        .map(|found| found.unwrap_or(Found::Nothing))
        .map_err(|error| Failure::io("the name service failed", &error))
}
