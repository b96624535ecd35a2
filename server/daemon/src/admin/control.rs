//! What commands ask of a running server: one [`Ask`] as a line of JSON, then its answer and the end.
//! It comes over a Unix socket in the cluster's directory, or on RADOS over TLS.

use crate::net::accept::{Services, RETRY_ACCEPT};
use crate::{admin::Detail, Office, Role};
use anyhow::{Context, Result};
use kinfs_proto::limits::MAX_TEXT;
use serde::{Deserialize, Serialize};
use serde_json::{to_value, Value};
use std::fs::{self, File, Permissions};
use std::io::ErrorKind;
use std::os::{fd::AsRawFd, unix::fs::PermissionsExt};
use std::path::{Path, PathBuf};
use std::{sync::Arc, time::Duration};
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::{net::UnixListener, time::timeout};

pub const MDS: &str = "mds.sock";
pub const IOD: &str = "iod.sock";
pub const TIMEOUT: Duration = Duration::from_secs(8);

/// What a command wants of a server.
#[derive(Deserialize, Serialize)]
pub enum Ask {
    /// The counters of these offices, and of the process if it holds any.
    Stats(Vec<Office>),
    Clients,
    Evict(String),
    /// The list of revoked credentials has changed.
    Reload,
    Report(Detail),
    /// The hosts of these mounts, and the paths of these inodes.
    Names {
        mounts: Vec<u64>,
        files: Vec<u64>,
    },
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
            Ok((stream, _)) => {
                let services = services.clone();
                tokio::spawn(async move { converse(stream, &services).await });
            }
            Err(_) => tokio::time::sleep(RETRY_ACCEPT).await,
        }
    }
}

pub async fn converse(
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
    services: &Services,
) -> Result<()> {
    let mut line = String::new();
    timeout(TIMEOUT, BufReader::new((&mut stream).take(MAX_TEXT)).read_line(&mut line)).await??;
    let answer = answer(&line, services).await.map_err(|error| format!("{error:#}"));
    let answer = serde_json::to_vec(&answer)?;
    timeout(TIMEOUT, stream.write_all(&answer)).await??;
    Ok(timeout(TIMEOUT, stream.shutdown()).await??)
}

async fn answer(line: &str, services: &Services) -> Result<Value> {
    let unknown = "the server does not know this command; restart it from the same release";
    Ok(match serde_json::from_str(line).ok().context(unknown)? {
        Ask::Stats(offices) => to_value(services.stats(&offices).await)?,
        Ask::Clients => to_value(services.clients().await?)?,
        Ask::Evict(target) => to_value(services.evict(target).await?)?,
        Ask::Reload => to_value(services.reload().await?)?,
        Ask::Report(detail) => to_value(services.report(detail).await)?,
        Ask::Names { mounts, files } => to_value(services.names(mounts, files).await?)?,
    })
}

/// A socket's address holds 107 bytes, and the directory's own path may be longer.
pub fn short_path(dir: &File, name: &str) -> PathBuf {
    format!("/proc/self/fd/{}/{name}", dir.as_raw_fd()).into()
}
