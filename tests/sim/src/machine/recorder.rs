//! Following what one client does, to know which of its changes a fault may take.

use crate::check::{LockOp, LogEntry, Loss, LostLog, Offsets, Span};
use crate::{executor::Sim, world::World};
use kinfs_client::Event;
use kinfs_host::{Lost, Signal};
use kinfs_proto::meta::{Deferred, Notice, Outcome, Request};
use kinfs_proto::{data, Error, Generation, Ino, PerRank, Rank, RequestId};
use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::future::{poll_fn, Future};
use std::{fmt::Debug, ops::Range, pin::pin, rc::Rc};

/// What else is lost if a deferred change is.
pub enum Dependent {
    Inode(Ino),
    Contents(Span<Loss>),
}

/// A change to a file's contents that no `fsync` has covered.
struct Unsynced {
    offsets: Range<usize>,
    /// When its call ended.
    ended: u64,
}

/// The changes to a file under its present write grant.
struct Changes {
    /// The start of the call that made the first change, and when that call had the grant.
    since: u64,
    begun: u64,
    unsynced: Vec<Unsynced>,
    /// The entry of the grant's `Release`, if that was deferred.
    release: Option<LogEntry>,
}

#[derive(Clone, Copy, PartialEq)]
enum Asked {
    Attributes,
    InlineContents,
    /// The request may change an inode.
    Other,
}

#[derive(Default)]
struct State {
    /// The number of the last change in each rank's log, and of the last that is known to be lost.
    logged: PerRank<u64>,
    lost: PerRank<u64>,
    /// The last request that the running task has deferred, and the last that it has queued.
    last_deferred: Option<LogEntry>,
    last_queued: RequestId,
    dependents: BTreeMap<LogEntry, Dependent>,
    files: BTreeMap<Ino, Changes>,
    /// Inodes whose attributes the client has worked out, and the server has not told it since.
    computed: BTreeSet<Ino>,
    unanswered: BTreeMap<RequestId, Asked>,
    /// The inline contents that have been asked for and have arrived, and have not been read yet.
    unread_contents: usize,
    /// The requests that the client has been refused, or has failed.
    failed: BTreeSet<RequestId>,
    repeats: u64,
    /// Whether a server has taken a grant or a delegation from the client.
    revoked: bool,
    /// The number of the last move that the client has heard of, and the rank that has just told it.
    last_move: u64,
    told_of_move: Option<Rank>,
}

pub struct Recorder {
    world: Rc<World>,
    client: usize,
    state: RefCell<State>,
    recoveries: Cell<u64>,
    /// Raised when a change is logged, a request ends or a recovery begins.
    changed: Signal,
}

impl Recorder {
    pub(super) fn new(world: &Rc<World>, client: usize) -> Self {
        let (state, recoveries, changed) = Default::default();
        Self { world: world.clone(), client, state, recoveries, changed }
    }

    fn sim(&self) -> &Sim {
        &self.world.sim
    }

    /// Makes `op` an operation of this client that began at `start` and ends now.
    pub fn span<Op: Debug>(&self, start: u64, op: Op) -> Span<Op> {
        self.sim().trace(|| format!("client {} since #{start}: {op:?}", self.client));
        Span { client: self.client, start, end: self.sim().moment(), logged: None, op }
    }

    pub(super) fn observe(&self, event: Event<'_>) {
        let mut state = self.state.borrow_mut();
        match event {
            Event::Queued { id, request, .. } if id != RequestId::NONE => {
                use Request::{GetAttrs, Lookup, Prefetch, Walk};
                let asked = match request {
                    GetAttrs { .. } | Lookup { .. } | Walk { .. } | Prefetch { .. } => {
                        Asked::Attributes
                    }
                    Request::ReadInline { .. } => Asked::InlineContents,
                    _may_change => Asked::Other,
                };
                state.unanswered.insert(id, asked);
                state.last_queued = id;
            }
            Event::Repeated { .. } => state.repeats += 1,
            Event::Replied { id, reply, .. }
                if !matches!(reply.outcome, Outcome::Elsewhere { .. }) =>
            {
                if state.unanswered.remove(&id) == Some(Asked::InlineContents) {
                    let spilled = reply.outcome == Outcome::Absent;
                    self.sim().count(if spilled {
                        "reads overtaken by a spill"
                    } else {
                        "inline reads"
                    });
                    state.unread_contents += usize::from(!spilled);
                }
                if let Outcome::Failed { error } = reply.outcome {
                    state.failed.insert(id);
                    state.revoked |= error == Error::Revoked;
                }
                self.changed.raise();
            }
            Event::Failed { id } => {
                self.sim().trace(|| format!("client {} fails {}", self.client, id.0));
                state.unanswered.remove(&id);
                state.failed.insert(id);
                self.changed.raise();
            }
            Event::Notice { notice: Notice::Revoked { .. }, .. }
            | Event::DataReplied { reply: data::Reply::Failed { error: Error::Revoked }, .. } => {
                state.revoked = true
            }
            // No grant moves with its file, and the notice that says so may come second.
            Event::Notice { notice: Notice::Moved { ino, .. }, .. } => {
                state.revoked |= state.files.contains_key(ino)
            }
            Event::InlineRead { .. } => match state.unread_contents {
                0 => self.sim().count("uses of contents read ahead"),
                _ => state.unread_contents -= 1,
            },
            Event::Attached { rank, session, .. } => {
                state.revoked |= session.delegation_revoked;
                if session.transfers > state.last_move {
                    (state.last_move, state.told_of_move) = (session.transfers, Some(rank));
                    self.changed.raise();
                }
            }
            Event::Logged { rank, request } => {
                state.logged[rank] += 1;
                let entry = Some(LogEntry { rank, number: state.logged[rank] });
                self.sim().trace(|| format!("client {} logs {entry:?}: {request:?}", self.client));
                if let Some(&Request::Release { ino, .. }) = request {
                    state.files.entry(ino).and_modify(|changes| changes.release = entry);
                } else if request.is_some() {
                    state.last_deferred = entry;
                }
                self.changed.raise();
            }
            Event::Sent { request: Request::Batch { changes, .. }, .. } => {
                let on_attrs = changes.iter().filter(|it| !matches!(it, Deferred::Fill { .. }));
                state.computed.extend(on_attrs.flat_map(|change| change.inodes()));
            }
            Event::GrantReturned { ino } => {
                let changes = state.files.remove(&ino);
                let unstable = self.world.servers.iod().has_unstable_write(ino, self.client);
                assert!(changes.is_none() || !unstable, "{ino:?} is released, and is not stable");
                if let Some(changes @ Changes { release: Some(entry), .. }) = changes {
                    state
                        .dependents
                        .insert(entry, Dependent::Contents(self.loss(ino, &changes, None)));
                }
            }
            _risks_nothing => {}
        }
    }

    /// The mount has told its programs of a loss.
    pub(super) fn reported(&self, ino: Ino, lost: Lost) {
        let history = &mut self.world.history.borrow_mut();
        match lost {
            Lost::Locks => {
                history.locks.entry(ino).or_default().push(self.span(0, LockOp::Lose(self.client)))
            }
            Lost::Writes(fenced) => {
                assert!(
                    !self.sim().must_lose_nothing(),
                    "a restart alone has lost writes to {ino:?}"
                );
                self.sim().count("reported losses");
                let changes = self.state.borrow_mut().files.remove(&ino);
                history.losses.extend(changes.map(|changes| self.loss(ino, &changes, fenced)));
            }
        }
    }

    fn loss(&self, ino: Ino, changes: &Changes, fenced: Option<Generation>) -> Span<Loss> {
        let mut unsynced = Offsets::default();
        for change in &changes.unsynced {
            unsynced.add(change.offsets.clone());
        }
        self.span(changes.since, Loss { ino, begun: changes.begun, fenced, unsynced })
    }

    /// A call that began at `since` has the write grant, and is about to change `offsets`.
    pub fn changing(&self, ino: Ino, since: u64, offsets: Range<usize>) {
        let new =
            || Changes { since, begun: self.sim().moment(), unsynced: Vec::new(), release: None };
        let files = &mut self.state.borrow_mut().files;
        files.entry(ino).or_insert_with(new).unsynced.push(Unsynced { offsets, ended: u64::MAX });
    }

    /// The call of [`Self::changing`] is over, and has left only these offsets `unsynced`.
    pub fn changed(&self, ino: Ino, unsynced: Range<usize>) {
        let files = &mut self.state.borrow_mut().files;
        let last = files.get_mut(&ino).and_then(|changes| changes.unsynced.last_mut());
        *last.expect("the call still has the grant") =
            Unsynced { offsets: unsynced, ended: self.sim().moment() };
    }

    /// An `fsync` that began at `start` has succeeded.
    pub fn synced(&self, ino: Ino, start: u64) {
        if let Some(changes) = self.state.borrow_mut().files.get_mut(&ino) {
            changes.unsynced.retain(|change| change.ended > start);
        }
    }

    /// Runs `call`, and gives the entry in the log of the change that it has deferred, if it has.
    pub async fn logging<T>(&self, call: impl Future<Output = T>) -> (T, Option<LogEntry>) {
        let (mut call, mut entry) = (pin!(call), None);
        let result = poll_fn(|context| {
            self.state.borrow_mut().last_deferred = None;
            let polled = call.as_mut().poll(context);
            entry = self.state.borrow().last_deferred.or(entry);
            polled
        });
        let result = result.await;
        (result, entry)
    }

    /// Notes what is lost with a change, if that was deferred.
    pub fn add_dependent(&self, logged: Option<LogEntry>, dependent: impl FnOnce() -> Dependent) {
        let dependent = logged.map(|entry| (entry, dependent()));
        self.state.borrow_mut().dependents.extend(dependent);
    }

    /// The number up to which each change is on the stable storage of `rank`, or known to be lost.
    fn settled(&self, rank: Rank) -> u64 {
        self.world.servers.rank(rank).applied(self.client).max(self.state.borrow().lost[rank])
    }

    /// Checks that no change has left the log of `rank` too early, if that still has `unsynced` ones.
    pub(super) fn check_synced(&self, rank: Rank, unsynced: usize) {
        let synced = self.state.borrow().logged[rank] - unsynced as u64;
        assert!(
            synced <= self.settled(rank),
            "change {synced} counts as synced, and is not stored"
        );
    }

    /// Records that the rest of the log of `rank` is lost. If there is any, gives the files that it changed.
    pub(super) fn lose_log(&self, rank: Rank, told: u64) -> Option<BTreeSet<Ino>> {
        let (first, last) = (self.settled(rank) + 1, self.state.borrow().logged[rank]);
        self.sim().add("lost changes", last.checked_sub(first)? + 1);
        let (mut state, mut history) = (self.state.borrow_mut(), self.world.history.borrow_mut());
        state.lost[rank] = last;
        history.lost_logs.push(LostLog { client: self.client, rank, numbers: first..=last, told });
        let entries = LogEntry { rank, number: first }..=LogEntry { rank, number: last };
        let files = state.dependents.extract_if(entries, |_, _| true).map(|(_, lost)| match lost {
            Dependent::Inode(ino) => {
                history.lost_inodes.insert(ino);
                ino
            }
            Dependent::Contents(loss) => {
                let ino = loss.op.ino;
                history.losses.push(Span { end: told, ..loss });
                ino
            }
        });
        Some(files.collect())
    }

    /// Records all that the client has lost with its power.
    pub(super) fn lose_everything(&self) {
        for &rank in &self.world.scenario.ranks {
            self.sim().add("logs of dead clients", self.lose_log(rank, u64::MAX).is_some().into());
        }
        for (&ino, changes) in &self.state.borrow().files {
            let loss = Span { end: u64::MAX, ..self.loss(ino, changes, None) };
            self.world.history.borrow_mut().losses.push(loss);
        }
    }

    pub(super) fn take_computed(&self, ino: Ino) -> bool {
        self.state.borrow_mut().computed.remove(&ino)
    }

    pub(super) fn awaits_a_change(&self) -> bool {
        self.state.borrow().unanswered.values().any(|&asked| asked != Asked::Attributes)
    }

    pub(super) fn recovering(&self) {
        self.recoveries.update(|count| count + 1);
        self.changed.raise();
    }

    pub(super) async fn next_recovery(&self) {
        let seen = self.recoveries.get();
        self.changed.until(|| self.recoveries.get() != seen).await;
    }

    pub(super) async fn next_move(&self) -> Rank {
        self.changed.find(|| self.state.borrow_mut().told_of_move.take()).await
    }

    /// Raised when a change is logged, among other things.
    pub fn signal(&self) -> &Signal {
        &self.changed
    }

    /// The request that the running task has just queued.
    pub fn last_queued(&self) -> RequestId {
        self.state.borrow().last_queued
    }

    pub fn is_unanswered(&self, id: RequestId) -> bool {
        self.state.borrow().unanswered.contains_key(&id)
    }

    /// Waits until the request `id` has ended, and says whether it has succeeded.
    pub async fn succeeds(&self, id: RequestId) -> bool {
        self.changed.until(|| !self.is_unanswered(id)).await;
        !self.state.borrow().failed.contains(&id)
    }

    /// How many requests have been sent again on a later connection.
    pub fn repeats(&self) -> u64 {
        self.state.borrow().repeats
    }

    /// Whether a server has ever taken a grant or a delegation from the client.
    pub fn has_met_revocation(&self) -> bool {
        self.state.borrow().revoked
    }
}
