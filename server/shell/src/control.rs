//! The Unix socket that gives a server's counters: a line of `NAME VALUE` for each, then the end.

use crate::accept::{Services, RETRY_ACCEPT};
use crate::{clock, Role};
use anyhow::{bail, ensure, Context, Result};
use std::collections::BTreeMap;
use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind, Read};
use std::os::fd::AsRawFd;
use std::os::unix::{fs::PermissionsExt, net::UnixStream};
use std::path::{Path, PathBuf};
use std::{sync::Arc, time::Duration};
use tokio::{io::AsyncWriteExt, net::UnixListener};

const MDS: &str = "mds.sock";
const IOD: &str = "iod.sock";
const MAX_REPORT: u64 = 64 << 10;
const TIMEOUT: Duration = Duration::from_secs(8);

/// Makes the socket. The caller has the role's lock, so a socket that is there is a dead one.
pub fn bind(dir: &Path, role: Role) -> Result<UnixListener> {
    let name = if role == Role::Iod { IOD } else { MDS };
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
        let Ok((mut stream, _)) = listener.accept().await else {
            tokio::time::sleep(RETRY_ACCEPT).await;
            continue;
        };
        let mut counters = match &services.meta {
            Some(meta) => meta.stats().await,
            None => Vec::new(),
        };
        counters.extend(services.iod.iter().flat_map(|iod| iod.stats()));
        counters.extend(services.cache.stats());
        counters.push(("cpu_micros", clock::cpu().as_micros() as u64));
        let report: String =
            counters.iter().map(|(name, value)| format!("{name} {value}\n")).collect();
        // It fits the socket's buffer, so a reader that has stopped holds nobody up.
        let _ = stream.write_all(report.as_bytes()).await;
    }
}

/// The sums of the counters of the servers on `dir`.
pub fn query(dir: &Path) -> Result<BTreeMap<String, u64>> {
    let shown = dir.display();
    let mut counters = BTreeMap::new();
    for name in [MDS, IOD] {
        let report = match read_report(dir, name).map_err(|error| (error.kind(), error)) {
            Ok(report) => report,
            Err((ErrorKind::NotFound | ErrorKind::ConnectionRefused, _)) => continue,
            Err((ErrorKind::WouldBlock, _)) => bail!("the server on {shown} does not answer"),
            Err((_, error)) => bail!("cannot ask the server on {shown}: {error}"),
        };
        for line in report.lines() {
            let parsed = line.split_once(' ').and_then(|(name, n)| Some((name, n.parse().ok()?)));
            let (name, value) = parsed.context("the server's counters are unreadable")?;
            let sum: &mut u64 = counters.entry(name.to_owned()).or_default();
            *sum = sum.saturating_add(value);
        }
    }
    ensure!(!counters.is_empty(), "no server is running on {shown}; start it with \"kinfs serve\"");
    Ok(counters)
}

fn read_report(dir: &Path, name: &str) -> io::Result<String> {
    let dir = File::open(dir)?;
    let stream = UnixStream::connect(short_path(&dir, name))?;
    stream.set_read_timeout(Some(TIMEOUT))?;
    io::read_to_string(stream.take(MAX_REPORT))
}

/// A socket's address holds 107 bytes, and the directory's own path may be longer.
fn short_path(dir: &File, name: &str) -> PathBuf {
    format!("/proc/self/fd/{}/{name}", dir.as_raw_fd()).into()
}
