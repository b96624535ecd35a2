//! What one process says of itself.

use super::Mount;
use crate::limits::REPORT_TIMEOUT;
use crate::membership::Role;
use kinfs_iod::Iod;
use kinfs_load::{Busiest, Load, TopTable};
use serde::{Deserialize, Serialize};
use std::{collections::BTreeMap, sync::Arc};
use tokio::time::timeout;

/// Counters and gauges, by name.
pub type Counters = BTreeMap<String, u64>;

/// How much a report is to have.
#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq)]
pub enum Detail {
    /// States and counters alone.
    Counters,
    /// States and counters, and every mount.
    Mounts,
    /// States and counters, and the busiest mounts and files.
    Busiest,
}

/// How a role is being served.
#[derive(Clone, Debug, Deserialize, Serialize, PartialEq)]
pub enum State {
    /// The role is served as it should be.
    Serving,
    /// Another share's server stands in.
    StandingIn,
    /// Changes wait for the clients from before a restart.
    Recovering,
    /// The engine has stopped while a subtree comes or goes.
    Moving,
    /// The engine is too far behind to answer.
    Stuck,
    /// The server has had no heartbeat in Ceph for one leader lease.
    CutOff,
    /// The store cannot be used, for this reason.
    Failed(String),
    /// The server could not be asked, for this reason.
    Silent(String),
    /// Nobody is running where the role's server was.
    Down,
    /// Nobody holds the role.
    Vacant,
}

impl State {
    /// The word for the state in commands.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Serving => "serving",
            Self::StandingIn => "stand-in",
            Self::Recovering => "recovering",
            Self::Moving => "moving",
            Self::Stuck => "stuck",
            Self::CutOff => "cut-off",
            Self::Failed(_) => "failed",
            Self::Silent(_) => "silent",
            Self::Down => "down",
            Self::Vacant => "vacant",
        }
    }

    /// Whether clients get answers.
    pub fn is_up(&self) -> bool {
        matches!(self, Self::Serving | Self::StandingIn | Self::Recovering)
    }
}

/// The [`Load`] of a mount or of a file.
#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize, PartialEq)]
pub struct Busy {
    /// Requests and deferred changes.
    pub operations: u64,
    /// Bytes from I/O servers.
    pub read: u64,
    /// Bytes to I/O servers.
    pub written: u64,
    /// Bytes from other clients.
    pub borrowed: u64,
}

/// The report on one role of a process.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct RoleReport {
    /// The role.
    #[serde(rename = "office")]
    pub role: Role,
    /// How the role is being served.
    pub state: State,
    /// The counters of `kinfs stats`, and the gauges that only monitoring has.
    pub counters: Counters,
    /// The ranks that this one knows to have subtrees.
    pub ranks: Vec<u8>,
    /// The mounts, with [`Detail::Mounts`].
    pub mounts: Vec<Mount>,
    /// The busiest mounts by number, with [`Detail::Busiest`].
    pub busy_mounts: BTreeMap<u64, Busy>,
    /// The busiest files by inode number, with [`Detail::Busiest`].
    pub busy_files: BTreeMap<u64, Busy>,
}

/// The report of one process.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Report {
    /// Where the process is reached.
    pub address: String,
    /// The id of the process on its own machine.
    pub pid: u32,
    /// The time since the process started.
    pub uptime_seconds: u64,
    /// The counters that belong to no role.
    pub counters: Counters,
    /// The roles that the process holds. A standby has none.
    #[serde(rename = "posts")]
    pub roles: Vec<RoleReport>,
}

/// What the numbers of mounts and of inodes stand for, as far as a rank can say at once.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub struct Names {
    /// The name of each mount's host.
    pub hosts: BTreeMap<u64, String>,
    /// A path of each inode, with `\` escapes for all but printable ASCII.
    pub paths: BTreeMap<u64, String>,
}

pub(super) fn named(counters: impl IntoIterator<Item = (&'static str, u64)>) -> Counters {
    counters.into_iter().map(|(name, value)| (name.into(), value)).collect()
}

fn listed(table: &Busiest) -> BTreeMap<u64, Busy> {
    let busy = |Load { operations, read, written, borrowed }: Load| Busy {
        operations,
        read,
        written,
        borrowed,
    };
    table.iter().map(|(key, load)| (key, busy(load))).collect()
}

impl RoleReport {
    pub(super) fn new(role: Role, state: State) -> Self {
        let (counters, ranks, mounts, busy_mounts, busy_files) = Default::default();
        Self { role, state, counters, ranks, mounts, busy_mounts, busy_files }
    }

    pub(super) fn with(self, top_table: Option<TopTable>) -> Self {
        let Some(TopTable { mounts, files }) = top_table else { return self };
        Self { busy_mounts: listed(&mounts), busy_files: listed(&files), ..self }
    }

    pub(super) async fn add_counters_of(&mut self, iod: Arc<Iod>) {
        self.counters.extend(named(iod.stats()));
        if let Ok(Some(space)) = timeout(REPORT_TIMEOUT, iod.space()).await {
            let gauges = [("space_bytes", space.total), ("space_free_bytes", space.free)];
            self.counters.extend(named(gauges));
        }
    }
}
