//! The state of the grant on one file, and the system calls that are using it.
//!
//! ```text
//! Idle ─ Acquire ─► Asking ─ Granted ─► Held ─ recall ─► Recalled ─ Release ─► Releasing ─► Idle
//! ```
//! A recalled grant admits no new user, and is returned when the last one has left. A user must
//! therefore never wait for another grant, on any file.

use kinfs_proto::{data::Mac, meta::Grant, Generation, Rank};

/// A writer gets a minimum hold time once it has waited for this many grants in a row. With one, a
/// header and a body that are written one after the other would keep other hosts waiting.
const CONTENDED_GRANTS: u8 = 2;

/// What a caller must do next to use a grant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AcquireStep {
    /// Nothing: the caller is a user until [`Cache::end_use`](crate::Cache::end_use).
    Ready,
    /// Send this `Acquire`, or [cancel](crate::Inodes::cancel_acquire) it. Call
    /// [`use_granted`](crate::Inodes::use_granted) after the reply and before
    /// [`finished`](crate::Cache::finished), so that a prompt recall cannot starve the caller.
    Acquire(Grant),
    /// Send `Renew`, and try again.
    Renew,
    /// Try again when another caller's `Acquire` is answered, or the grant has been returned.
    Wait,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Phase {
    #[default]
    Idle,
    Asking,
    Held(Grant),
    Recalled(Grant),
    Releasing(Grant),
}

#[derive(Default)]
pub(crate) struct GrantState {
    phase: Phase,
    /// Whether the server has taken the grant away.
    lost: bool,
    /// A writer has made us release a read grant, and must not be passed by the next reader.
    wants_write: bool,
    /// Whether a writer has found the last write grant still being returned.
    writer_waited: bool,
    /// For how many write grants in a row a writer has had to wait.
    contention: u8,
    users: u32,
    /// How many files are open for writing.
    writers: u32,
    /// The file's generation when the grant began, which `write` signs.
    pub(super) generation: Generation,
    /// None while the file is inline.
    pub(super) write: Option<Mac>,
    /// Whether another client, or a caller here, waits for the grant to be returned.
    pub(crate) awaited: bool,
    /// The rank in whose queue of unawaited returns the grant is.
    pub(crate) unawaited_at: Option<Rank>,
    /// Whether the grant is within its minimum hold time.
    pub(crate) in_hold_time: bool,
}

impl GrantState {
    /// The grant that the server may think this client has.
    pub(crate) fn kind(&self) -> Option<Grant> {
        match self.phase {
            Phase::Idle | Phase::Asking => None,
            Phase::Held(grant) | Phase::Recalled(grant) | Phase::Releasing(grant) => Some(grant),
        }
    }

    pub(crate) fn is_write(&self) -> bool {
        self.kind() == Some(Grant::Write)
    }

    /// Whether there is a grant that has not been recalled.
    pub(crate) fn is_held(&self) -> bool {
        matches!(self.phase, Phase::Held(_))
    }

    pub(crate) fn is_lost(&self) -> bool {
        self.lost
    }

    pub(crate) fn has_users(&self) -> bool {
        self.users > 0
    }

    pub(crate) fn has_writers(&self) -> bool {
        self.writers > 0
    }

    pub(crate) fn has_only_its_last_writer(&self) -> bool {
        self.phase == Phase::Held(Grant::Write) && self.writers == 1 && self.users == 0
    }

    /// Whether the caller's size and pages may be passing from its own keeping to the server's.
    pub(super) fn is_ending(&self) -> bool {
        self.lost || self.phase == Phase::Releasing(Grant::Write)
    }

    /// Whether nobody else can be changing the contents.
    pub(super) fn protects(&self) -> bool {
        !self.lost && matches!(self.phase, Phase::Held(_) | Phase::Recalled(_))
    }

    /// Asks to use a grant. If the answer is to wait, the present grant has to be recalled.
    pub(crate) fn begin_use(&mut self, want: Grant, leased: bool) -> AcquireStep {
        match self.phase {
            Phase::Idle => {
                self.phase = Phase::Asking;
                let writing = core::mem::take(&mut self.wants_write) && self.has_writers();
                return AcquireStep::Acquire(if writing { Grant::Write } else { want });
            }
            Phase::Held(Grant::Read) if want == Grant::Write => self.wants_write = true,
            Phase::Held(_) => {
                let admitted = self.add_user_if(leased && !self.lost);
                return if admitted { AcquireStep::Ready } else { AcquireStep::Renew };
            }
            Phase::Recalled(grant) | Phase::Releasing(grant) => {
                self.writer_waited |= grant == Grant::Write && want == Grant::Write;
            }
            Phase::Asking => {}
        }
        AcquireStep::Wait
    }

    /// Counts a user if it is `admitted`, and returns that.
    pub(crate) fn add_user_if(&mut self, admitted: bool) -> bool {
        self.users = self.users.saturating_add(admitted.into());
        admitted
    }

    /// Counts one user less, and says whether the grant is now to be returned.
    pub(crate) fn remove_user(&mut self) -> bool {
        self.users = self.users.saturating_sub(1);
        self.users == 0 && matches!(self.phase, Phase::Recalled(_) | Phase::Releasing(_))
    }

    pub(crate) fn count_writers(&mut self, step: i32) {
        self.writers = self.writers.saturating_add_signed(step);
    }

    pub(crate) fn cancel_acquire(&mut self) {
        if self.phase == Phase::Asking {
            self.phase = Phase::Idle;
        }
    }

    /// Starts a grant, with the reply that brought it as its first user.
    pub(super) fn start(&mut self, grant: Grant, generation: Generation, write: Option<Mac>) {
        (self.phase, self.users) = (Phase::Held(grant), 1);
        (self.generation, self.write) = (generation, write);
        if grant == Grant::Write {
            let waited = core::mem::take(&mut self.writer_waited);
            self.contention = if waited { self.contention.saturating_add(1) } else { 0 };
        }
    }

    /// Whether this is a write grant for a program that writes without pause.
    pub(crate) fn is_contended(&self) -> bool {
        self.is_write() && self.contention >= CONTENDED_GRANTS
    }

    /// Takes in the signature for writing a file that has stopped being inline.
    pub(crate) fn set_ticket(&mut self, write: Mac) {
        self.write = Some(write);
    }

    /// Admits no more users. False if the grant admitted none before.
    pub(crate) fn recall(&mut self) -> bool {
        let Phase::Held(grant) = self.phase else { return false };
        self.phase = Phase::Recalled(grant);
        true
    }

    pub(crate) fn revoke(&mut self) {
        self.lost = true;
    }

    /// The `Release` of a recalled grant is leaving. False if there is no such grant.
    pub(super) fn release(&mut self) -> bool {
        let Phase::Recalled(grant) = self.phase else { return false };
        self.phase = Phase::Releasing(grant);
        true
    }

    /// Skips to the last phase of `grant`, in which it protects nothing.
    pub(crate) fn skip_to_release(&mut self, grant: Grant) {
        self.phase = Phase::Releasing(grant);
    }

    pub(crate) fn returned(&mut self) {
        (self.phase, self.lost, self.awaited) = (Phase::Idle, false, false);
    }
}
