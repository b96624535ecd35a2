//! An office, and what the board says of its holder.

use kinfs_proto::limits::{MAX_RANKS, MAX_SHARES};
use serde::{Deserialize, Serialize};
use std::{fmt, fs, net::SocketAddr};

/// A job that one process has at a time.
#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq, Eq, PartialOrd, Ord)]
#[serde(tag = "office", content = "number", rename_all = "lowercase")]
pub enum Office {
    /// That of a metadata server.
    Rank(u8),
    /// That of an I/O server.
    Share(u8),
}

impl Office {
    /// All that there can be, in order.
    pub(crate) fn all() -> impl Iterator<Item = Self> {
        (0..MAX_RANKS as u8).map(Self::Rank).chain((0..MAX_SHARES as u8).map(Self::Share))
    }

    /// Its key on the board.
    pub(crate) fn key(self) -> String {
        self.to_string().replace(' ', ".")
    }
}

impl fmt::Display for Office {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Rank(number) => write!(f, "rank {number}"),
            Self::Share(number) => write!(f, "share {number}"),
        }
    }
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, PartialEq)]
pub struct Holder {
    /// What Ceph knows it by.
    pub client: String,
    /// Where others reach it. A command has none.
    pub address: String,
    pub pid: u32,
    /// Its listening socket, which no two live processes have. See [`socket`].
    pub socket: Option<String>,
    /// Whether it only stands in for the server whose own share this is.
    pub deputy: bool,
    /// Rises with each heartbeat.
    pub beat: u64,
    /// Whether it has left, with nothing under way.
    pub gone: bool,
}

impl Holder {
    pub fn encode(&self) -> Vec<u8> {
        serde_json::to_vec(self).expect("it has only texts and numbers")
    }

    /// Whether it is a server that has not left.
    pub fn serves(&self) -> bool {
        !self.gone && !self.address.is_empty()
    }
}

/// Tells the socket that listens at `address` from those of other boots, hosts and namespaces.
pub fn socket(address: SocketAddr) -> Option<String> {
    let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?;
    let network = fs::read_link("/proc/self/ns/net").ok()?;
    Some(format!("{} {} {address}", boot.trim(), network.display()))
}
