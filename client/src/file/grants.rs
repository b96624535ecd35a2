//! Grants, and the system calls that are using them.
//!
//! ```text
//! Idle ─ Acquire ─► Asking ─ Granted ─► Held ─ recall ─► Recalled ─ Release ─► Releasing ─► Idle
//! ```
//! A recalled grant admits no new user, and becomes a [`GrantReturn`](crate::GrantReturn) when the last
//! one has left. A user must therefore never wait for another grant, on any file.

use crate::base::shared::Subject;
use crate::coherence::node::Node;
use crate::{file::hold_times::Haste, Cache, Map, Memory};
use kinfs_proto::data::{Mac, Ticket};
use kinfs_proto::meta::{CacheMode, Grant, Request, Written};
use kinfs_proto::{Generation, Ino, Instant};

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Phase {
    #[default]
    Idle,
    Asking,
    Held(Grant),
    Recalled(Grant),
    Releasing(Grant),
}

/// A client's standing with one file's contents.
#[derive(Default)]
pub(crate) struct Tenure {
    phase: Phase,
    /// Whether the server has taken the grant away.
    pub(crate) lost: bool,
    /// A writer has made us release a read grant, and must not be passed by the next reader.
    wants_write: bool,
    /// Whether another client, or a caller here, waits for the grant to be given up.
    pub(crate) awaited: bool,
    haste: Haste,
    users: u32,
    /// Files that are open for writing.
    pub(crate) writers: u32,
    /// That of the file when the grant began, which `write` signs.
    generation: Generation,
    /// None while the file is inline.
    write: Option<Mac>,
}

impl Tenure {
    pub(crate) fn grant(&self) -> Option<Grant> {
        match self.phase {
            Phase::Idle | Phase::Asking => None,
            Phase::Held(grant) | Phase::Recalled(grant) | Phase::Releasing(grant) => Some(grant),
        }
    }

    pub(crate) fn undisputed(&self) -> bool {
        matches!(self.phase, Phase::Held(_))
    }

    pub(crate) fn has_only_its_last_writer(&self) -> bool {
        (self.phase, self.writers, self.users) == (Phase::Held(Grant::Write), 1, 0)
    }

    /// Whether the caller's size and pages may be passing from its own keeping to the server's.
    pub(crate) fn ending(&self) -> bool {
        self.lost || self.phase == Phase::Releasing(Grant::Write)
    }

    /// Whether nobody else can be changing the contents.
    pub(crate) fn protects(&self) -> bool {
        !self.lost && matches!(self.phase, Phase::Held(_) | Phase::Recalled(_))
    }
}

/// What stands between a caller and a grant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AcquireStep {
    /// Nothing. It is a user until [`Cache::end_use`].
    Ready,
    /// Send this `Acquire`, or call [`Cache::cancel_acquire`]. Call [`Cache::use_granted`] after the
    /// reply and before [`Cache::finished`], so that a prompt recall cannot starve the caller.
    Acquire(Grant),
    /// Send `Renew`, and try again.
    Renew,
    /// Try again when another caller's `Acquire` is answered, or the grant has been surrendered.
    Wait,
}

impl<M: Memory> Cache<M> {
    fn tenure(&mut self, ino: Ino) -> Option<&mut Tenure> {
        self.nodes.get_mut(&ino).map(|node| &mut node.tenure)
    }

    /// Asks to use a grant on the pinned file `ino`. A write grant serves for reading too.
    pub fn begin_use(&mut self, ino: Ino, want: Grant, now: Instant) -> AcquireStep {
        let Some(tenure) = self.tenure(ino) else { return AcquireStep::Wait };
        let phase = tenure.phase;
        match phase {
            Phase::Idle => {
                tenure.phase = Phase::Asking;
                let writing = core::mem::take(&mut tenure.wants_write) && tenure.writers > 0;
                AcquireStep::Acquire(if writing { Grant::Write } else { want })
            }
            Phase::Held(Grant::Read) if want == Grant::Write => {
                tenure.wants_write = true;
                self.recall(ino);
                AcquireStep::Wait
            }
            Phase::Held(_) => match self.use_granted(ino, now) {
                true => AcquireStep::Ready,
                false => AcquireStep::Renew,
            },
            Phase::Recalled(Grant::Write) | Phase::Releasing(Grant::Write) => {
                tenure.haste.waited |= want == Grant::Write;
                self.recall(ino);
                AcquireStep::Wait
            }
            _ => AcquireStep::Wait,
        }
    }

    /// Uses the write grant if there is one, and never acquires it. For what must be ordered with
    /// its release, and goes to the server anyway: so the lease does not matter.
    pub fn join_write(&mut self, ino: Ino) -> Option<AcquireStep> {
        let tenure = self.tenure(ino).filter(|tenure| tenure.grant() == Some(Grant::Write))?;
        if !tenure.undisputed() {
            self.recall(ino);
            return Some(AcquireStep::Wait);
        }
        tenure.users = tenure.users.saturating_add(1);
        Some(AcquireStep::Ready)
    }

    /// Becomes a user of a grant that nobody is known to want, whatever the lease. It is for private
    /// mappings, which are promised nothing while the server is out of reach.
    pub fn use_unleased(&mut self, ino: Ino) -> bool {
        let tenure = self.tenure(ino).filter(|tenure| tenure.undisputed());
        tenure.map(|tenure| tenure.users = tenure.users.saturating_add(1)).is_some()
    }

    /// Becomes a user of the grant that a reply has just brought, unless it has lapsed already.
    pub fn use_granted(&mut self, ino: Ino, now: Instant) -> bool {
        let leased = self.shared.leased(self.rank_of(ino), now);
        let tenure = self.tenure(ino).filter(|tenure| leased && tenure.protects());
        tenure.map(|tenure| tenure.users = tenure.users.saturating_add(1)).is_some()
    }

    /// Stops using a grant. With `brief`, that of a write-shared file is released at once, or
    /// when its stint ends.
    pub fn end_use(&mut self, ino: Ino, brief: bool) {
        // Whatever the call was: users that overlap could keep a recall unheeded for ever.
        self.stints.call_ended(ino);
        self.leave_grant(ino, brief);
    }

    /// The same for any user, even the reply that brought the grant, which is no call.
    pub(crate) fn leave_grant(&mut self, ino: Ino, brief: bool) {
        let Some(node) = self.nodes.get_mut(&ino) else { return };
        let tenure = &mut node.tenure;
        tenure.users = tenure.users.saturating_sub(1);
        if tenure.users == 0 {
            self.stints.call_ended(ino);
        }
        if let (Phase::Recalled(_), 0) = (tenure.phase, tenure.users) {
            self.add_surrender(ino);
        } else if brief && node.cache_mode == CacheMode::Shared {
            self.give_way(ino);
        }
        self.release_if_closed(ino);
    }

    /// The `Acquire` that [`Self::begin_use`] asked for has failed, or was never sent.
    pub fn cancel_acquire(&mut self, ino: Ino) {
        if let Some(tenure) = self.tenure(ino).filter(|tenure| tenure.phase == Phase::Asking) {
            tenure.phase = Phase::Idle;
        }
    }

    /// Whether this client has the write grant.
    pub fn has_write_grant(&self, ino: Ino) -> bool {
        self.nodes.get(&ino).is_some_and(|node| node.tenure.grant() == Some(Grant::Write))
    }

    /// Whether the server has taken away a grant that this client has yet to give up.
    pub fn has_lost_grant(&self, ino: Ino) -> bool {
        self.nodes.get(&ino).is_some_and(|node| node.tenure.lost)
    }

    /// The ticket of the write grant. For an inline file there is none until `Spill`.
    pub fn write_ticket(&self, ino: Ino) -> Option<Ticket> {
        let Node { tenure, attrs, .. } =
            self.nodes.get(&ino).filter(|_| self.has_write_grant(ino))?;
        let stored = attrs.has_objects();
        Some(Ticket { ino, generation: tenure.generation, mac: tenure.write?, stored })
    }

    pub(crate) fn learn_ticket(&mut self, ino: Ino, write: Mac) {
        self.tenure(ino).into_iter().for_each(|tenure| tenure.write = Some(write));
    }

    /// The file has been opened for writing. A write grant is kept only while it is.
    pub fn opened_for_writing(&mut self, ino: Ino) {
        if let Some(tenure) = self.tenure(ino) {
            tenure.writers = tenure.writers.saturating_add(1);
        }
    }

    /// Undoes [`Self::opened_for_writing`].
    pub fn closed_for_writing(&mut self, ino: Ino) {
        if let Some(tenure) = self.tenure(ino) {
            tenure.writers = tenure.writers.saturating_sub(1);
            self.release_if_closed(ino);
        }
    }

    /// Leaves the grant as a surrender has it once its `Release` has been made.
    pub(crate) fn released_at_close(&mut self, ino: Ino) {
        if let Some(tenure) = self.tenure(ino) {
            (tenure.phase, tenure.writers) = (Phase::Releasing(Grant::Write), 0);
            self.stints.remove(ino);
            self.shared.spoil(Subject::Grant(ino));
            self.shared.spoil(Subject::Status(ino));
            self.pin(ino);
        }
    }

    fn release_if_closed(&mut self, ino: Ino) {
        let idle = |t: &mut Tenure| t.grant() == Some(Grant::Write) && t.writers + t.users == 0;
        if self.tenure(ino).is_some_and(idle) {
            self.give_up(ino);
        }
    }

    /// Starts a grant, with the reply that brought it as its first user.
    pub(crate) fn granted(&mut self, ino: Ino, grant: Grant, write: Mac) -> bool {
        let node = self.nodes.get_mut(&ino).filter(|node| node.tenure.grant().is_none());
        let Some(Node { tenure, settled, attrs, fetched, paged, cache_mode, .. }) = node else {
            return false;
        };
        (tenure.phase, tenure.users) = (Phase::Held(grant), 1);
        (tenure.generation, tenure.write) = (settled.generation, (!attrs.inline).then_some(write));
        if grant == Grant::Write {
            (*fetched, paged.0) = (settled.generation, settled.generation);
            if tenure.haste.granted() && *cache_mode == CacheMode::Shared {
                self.stints.begin(ino);
            }
        }
        true
    }

    /// The server has accepted `request`. If that was a repeat, another client may be the writer by
    /// now and the reply not exact; the view must still not go back to before our own writes.
    pub(crate) fn published(&mut self, request: &Request<'_>) {
        let (Request::Publish { ino, written }
        | Request::Truncate { ino, written }
        | Request::Release { ino, written: Some(written), .. }) = *request
        else {
            return;
        };
        let Some(Node { tenure, settled, .. }) = self.nodes.get_mut(&ino) else { return };
        if settled.generation == tenure.generation {
            let Written { size, allocated, mtime, .. } = written;
            (settled.size, settled.allocated, settled.mtime) = (size, allocated, mtime);
        }
    }

    /// Gives the grant up as soon as it has no users, ahead of those that nobody waits for.
    pub fn recall(&mut self, ino: Ino) {
        let Some(tenure) = self.tenure(ino).filter(|tenure| tenure.grant().is_some()) else {
            return;
        };
        if !core::mem::replace(&mut tenure.awaited, true) {
            self.promote_surrender(ino);
        }
        self.give_up(ino);
    }

    fn give_up(&mut self, ino: Ino) {
        self.stints.remove(ino);
        let Some(tenure) = self.tenure(ino) else { return };
        let Phase::Held(grant) = tenure.phase else { return };
        tenure.phase = Phase::Recalled(grant);
        if tenure.users == 0 {
            self.add_surrender(ino);
        }
        self.shared.spoil(Subject::Grant(ino));
    }

    /// Has a `Release` sent for the read grant that went with an earlier copy of this inode. It may
    /// have been taken away since, so it protects nothing.
    pub(crate) fn release_dropped_grant(&mut self, ino: Ino) {
        if let Some(tenure) = self.tenure(ino) {
            (tenure.phase, tenure.awaited) = (Phase::Releasing(Grant::Read), true);
            self.add_surrender(ino);
        }
    }

    pub(crate) fn revoke(&mut self, ino: Ino) {
        if let Some(tenure) = self.tenure(ino).filter(|tenure| tenure.grant().is_some()) {
            tenure.lost = true;
            self.shared.spoil(Subject::Status(ino));
            self.recall(ino);
        }
    }

    pub(crate) fn releasing(&mut self, ino: Ino) {
        let Some(tenure) = self.tenure(ino) else { return };
        if let Phase::Recalled(grant) = tenure.phase {
            tenure.phase = Phase::Releasing(grant);
            self.shared.spoil(Subject::Status(ino));
        }
    }

    /// Ends a [`GrantReturn`](crate::GrantReturn). A write grant's `Release` must have been answered;
    /// a read grant's need only have been sent.
    pub fn grant_returned(&mut self, ino: Ino) {
        self.end_surrender(ino);
        self.spend(ino, u64::MAX);
        if let Some(tenure) = self.tenure(ino) {
            (tenure.phase, tenure.lost, tenure.awaited) = (Phase::Idle, false, false);
            let open = tenure.writers > 0;
            self.shared.spoil(Subject::Status(ino));
            if open {
                self.consider_following(ino);
            }
            self.unpin(ino);
        }
    }
}
