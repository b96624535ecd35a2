//! What is known of one inode.

use super::{grant::GrantState, queue::Neighbours, Need, Snapshot};
use crate::base::{Memory, Shared, Subject, Token};
use kinfs_proto::data::{Mac, Ticket};
use kinfs_proto::meta::{Accessed, CacheMode, Changes, Deferred, Grant, HeldName, Rights, Written};
use kinfs_proto::{Attrs, Flags, Generation, Ino, Instant, Kind, Rank, Time, Version};

/// The part of an inode's status that is reliable only while nobody else has the write grant, as
/// of the last time at which that was so.
#[derive(Clone, Copy)]
pub(crate) struct Settled {
    /// Zero if there has been no such time.
    pub(crate) generation: Generation,
    /// The generation since which only this client has changed the contents.
    pub(crate) data_version: Generation,
    pub(crate) size: u64,
    allocated: u64,
    mtime: Time,
}

impl Settled {
    fn new(attrs: &Attrs, generation: Generation, data_version: Generation) -> Self {
        let Attrs { size, allocated, mtime, .. } = *attrs;
        Self { generation, data_version, size, allocated, mtime }
    }
}

/// How many of this client's changes to an inode the server has yet to confirm.
#[derive(Default)]
struct Unconfirmed {
    /// Requests that change the inode's status or its names.
    changing: u16,
    /// Requests among `changing` that also change who may access the inode.
    changing_access: u16,
    /// Requests that raise the version and take no right away.
    asking: u16,
    /// Requests among `asking` that move or cut the contents, which a logged write must not pass.
    moving: u16,
    /// Changes in the log.
    logged: u16,
}

/// The file locks on an inode.
#[derive(Default)]
pub(crate) struct Locks {
    /// Whether a lock has been set through this mount.
    pub(crate) set: bool,
    /// Whether the locks have been taken away, and their owners not told yet.
    pub(super) lost: bool,
    /// Rises when callers that wait for a lock should ask again.
    pub(super) events: u32,
}

/// One cached inode. The fields that are not private are each kept by the part that they name, and lie
/// here to save that part a table of its own.
pub(crate) struct Node {
    attrs: Attrs,
    settled: Settled,
    rights: Rights,
    /// The rights for whose lack the inode is being [followed](crate::Cache::follow).
    followed: Rights,
    cache_mode: CacheMode,
    read: Mac,
    /// A later access time than the server's, from a read here.
    read_at: Option<Time>,
    /// The kernel's inode, unfinished requests and queued work. At zero the inode is given back.
    pins: u32,
    unconfirmed: Unconfirmed,
    /// The term in which the inode was last delegated to this client.
    delegated: Option<u32>,
    pub(crate) grant: GrantState,
    pub(crate) locks: Locks,
    /// For `Inodes`: the rank that has the inode.
    pub(super) rank: Rank,
    /// For `Inodes`: whether a logged change has been lost, and no caller has heard of that.
    pub(crate) lost: bool,
    /// For `Queue`: the inode's place in each lane.
    pub(super) neighbours: [Neighbours; 3],
    /// For `Names`: whether any name or listing of this directory may be cached.
    pub(super) has_names: bool,
    /// For `Names`: how many of this directory's listed names are known to have changed since.
    pub(super) gaps: u32,
    /// For `Prefetch` and `Losses`: the name under which the inode was last found.
    pub(crate) home: HeldName,
    /// For `Prefetch`: the generation of the inline contents that this host has had.
    pub(crate) fetched: Generation,
    /// For `Spare`: the inode's place among the spare ones, or zero.
    pub(crate) spare: u64,
    /// For `Peers`: the generation that this host last fetched pages of or wrote, and when it fetched.
    pub(crate) paged: Generation,
    pub(crate) paged_at: Instant,
    /// For `WorkItems`: a bit for each kind of item that is queued, and whether an unmapping is.
    pub(crate) pending: u8,
    pub(crate) unmapping: bool,
}

impl Node {
    /// An inode with one pin and no rights.
    pub(crate) fn new(attrs: Attrs, rank: Rank, read: Mac) -> Self {
        Self {
            attrs,
            settled: Settled::new(&attrs, Generation(0), Generation(0)),
            rights: Rights::NONE,
            followed: Rights::NONE,
            cache_mode: CacheMode::Notify,
            read,
            read_at: None,
            pins: 1,
            unconfirmed: Unconfirmed::default(),
            delegated: None,
            grant: GrantState::default(),
            locks: Locks::default(),
            rank,
            lost: false,
            neighbours: Default::default(),
            has_names: false,
            gaps: 0,
            home: HeldName::default(),
            fetched: Generation(0),
            spare: 0,
            paged: Generation(0),
            paged_at: Instant(0),
            pending: 0,
            unmapping: false,
        }
    }

    pub(crate) fn ino(&self) -> Ino {
        self.attrs.ino
    }

    pub(crate) fn rank(&self) -> Rank {
        self.rank
    }

    pub(crate) fn attrs(&self) -> &Attrs {
        &self.attrs
    }

    pub(crate) fn settled(&self) -> &Settled {
        &self.settled
    }

    pub(crate) fn is_write_shared(&self) -> bool {
        self.cache_mode == CacheMode::Shared
    }

    pub(crate) fn pin(&mut self) {
        self.pins = self.pins.saturating_add(1);
    }

    /// Takes a pin away, and says whether the inode is now to be forgotten.
    pub(crate) fn unpin(&mut self) -> bool {
        self.pins = self.pins.saturating_sub(1);
        self.pins == 0
    }

    /// Whether the server has promised to tell before what `need` relies on changes.
    pub(super) fn is_promised(&self, need: Need) -> bool {
        match need {
            Need::Access => self.rights.contains(Rights::ACCESS),
            Need::Status | Need::Contents if self.grant.is_ending() => false,
            Need::Status => self.rights.contains(Rights::STATUS),
            Need::Contents => self.rights.contains(Rights::STATUS) || self.grant.protects(),
        }
    }

    pub(crate) fn snapshot(&self, shared: &Shared<impl Memory>) -> Snapshot {
        let Settled { generation, data_version, size, allocated, mtime } = self.settled;
        let (ino, atime) = (self.ino(), self.read_at.unwrap_or(self.attrs.atime));
        let token =
            |subject, trusted| if trusted { shared.token(subject, self.rank) } else { Token::NONE };
        Snapshot {
            attrs: Attrs { generation, size, allocated, mtime, atime, ..self.attrs },
            data_version,
            rank: self.rank,
            later_size: (self.attrs.generation != generation).then_some(self.attrs.size),
            cache_mode: self.cache_mode,
            direct: self.is_write_shared() && !self.grant.in_hold_time,
            ticket: self.ticket(Generation(0), self.read),
            access: token(Subject::Access(ino), self.is_promised(Need::Access)),
            status: token(Subject::Status(ino), self.is_promised(Need::Status)),
            contents: token(Subject::Status(ino), self.is_promised(Need::Contents)),
            grant: token(Subject::Grant(ino), self.grant.is_held() && !self.locks.lost),
        }
    }

    pub(super) fn ticket(&self, generation: Generation, mac: Mac) -> Ticket {
        Ticket { ino: self.ino(), generation, mac, stored: self.attrs.has_objects() }
    }

    /// Replaces the attributes. Gives an access time that has to be reported again, since the server
    /// ignores one that comes with an old version.
    pub(crate) fn adopt(&mut self, attrs: Attrs, shared: &Shared<impl Memory>) -> Option<Accessed> {
        let old = core::mem::replace(&mut self.attrs, attrs);
        self.read_at.take_if(|_| old.atime != attrs.atime);
        if old.version == attrs.version {
            return None;
        }
        shared.invalidate(Subject::Status(attrs.ino));
        self.read_at.map(|atime| self.accessed(atime))
    }

    /// Records a read here, and gives what the server is to be told.
    pub(crate) fn accessed(&mut self, atime: Time) -> Accessed {
        self.read_at = Some(atime);
        Accessed { ino: self.ino(), version: self.attrs.version, atime }
    }

    /// This client is making `changes`. An access time among them replaces that of the last read.
    pub(crate) fn setting(&mut self, changes: Changes) {
        self.read_at.take_if(|_| changes.atime.is_some());
    }

    pub(crate) fn set_read_ticket(&mut self, read: Mac) {
        self.read = read;
    }

    pub(crate) fn mark_unlinked(&mut self) {
        self.attrs.nlink = 0;
    }

    /// Adopts the size and generation of the attributes. With `own_grant`, the generation has just
    /// been raised for us, so pages of the one before it are still good.
    pub(crate) fn settle(&mut self, own_grant: bool) {
        let (old, new) = (self.settled, self.attrs.generation);
        let ours = own_grant && old.generation.0 != 0 && old.generation.0 == new.0.wrapping_sub(1);
        let data_version = if new == old.generation || ours { old.data_version } else { new };
        self.settled = Settled::new(&self.attrs, new, data_version);
    }

    /// The server has accepted what was `written`. If that was a repeat, another client may be the
    /// writer by now and the reply not exact; a snapshot must still not go back to before our writes.
    pub(crate) fn published(&mut self, Written { size, allocated, mtime, .. }: Written) {
        if self.settled.generation == self.grant.generation {
            self.settled = Settled { size, allocated, mtime, ..self.settled };
        }
    }

    /// Adds `rights`, less those that a change of ours is about to end without a notice.
    pub(crate) fn gain(&mut self, rights: Rights, cache_mode: CacheMode) {
        let mut rights = rights.without(Rights::LISTING);
        if self.unconfirmed.changing > 0 {
            rights = rights.without(Rights::STATUS);
        }
        if self.unconfirmed.changing_access > 0 {
            rights = rights.without(Rights::ACCESS);
        }
        (self.rights, self.cache_mode) = (self.rights | rights, cache_mode);
    }

    pub(crate) fn lose(&mut self, rights: Rights, shared: &Shared<impl Memory>) {
        self.invalidate(self.rights & rights, shared);
        self.rights = self.rights.without(rights);
    }

    /// Invalidates the tokens that stand for `rights`.
    pub(crate) fn invalidate(&self, rights: Rights, shared: &Shared<impl Memory>) {
        if rights.contains(Rights::ACCESS) {
            shared.invalidate(Subject::Access(self.ino()));
        }
        if rights.contains(Rights::STATUS) {
            shared.invalidate(Subject::Status(self.ino()));
        }
    }

    /// Drops all that the inode's rank has promised over its present connection.
    pub(crate) fn distrust(&mut self, shared: &Shared<impl Memory>) {
        self.lose(Rights::ALL, shared);
        shared.invalidate(Subject::Grant(self.ino()));
        self.delegated = None;
        self.wake_lock_waiters();
    }

    /// Starts a grant. False if there is one already.
    pub(crate) fn granted(&mut self, grant: Grant, write: Mac) -> bool {
        if self.grant.kind().is_some() {
            return false;
        }
        let generation = self.settled.generation;
        self.grant.start(grant, generation, (!self.attrs.inline).then_some(write));
        if grant == Grant::Write {
            (self.fetched, self.paged) = (generation, generation);
        }
        true
    }

    /// A `Release` is being sent or logged.
    pub(crate) fn releasing(&mut self, shared: &Shared<impl Memory>) {
        if self.grant.release() {
            self.invalidate(Rights::STATUS, shared);
        }
    }

    pub(crate) fn wake_lock_waiters(&mut self) {
        self.locks.events = self.locks.events.wrapping_add(1);
    }

    /// The server has taken the locks away. No write may go on without hearing of that.
    pub(crate) fn lose_locks(&mut self, shared: &Shared<impl Memory>) {
        (self.locks.set, self.locks.lost) = (false, true);
        shared.invalidate(Subject::Grant(self.ino()));
    }

    /// Counts an unanswered request that ends `rights`.
    pub(crate) fn count_change(&mut self, rights: Rights, step: i16) {
        let Unconfirmed { changing, changing_access, .. } = &mut self.unconfirmed;
        *changing = changing.saturating_add_signed(step);
        if rights.contains(Rights::ACCESS) {
            *changing_access = changing_access.saturating_add_signed(step);
        }
    }

    /// Counts an unanswered request that raises the version, and perhaps `moves` or cuts the contents.
    pub(crate) fn count_raise(&mut self, moves: bool, step: i16) {
        let Unconfirmed { asking, moving, .. } = &mut self.unconfirmed;
        *asking = asking.saturating_add_signed(step);
        *moving = moving.saturating_add_signed(if moves { step } else { 0 });
    }

    /// Counts a `change` in the log.
    pub(crate) fn count_logged(&mut self, change: &Deferred<'_>, step: i16) {
        // Contents are no attribute, and replies must go on telling of a file that is not delegated.
        if !matches!(change, Deferred::Fill { .. }) {
            self.unconfirmed.logged = self.unconfirmed.logged.saturating_add_signed(step);
        }
    }

    /// A logged change has been refused. The server may reach its version by other changes.
    pub(crate) fn lose_change(&mut self) {
        (self.attrs.version, self.lost) = (Version(0), true);
    }

    pub(crate) fn has_logged_changes(&self) -> bool {
        self.unconfirmed.logged > 0
    }

    /// Whether a reply may be from before a change of ours, and so must teach no name in this directory.
    pub(crate) fn is_changing(&self) -> bool {
        self.unconfirmed.changing > 0 || self.has_logged_changes()
    }

    pub(crate) fn delegate(&mut self, term: u32) {
        self.delegated = Some(term);
    }

    pub(crate) fn is_delegated_in(&self, term: u32) -> bool {
        self.delegated == Some(term)
    }

    /// Whether the inode is as the server will have it when a change that is logged now arrives.
    pub(crate) fn may_change(&self) -> bool {
        self.rights.contains(Rights::ACCESS | Rights::STATUS)
            && self.attrs.flags == Flags::NONE
            && self.unconfirmed.changing == 0
            && self.unconfirmed.asking == 0
            && !self.grant.is_lost()
    }

    /// Whether a write may go into the log.
    pub(crate) fn may_fill(&self) -> bool {
        let granted = self.grant.is_write() && !self.grant.is_lost();
        granted && self.attrs.inline && self.unconfirmed.moving == 0
    }

    /// The rights to follow the inode for, unless it has them or is followed for them already.
    pub(crate) fn unfollowed_rights(&self, size: bool) -> Option<Rights> {
        let wanted = Rights::ACCESS | if size { Rights::STATUS } else { Rights::NONE };
        (!self.rights.contains(wanted) && !self.followed.contains(wanted)).then_some(wanted)
    }

    /// Whether the inode would have to be followed if it were open.
    pub(crate) fn may_need_following(&self) -> bool {
        self.spare == 0 && self.unfollowed_rights(self.attrs.kind == Kind::File).is_some()
    }

    pub(crate) fn followed(&self) -> Rights {
        self.followed
    }

    pub(crate) fn set_followed(&mut self, rights: Rights) {
        self.followed = rights;
    }
}
