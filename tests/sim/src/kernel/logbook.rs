//! What becomes of a client's deferred changes.

use super::Kernel;
use crate::check::{Loss, LostLog, Span};
use kinfs_client::{Cache, Need, Trust};
use kinfs_host::LogEntry;
use kinfs_proto::meta::{Deferred, Fact, Reply, Request, Session};
use kinfs_proto::{Attrs, Ino, List, PerRank, Rank};
use std::collections::{BTreeMap, BTreeSet};

/// What else is lost if a deferred change is.
pub enum Stake {
    Inode(Ino),
    Contents(Span<Loss>),
}

#[derive(Default)]
pub(super) struct Logbook {
    /// By number in the log.
    claims: BTreeMap<LogEntry, Stake>,
    /// The last number that is known to be lost.
    void: PerRank<u64>,
    /// Inodes whose attributes the client has worked out, and the server has not told it since.
    computed: BTreeSet<Ino>,
}

impl Kernel {
    /// Notes what hangs on a change, if it has a number in the log.
    pub fn stake(&self, logged: Option<LogEntry>, stake: impl FnOnce() -> Stake) {
        self.logbook.borrow_mut().claims.extend(logged.map(|number| (number, stake())));
    }

    /// Whether the creation of `ino` has been lost.
    pub fn is_lost(&self, ino: Ino) -> bool {
        self.world.history.borrow().lost_inodes.contains(&ino)
    }

    /// The number up to which each change is on the server's stable storage, or known to be lost.
    fn settled(&self, rank: Rank) -> u64 {
        self.world.servers.rank(rank).applied(self.index).max(self.logbook.borrow().void[rank])
    }

    /// Records that the rest of the log is lost. If there is any, gives the files that it changed.
    fn strike_log(&self, rank: Rank, told: u64) -> Option<BTreeSet<Ino>> {
        let (first, last) = (self.settled(rank) + 1, self.mount.logged(rank));
        self.sim().add("lost changes", last.checked_sub(first)? + 1);
        let (mut logbook, mut history) =
            (self.logbook.borrow_mut(), self.world.history.borrow_mut());
        logbook.void[rank] = last;
        history.lost_logs.push(LostLog { client: self.index, rank, numbers: first..=last, told });
        let claims = logbook
            .claims
            .extract_if(.., |entry, _| entry.rank == rank && entry.number >= first)
            .map(|(_, stake)| stake);
        let files = claims.map(|stake| match stake {
            Stake::Inode(ino) => {
                history.lost_inodes.insert(ino);
                ino
            }
            Stake::Contents(loss) => {
                let ino = loss.op.ino;
                history.losses.push(Span { end: told, ..loss });
                ino
            }
        });
        Some(files.collect())
    }

    /// The cache has taken in `session`. It must report a loss if there is one, and only then.
    pub(super) fn attached(&self, rank: Rank, session: Session) {
        let lost = session
            .delegation_revoked
            .then(|| self.strike_log(rank, self.sim().moment()))
            .flatten();
        let told = |ino| self.mount.peek(|cache| cache.take_loss(ino));
        assert_eq!(told(None), lost.is_some(), "whether the client is told of a loss");
        self.sim().add("forfeited logs", lost.is_some().into());
        for ino in lost.into_iter().flatten() {
            let open = self.files.borrow().contains_key(&ino);
            assert!(told(Some(ino)) || !open, "the users of {ino:?} are not told of its loss");
        }
    }

    /// What has left the log counts as synced.
    pub(super) fn check_log(&self, rank: Rank) {
        let synced =
            self.mount.logged(rank) - self.mount.peek(|cache| cache.links[rank].log.count()) as u64;
        assert!(
            synced <= self.settled(rank),
            "change {synced} counts as synced, and is not stored"
        );
    }

    /// Once the server is done with them, records what this client and the dead after it have lost.
    pub fn record_losses_of_the_dead(&self) {
        let Some(successor) = self.successor.get() else { return };
        for &rank in &self.world.scenario.ranks {
            self.sim()
                .add("logs of dead clients", self.strike_log(rank, u64::MAX).is_some().into());
        }
        for (&ino, file) in self.files.borrow().iter() {
            let loss = file.state.borrow().draft.as_ref().map(|draft| self.loss(ino, draft, None));
            let losses = &mut self.world.history.borrow_mut().losses;
            losses.extend(loss.map(|loss| Span { end: u64::MAX, ..loss }));
        }
        successor.record_losses_of_the_dead();
    }

    pub(super) fn sent_changes(&self, changes: List<'_, Deferred<'_>>) {
        for change in changes.iter() {
            self.sim().count(match change {
                Deferred::Create { .. } => "logged creations",
                Deferred::Link { .. } => "logged links",
                Deferred::Remove { directory: true, .. } => "logged removals of directories",
                Deferred::Remove { .. } => "logged removals",
                Deferred::Rename { .. } => "logged renames",
                Deferred::SetAttrs { .. } => "logged attributes",
                Deferred::Release { .. } => "logged releases",
                Deferred::Fill { .. } => "logged writes",
            });
            if !matches!(change, Deferred::Fill { .. }) {
                self.logbook.borrow_mut().computed.extend(change.inodes());
            }
        }
    }

    /// Before the cache takes `reply` in: what it trusts must be just what the server says.
    pub(super) fn audit(&self, reply: &Reply<'_>) {
        use Request::*;
        let mount = &self.mount;
        let changing = mount.awaits(|request| {
            !matches!(
                request,
                Renew | GetAttrs { .. } | Lookup { .. } | Walk { .. } | Prefetch { .. }
            )
        });
        for fact in reply.facts.iter() {
            let Fact::Inode { attrs: attrs @ Attrs { ino, .. }, .. } = fact else { continue };
            let computed = self.logbook.borrow_mut().computed.remove(&ino);
            let trusted = |cache: &mut Cache<_>| {
                let current = cache.inodes.trust(ino, Need::Status, mount.now()) == Trust::Current;
                cache
                    .inodes
                    .snapshot(ino)
                    .filter(|_| current && !changing && cache.links.log_len() == 0)
            };
            if let Some(snapshot) = mount.peek(trusted) {
                assert_eq!(
                    snapshot.attrs, attrs,
                    "client {} disagrees with the server",
                    self.index
                );
                self.sim().add("audited attributes", computed.into());
            }
        }
    }
}
