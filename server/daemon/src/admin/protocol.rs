//! What commands ask of a running server: one [`Command`] as a line of JSON, then its answer and the
//! end. It travels over a Unix socket in the cluster's directory, or on RADOS over TLS.

use super::Detail;
use crate::membership::Role;
use serde::{Deserialize, Serialize};
use std::time::Duration;

pub const MDS: &str = "mds.sock";
pub const IOD: &str = "iod.sock";
pub const TIMEOUT: Duration = Duration::from_secs(8);

/// What a command wants of a server.
#[derive(Deserialize, Serialize)]
pub enum Command {
    /// The counters of these roles, and of the process if it holds any.
    Stats(Vec<Role>),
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

/// A server's answer to [`Command::Reload`].
#[derive(Deserialize, Serialize)]
pub struct Reloaded {
    pub evicted: usize,
    /// Whether the I/O server has the list in force.
    pub everywhere: bool,
}
