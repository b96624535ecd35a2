//! The Unix socket of a running server: one [`Ask`] as a line of JSON, then its answer and the end.

use crate::accept::{Services, RETRY_ACCEPT};
use crate::{clock, Role};
use anyhow::{anyhow, bail, ensure, Context, Result};
use kinfs_proto::limits::{MAX_LEASE, MAX_TEXT};
use serde::{de::DeserializeOwned, Deserialize, Serialize};
use serde_json::{to_value, Value};
use std::collections::BTreeMap;
use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::fd::AsRawFd;
use std::os::unix::{fs::PermissionsExt, net::UnixStream};
use std::path::{Path, PathBuf};
use std::{sync::Arc, time::Duration};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::{net::UnixListener, time::timeout};

pub const MDS: &str = "mds.sock";
pub const IOD: &str = "iod.sock";
const TIMEOUT: Duration = Duration::from_secs(8);

/// What a command wants of a server.
#[derive(Deserialize, Serialize)]
pub enum Ask {
    Stats,
    Clients,
    Evict(String),
    /// The list of revoked credentials has changed.
    Reload,
}

/// Makes the socket. The caller has the role's lock, so a socket that is there is a dead one.
pub fn bind(dir: &Path, role: Role) -> Result<UnixListener> {
    bind_named(dir, if role == Role::Iod { IOD } else { MDS })
}

/// The same for any socket that only the directory's owner may use.
pub fn bind_named(dir: &Path, name: &str) -> Result<UnixListener> {
    let bind = || {
        let dir = File::open(dir)?;
        let path = short_path(&dir, name);
        match fs::remove_file(&path) {
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
            _ => {}
        }
        let listener = UnixListener::bind(&path)?;
        fs::set_permissions(&path, Permissions::from_mode(0o600)).map(|()| listener)
    };
    bind().with_context(|| format!("cannot make {}", dir.join(name).display()))
}

pub async fn serve(listener: UnixListener, services: Arc<Services>) {
    loop {
        match listener.accept().await {
            Ok((stream, _)) => drop(tokio::spawn(converse(stream, services.clone()))),
            Err(_) => tokio::time::sleep(RETRY_ACCEPT).await,
        }
    }
}

async fn converse(mut stream: tokio::net::UnixStream, services: Arc<Services>) -> Result<()> {
    let mut line = String::new();
    timeout(TIMEOUT, BufReader::new((&mut stream).take(MAX_TEXT)).read_line(&mut line)).await??;
    let answer = answer(&line, &services).await.map_err(|error| format!("{error:#}"));
    let answer = serde_json::to_vec(&answer)?;
    Ok(timeout(TIMEOUT, stream.write_all(&answer)).await??)
}

async fn answer(line: &str, services: &Services) -> Result<Value> {
    let unknown = "the server does not know this command; restart it from the same release";
    Ok(match serde_json::from_str(line).ok().context(unknown)? {
        Ask::Stats => to_value(stats(services).await)?,
        Ask::Clients => to_value(services.clients().await?)?,
        Ask::Evict(target) => to_value(services.evict(target).await?)?,
        Ask::Reload => to_value(services.reload().await?)?,
    })
}

async fn stats(services: &Services) -> Vec<(&'static str, u64)> {
    let mut counters = match &services.meta {
        Some(meta) => meta.visit(|engine| engine.stats()).await.unwrap_or_default(),
        None => Vec::new(),
    };
    counters.extend(services.iod.iter().flat_map(|iod| iod.stats()));
    counters.extend(services.cache.stats());
    counters.push(("cpu_micros", clock::cpu().as_micros() as u64));
    counters
}

/// The sums of the counters of the servers on `dir`.
pub fn query(dir: &Path) -> Result<BTreeMap<String, u64>> {
    let shown = dir.display();
    let mut counters = BTreeMap::new();
    for name in [MDS, IOD] {
        let report: Option<Vec<(String, u64)>> = ask(dir, name, &Ask::Stats)?;
        for (name, value) in report.into_iter().flatten() {
            let sum: &mut u64 = counters.entry(name).or_default();
            *sum = sum.saturating_add(value);
        }
    }
    ensure!(!counters.is_empty(), "no server is running on {shown}; start it with \"kinfs serve\"");
    Ok(counters)
}

/// The answer of the server at the socket `name`, if one is running.
pub fn ask<T: DeserializeOwned>(dir: &Path, name: &str, ask: &Ask) -> Result<Option<T>> {
    let shown = dir.display();
    let text = match exchange(dir, name, ask).map_err(|error| (error.kind(), error)) {
        Ok(text) => text,
        Err((ErrorKind::NotFound | ErrorKind::ConnectionRefused, _)) => return Ok(None),
        Err((ErrorKind::WouldBlock, _)) => bail!("the server on {shown} does not answer"),
        Err((_, error)) => bail!("cannot ask the server on {shown}: {error}"),
    };
    ensure!(!text.is_empty(), "the server on {shown} stopped before it had answered");
    let answer: Result<T, String> =
        serde_json::from_str(&text).context("the server's answer is unreadable")?;
    answer.map(Some).map_err(|reason| anyhow!(reason))
}

fn exchange(dir: &Path, name: &str, ask: &Ask) -> io::Result<String> {
    let dir = File::open(dir)?;
    let mut stream = UnixStream::connect(short_path(&dir, name))?;
    let patience = if let Ask::Evict(_) = ask { MAX_LEASE + TIMEOUT } else { TIMEOUT };
    stream.set_read_timeout(Some(patience))?;
    stream.write_all((serde_json::to_string(ask)? + "\n").as_bytes())?;
    io::read_to_string(stream)
}

/// A socket's address holds 107 bytes, and the directory's own path may be longer.
pub fn short_path(dir: &File, name: &str) -> PathBuf {
    format!("/proc/self/fd/{}/{name}", dir.as_raw_fd()).into()
}
