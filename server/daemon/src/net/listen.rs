//! Making listening sockets: TCP for other hosts, and Unix sockets in the cluster's directory.

use anyhow::{anyhow, Context, Result};
use kinfs_auth::split_address_or;
use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::{fd::AsRawFd, unix::fs::PermissionsExt, unix::net::UnixStream};
use std::path::{Path, PathBuf};
use std::{net::ToSocketAddrs, time::Duration};
use tokio::net::{TcpListener, TcpSocket, UnixListener};

const BACKLOG: u32 = 4096;
/// The pause after a failed `accept`, which usually means that descriptors have run out.
pub const RETRY_ACCEPT: Duration = Duration::from_millis(250);

/// Listens at the address in `text`, which comes from the command's `flag`.
pub fn tcp(text: &str, default_port: u16, flag: &str) -> Result<TcpListener> {
    let address =
        split_address_or(text, default_port)?.to_socket_addrs().ok().and_then(|mut all| all.next());
    let address = address.with_context(|| format!("cannot listen on {text}: no such host"))?;
    let bind = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        // The connections of a killed server linger, and must not keep its successor waiting.
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(BACKLOG)
    };
    bind().map_err(|error| {
        let cause = match error.kind() {
            ErrorKind::AddrInUse => format!("the port is in use; choose another with {flag}"),
            ErrorKind::AddrNotAvailable => "that is not an address of this host".into(),
            _ => error.to_string(),
        };
        anyhow!("cannot listen on {address}: {cause}")
    })
}

/// Makes a socket in `dir` that only the directory's owner may use. The caller has the lock of its
/// store, so a socket that is there already is a dead one.
pub fn unix(dir: &Path, name: &str) -> Result<UnixListener> {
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

/// Connects to the socket `name` that [`unix`] has made in `dir`.
pub fn connect_unix(dir: &Path, name: &str) -> io::Result<UnixStream> {
    UnixStream::connect(short_path(&File::open(dir)?, name))
}

/// A socket's address holds 107 bytes, and the directory's own path may be longer.
fn short_path(dir: &File, name: &str) -> PathBuf {
    format!("/proc/self/fd/{}/{name}", dir.as_raw_fd()).into()
}
