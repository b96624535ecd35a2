//! What one process says of itself.

use crate::{clock, meta::Meta, net::accept::Services, Mount, Office};
use anyhow::Result;
use kinfs_iod::Iod;
use kinfs_mds::Engine;
use kinfs_proto::busy::{Busiest, Load, TopTable};
use kinfs_proto::limits::{MAX_ROWS, REPORT_TIMEOUT};
use kinfs_proto::{ClientId, Ino, Rank};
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
    /// Those, and every mount.
    Mounts,
    /// Those, and the busiest mounts and files.
    Busiest,
}

/// How an office is being served.
#[derive(Clone, Debug, Deserialize, Serialize, PartialEq)]
pub enum State {
    /// As it should be.
    Serving,
    /// By another share's server.
    StandingIn,
    /// Changes wait for the clients from before a restart.
    Recovering,
    /// Its engine has stopped while a subtree comes or goes.
    Moving,
    /// Its engine is too far behind to say.
    Stuck,
    /// Its server has had no heartbeat in Ceph for a term.
    CutOff,
    /// Its store cannot be used, for this reason.
    Failed(String),
    /// Its server could not be asked, for this reason.
    Silent(String),
    /// Nobody is running where its server was.
    Down,
    /// Nobody holds it.
    Vacant,
}

impl State {
    /// The word for it in commands.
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
    /// Bytes to them.
    pub written: u64,
    /// Bytes from other clients.
    pub borrowed: u64,
}

/// One office of a process.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Post {
    /// Which.
    pub office: Office,
    /// How it is being served.
    pub state: State,
    /// Those of `kinfs stats`, and the gauges that only monitoring has.
    pub counters: Counters,
    /// The ranks that it knows to have subtrees.
    pub ranks: Vec<u8>,
    /// With [`Detail::Mounts`].
    pub mounts: Vec<Mount>,
    /// With [`Detail::Busiest`], by the mount's number.
    pub busy_mounts: BTreeMap<u64, Busy>,
    /// The same, by the inode's.
    pub busy_files: BTreeMap<u64, Busy>,
}

/// One process.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Report {
    /// Where it is reached.
    pub address: String,
    /// On its own machine.
    pub pid: u32,
    /// Since it started.
    pub uptime_seconds: u64,
    /// Those that belong to no office.
    pub counters: Counters,
    /// The offices that it holds. A standby has none.
    pub posts: Vec<Post>,
}

/// What the numbers of mounts and of inodes stand for, as far as a rank can say at once.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub struct Names {
    /// The name of each mount's host.
    pub hosts: BTreeMap<u64, String>,
    /// A path of each inode, with `\` escapes for all but printable ASCII.
    pub paths: BTreeMap<u64, String>,
}

fn named(counters: impl IntoIterator<Item = (&'static str, u64)>) -> Counters {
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

impl Post {
    pub(super) fn new(office: Office, state: State) -> Self {
        let (counters, ranks, mounts, busy_mounts, busy_files) = Default::default();
        Self { office, state, counters, ranks, mounts, busy_mounts, busy_files }
    }

    fn with(self, top_table: Option<TopTable>) -> Self {
        let Some(TopTable { mounts, files }) = top_table else { return self };
        Self { busy_mounts: listed(&mounts), busy_files: listed(&files), ..self }
    }

    async fn add_counters_of(&mut self, iod: Arc<Iod>) {
        self.counters.extend(named(iod.stats()));
        if let Ok(Some(space)) = timeout(REPORT_TIMEOUT, iod.space()).await {
            let gauges = [("space_bytes", space.total), ("space_free_bytes", space.free)];
            self.counters.extend(named(gauges));
        }
    }
}

impl Services {
    pub(crate) async fn report(&self, detail: Detail) -> Report {
        let mut posts = Vec::new();
        if let Some(meta) = self.posts.meta.get() {
            posts.push(self.report_rank(meta, detail).await);
        }
        for (share, desk) in self.posts.desks.iter().enumerate() {
            if desk.is_open() {
                let top_table = (detail == Detail::Busiest).then(|| desk.iod.top_table());
                let mut post =
                    Post::new(Office::Share(share as u8), State::Serving).with(top_table);
                post.add_counters_of(desk.iod.clone()).await;
                posts.push(post);
            }
        }
        for post in &mut posts {
            if self.posts.tenure(post.office).is_some_and(|tenure| !tenure.holds()) {
                post.state = State::CutOff;
            }
        }
        Report {
            address: self.address.to_string(),
            pid: std::process::id(),
            uptime_seconds: clock::now().since(self.started).as_secs(),
            counters: named(self.own_stats()),
            posts,
        }
    }

    async fn report_rank(&self, meta: &Meta, detail: Detail) -> Post {
        let office = Office::Rank(meta.rank.number());
        // The engine's thread only copies. All else is done on this one.
        let look = move |engine: &mut Engine| {
            let sessions = (detail == Detail::Mounts).then(|| engine.sessions(clock::now()));
            let top_table = (detail == Detail::Busiest).then(|| engine.top_table().clone());
            (engine.stats(), engine.condition(), sessions.unwrap_or_default(), top_table)
        };
        let (stats, condition, sessions, top_table) =
            match timeout(REPORT_TIMEOUT, meta.visit(look)).await {
                Ok(Ok(seen)) => seen,
                Ok(Err(_)) => {
                    return Post::new(office, meta.fault().map_or(State::Moving, State::Failed))
                }
                Err(_) => {
                    return Post::new(office, meta.fault().map_or(State::Stuck, State::Failed))
                }
            };
        let state = if condition.recovering { State::Recovering } else { State::Serving };
        let mut post = Post::new(office, state).with(top_table);
        post.counters = named(stats);
        post.counters.insert("metadata_full".into(), condition.short.into());
        post.ranks = condition.ranks.iter().map(Rank::number).collect();
        post.mounts = self.describe(&sessions);
        if let Some(clerk) = self.posts.clerk.get() {
            post.add_counters_of(clerk.clone()).await;
        }
        post
    }

    pub(crate) async fn names(&self, mounts: Vec<u64>, files: Vec<u64>) -> Result<Names> {
        let look = move |engine: &mut Engine| {
            let mut names = Names::default();
            for mount in mounts.into_iter().take(MAX_ROWS) {
                names
                    .hosts
                    .extend(engine.host_of(ClientId(mount)).map(|it| (mount, it.to_owned())));
            }
            for ino in files.into_iter().take(MAX_ROWS) {
                let path = engine.cached_path(Ino(ino));
                names.paths.extend(path.map(|path| (ino, path.escape_ascii().to_string())));
            }
            names
        };
        self.engine()?.visit(look).await
    }
}
