// SPDX-License-Identifier: GPL-2.0

//! Which servers are out of reach, and who goes on waiting for them.
//!
//! Giving up ends a wait, and nothing else: dirty pages, the log and grants stay, and are stored when
//! the server is back. Programs give up with `ETIMEDOUT` under a timeout, and with `EIO` while a
//! metadata server says that its store has failed.

use crate::clock;
use core::sync::atomic::{AtomicBool, AtomicU16, AtomicU32, AtomicU64, Ordering};
use core::time::Duration;
use kinfs_client::Priority;
use kinfs_proto::{Instant, Rank, Ranks};
use sys::prelude::*;
use sys::{errno::ETIMEDOUT, parameters, task};

/// The least that a wait at one server lasts before it is blamed on the other's absence.
const GRACE: Duration = Duration::from_secs(1);

/// For how long after [`Outages::force`] nothing waits. The watchdog needs less to find an outage.
const FORCED_FOR: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Server {
    Meta,
    Data,
}

impl Server {
    fn other(self) -> Self {
        match self {
            Self::Meta => Self::Data,
            Self::Data => Self::Meta,
        }
    }
}

/// Only the [watchdog](super::watchdog) says who is out, and wakes all who wait while a server is out.
#[derive(Default)]
pub(crate) struct Outages {
    /// The mount option.
    timeout: Option<Duration>,
    /// Since when each server has been out of reach, or zero.
    meta: AtomicU64,
    data: AtomicU64,
    /// The ranks that are silent.
    ranks: AtomicU16,
    /// The ranks whose last answer was that their store has failed. Their connections say so.
    failed: AtomicU16,
    /// Whether the mount is being unmounted, which has nobody to report a failed store to.
    unmounting: AtomicBool,
    /// Until when the timeout is zero, because of `umount -f`.
    forced_until: AtomicU64,
    /// The worker that is in [`Self::without_waiting`], or zero.
    non_waiting: AtomicU32,
}

impl Outages {
    pub(crate) fn new(timeout: Option<Duration>) -> Self {
        Self { timeout, ..Self::default() }
    }

    /// The lesser of the mount option and the module's parameter, which a shutdown sets.
    pub(crate) fn timeout(&self) -> Option<Duration> {
        let forced = self.is_forced().then_some(Duration::ZERO);
        [self.timeout, parameters::timeout(), forced].into_iter().flatten().min()
    }

    /// Has programs, and an unmount that follows, give up on a server that is out. The mount keeps what
    /// it has not stored, and works again when the server is back.
    pub(crate) fn force(&self) {
        self.forced_until.fetch_max((clock::now() + FORCED_FOR).0, Ordering::Relaxed);
    }

    fn is_forced(&self) -> bool {
        clock::now().0 < self.forced_until.load(Ordering::Relaxed)
    }

    fn word(&self, server: Server) -> &AtomicU64 {
        match server {
            Server::Meta => &self.meta,
            Server::Data => &self.data,
        }
    }

    pub(super) fn since(&self, server: Server) -> Option<Instant> {
        Some(Instant(self.word(server).load(Ordering::Relaxed))).filter(|since| since.0 != 0)
    }

    pub(super) fn set(&self, server: Server, since: Option<Instant>) {
        self.word(server).store(since.map_or(0, |since| since.0), Ordering::Relaxed);
    }

    pub(super) fn set_ranks(&self, silent: Ranks) {
        self.ranks.store(silent.0, Ordering::Relaxed);
    }

    pub(super) fn set_failed(&self, rank: Rank, failed: bool) {
        let bit = Ranks::default().with(rank).0;
        match failed {
            true => self.failed.fetch_or(bit, Ordering::Relaxed),
            false => self.failed.fetch_and(!bit, Ordering::Relaxed),
        };
    }

    /// From now on a failed store is waited for, since giving up would lose what it lacks.
    pub(crate) fn start_unmount(&self) {
        self.unmounting.store(true, Ordering::Relaxed);
        if self.is_forced() {
            self.forced_until.store(u64::MAX, Ordering::Relaxed);
        }
    }

    /// Whether the calling task is to get `EIO` because the store of `rank`, or else of any rank, has
    /// failed. The mount's own work items go on waiting.
    pub(crate) fn reports_failure(&self, rank: Option<Rank>) -> bool {
        let failed = Ranks(self.failed.load(Ordering::Relaxed));
        rank.map_or(failed.0 != 0, |rank| failed.contains(rank))
            && !self.unmounting.load(Ordering::Relaxed)
            && !task::is_kernel_thread()
    }

    pub(crate) fn is_out(&self, rank: Rank) -> bool {
        self.since(Server::Meta).is_some()
            && Ranks(self.ranks.load(Ordering::Relaxed)).contains(rank)
    }

    pub(crate) fn any(&self) -> bool {
        self.since(Server::Meta).or(self.since(Server::Data)).is_some()
    }

    /// Whether `server` has been out for as long as the timeout allows.
    pub(super) fn has_timed_out(&self, server: Server) -> bool {
        let both = self.since(server).zip(self.timeout());
        both.is_some_and(|(since, timeout)| clock::now().since(since) >= timeout)
    }

    /// Does `work`, whose waits fail once their server is out. Only the upkeep item may call this.
    pub(crate) fn without_waiting<R>(&self, work: impl FnOnce() -> R) -> R {
        self.non_waiting.store(task::process(), Ordering::Relaxed);
        let result = work();
        self.non_waiting.store(0, Ordering::Relaxed);
        result
    }

    fn never_waits(&self) -> bool {
        self.non_waiting.load(Ordering::Relaxed) == task::process()
    }

    /// For one wait of the calling task, at `server`.
    pub(crate) fn timeout_for(&self, server: Server, priority: Priority) -> Timeout<'_> {
        Timeout { outages: self, server, priority, began: None, failure_seen: None }
    }
}

/// How long one wait goes on while a server is out.
pub(crate) struct Timeout<'a> {
    outages: &'a Outages,
    server: Server,
    priority: Priority,
    /// When it first found the other server out.
    began: Option<Instant>,
    /// When it first found that some rank's store has failed.
    failure_seen: Option<Instant>,
}

impl Timeout<'_> {
    /// Fails with `ETIMEDOUT` or `EIO` if it is time to give up.
    pub(crate) fn check(&mut self) -> Result {
        // It may be waiting for another rank than the one that has failed, so it gets some time.
        let failed = self.meets_failure(None);
        self.failure_seen = failed.then(|| self.failure_seen.unwrap_or_else(clock::now));
        if self.failure_seen.is_some_and(|seen| clock::now().since(seen) >= GRACE) {
            return Err(EIO);
        }
        self.check_if(true)
    }

    /// Like [`Self::check`], where only `rank` is waited for.
    pub(super) fn check_at(&mut self, rank: Rank) -> Result {
        if self.meets_failure(Some(rank)) {
            return Err(EIO);
        }
        self.check_if(self.outages.is_out(rank))
    }

    /// Writeback is put off instead, as in any outage.
    fn meets_failure(&self, rank: Option<Rank>) -> bool {
        self.server == Server::Meta
            && matches!(self.priority, Priority::Normal | Priority::Urgent)
            && self.outages.reports_failure(rank)
    }

    fn limit(&self) -> Option<Duration> {
        match self.priority {
            Priority::Writeback => Some(Duration::ZERO),
            Priority::Owed => None,
            _ if self.outages.never_waits() => Some(Duration::ZERO),
            // The mount's own work items have nobody to tell, and could only throw data away.
            _ => self.outages.timeout().filter(|_| !task::is_kernel_thread()),
        }
    }

    fn check_if(&mut self, concerned: bool) -> Result {
        let Some(limit) = self.limit() else { return Ok(()) };
        let lasted = |since, span| clock::now().since(since) >= span;
        let own =
            concerned && self.outages.since(self.server).is_some_and(|since| lasted(since, limit));
        // One server may be waiting for the other, or a task for a work item that needs the other.
        let other = self.outages.since(self.server.other()).filter(|_| !self.outages.never_waits());
        self.began = other.map(|_| self.began.unwrap_or_else(clock::now));
        let other = self.began.is_some_and(|began| lasted(began, limit.max(GRACE)));
        (!own && !other).then_some(()).ok_or(ETIMEDOUT)
    }
}
