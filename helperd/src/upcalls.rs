//! Reads the module's questions, and answers each as soon as it can.

use crate::{device::Device, log, names, socket};
use anyhow::{bail, ensure, Context, Result};
use kinfs_auth::Failure;
use kinfs_proto::limits::{MAX_UPCALL, UPCALL_VERSION};
use kinfs_proto::upcall::{Answer, Downcall, Question, Upcall};
use kinfs_proto::{decode, hello::Channel, ClientId};
use nix::libc;
use std::ffi::OsStr;
use std::net::TcpStream;
use std::os::{fd::AsRawFd, unix::ffi::OsStrExt};
use std::path::Path;
use std::sync::Arc;
use tokio::sync::Semaphore;

/// Upcalls being answered at once. The rest wait in the module.
const MAX_PENDING: usize = 256;
/// Bytes of a reason, so that it fits a downcall and a line of the kernel's log.
const MAX_REASON: usize = 768;

/// What an [`Answer`] borrows from.
enum Found {
    Socket { socket: TcpStream, iod: String },
    Name(String),
    Id(u32),
    Nothing,
}

/// Answers upcalls until the device fails.
pub async fn serve(device: Device) -> Result<()> {
    let device = Arc::new(device);
    let pending = Arc::new(Semaphore::new(MAX_PENDING));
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
             install both from the same release"
        );
        let device = device.clone();
        tokio::spawn(async move {
            if let Err(error) = answer(&device, &message).await {
                log(&format!("cannot answer the module: {error:#}"));
            }
            drop(permit);
        });
    }
}

async fn answer(device: &Device, message: &[u8]) -> Result<()> {
    let Upcall { id, question, .. } = decode(message)?;
    // A socket in here stays open until the module has taken its own reference.
    let found = find(question).await;
    let answer = match &found {
        Ok(Found::Socket { socket, iod }) => {
            Answer::Connected { fd: socket.as_raw_fd().try_into()?, iod }
        }
        Ok(Found::Name(name)) => Answer::Name { name: name.as_bytes() },
        Ok(Found::Id(id)) => Answer::Id { id: *id },
        Ok(Found::Nothing) => Answer::Unknown,
        Err(Failure { errno, reason }) => Answer::Failed {
            errno: (*errno).try_into()?,
            reason: &reason[..reason.floor_char_boundary(MAX_REASON)],
        },
    };
    Ok(device.send(&Downcall { id, answer })?)
}

async fn find(question: Question<'_>) -> Result<Found, Failure> {
    let found = match question {
        Question::Connect { server, credential, channel, client } => {
            connect(server, Path::new(OsStr::from_bytes(credential)), channel, client).await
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
    found.map_err(|failure| Failure {
        reason: failure.reason.replace(char::is_control, " "),
        ..failure
    })
}

async fn connect(
    server: &str,
    credential: &Path,
    channel: Channel,
    client: ClientId,
) -> Result<Found, Failure> {
    let connection = kinfs_auth::connect(server, credential, channel, client).await?;
    let iod = connection.iod.clone();
    if iod.len() > MAX_UPCALL / 2 {
        let reason = format!("{server} gave an overlong address for its I/O server");
        return Err(Failure { errno: libc::EPROTO, reason });
    }
    Ok(Found::Socket { socket: socket::for_kernel(connection, channel)?, iod })
}

async fn look_up(
    query: impl FnOnce() -> std::io::Result<Option<Found>> + Send + 'static,
) -> Result<Found, Failure> {
    let found = tokio::task::spawn_blocking(query).await.unwrap_or_else(|error| Err(error.into()));
    found
        .map(|found| found.unwrap_or(Found::Nothing))
        .map_err(|error| Failure::io("the name service failed", &error))
}
