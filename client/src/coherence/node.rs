//! What is known of one inode.

use crate::{file::grants::Tenure, file::promise::Charge, work::Pending};
use kinfs_proto::meta::{CacheMode, Grant, HeldName, Rights};
use kinfs_proto::{data::Mac, Attrs, Generation, Ino, Instant, Rank, Time};

/// The part of an inode's status that is reliable only while nobody else has the write grant, as
/// of the last time at which that was so.
#[derive(Clone, Copy)]
pub(crate) struct Settled {
    /// Zero if there has been no such time.
    pub(crate) generation: Generation,
    /// The generation since which only this client has changed the contents.
    pub(crate) data_version: Generation,
    pub(crate) size: u64,
    pub(crate) allocated: u64,
    pub(crate) mtime: Time,
}

impl Settled {
    fn new(attrs: &Attrs, generation: Generation, data_version: Generation) -> Self {
        let Attrs { size, allocated, mtime, .. } = *attrs;
        Self { generation, data_version, size, allocated, mtime }
    }
}

pub(crate) struct Node {
    pub(crate) attrs: Attrs,
    pub(crate) rank: Rank,
    pub(crate) settled: Settled,
    pub(crate) rights: Rights,
    /// The rights for whose lack it is being [followed](crate::Cache::follow).
    pub(crate) followed: Rights,
    pub(crate) cache_mode: CacheMode,
    pub(crate) read: Mac,
    /// A later access time than the server's, from a read here.
    pub(crate) read_at: Option<Time>,
    /// The kernel's inode, unfinished requests and queued work. At zero the node is given back.
    pub(crate) pins: u32,
    /// Our unanswered requests that change its status or its names.
    pub(crate) changing: u16,
    /// Those of them that also change who may access it.
    pub(crate) changing_access: u16,
    pub(crate) tenure: Tenure,
    pub(crate) charge: Charge,
    /// Our unanswered requests that raise its version and take no right away.
    pub(crate) asking: u16,
    /// Those of them that move or cut its contents, which a logged write must not pass.
    pub(crate) moving: u16,
    /// The changes to it that are in the log.
    pub(crate) logged: u16,
    /// Whether any of those has been lost, and no caller has heard of that.
    pub(crate) lost: bool,
    /// The term in which it was last owned.
    pub(crate) owned: Option<u32>,
    /// The name under which it was last found.
    pub(crate) home: HeldName,
    /// Its place among the spare inodes, or zero.
    pub(crate) spare: u64,
    /// The generation of the inline contents that this host has had.
    pub(crate) fetched: Generation,
    /// The generation that this host last fetched pages of or wrote, and when it fetched them.
    pub(crate) paged: (Generation, Instant),
    /// How many of a directory's listed names are known to have changed since.
    pub(crate) gaps: u32,
    /// Whether a lock has been set through this mount.
    pub(crate) locks: bool,
    /// Whether they have been taken away, and their owners not told yet.
    pub(crate) locks_lost: bool,
    /// Rises when those who wait for a lock should ask again.
    pub(crate) lock_events: u32,
    pub(crate) pending: Pending,
    /// Whether it is queued to be unmapped.
    pub(crate) unmapping: bool,
    /// Its successor in each queue of work. Linked through here, so that queueing cannot fail.
    pub(crate) next: [Option<Ino>; 3],
    /// While its grant is queued to be given up and nobody awaits that: the queue's rank, and its
    /// predecessor there, or itself if it is the first.
    pub(crate) unawaited: Option<(Rank, Ino)>,
}

impl Node {
    pub(crate) fn new(attrs: Attrs, rank: Rank, read: Mac) -> Self {
        Self {
            attrs,
            rank,
            settled: Settled::new(&attrs, Generation(0), Generation(0)),
            rights: Rights::NONE,
            followed: Rights::NONE,
            cache_mode: CacheMode::Notify,
            read,
            read_at: None,
            pins: 0,
            changing: 0,
            changing_access: 0,
            tenure: Tenure::default(),
            charge: Charge::default(),
            asking: 0,
            moving: 0,
            logged: 0,
            lost: false,
            owned: None,
            home: HeldName::default(),
            spare: 0,
            fetched: Generation(0),
            paged: (Generation(0), Instant(0)),
            gaps: 0,
            locks: false,
            locks_lost: false,
            lock_events: 0,
            pending: Pending::default(),
            unmapping: false,
            next: [None; 3],
            unawaited: None,
        }
    }

    /// Adopts the size and generation of `attrs`. With `own_grant`, the generation has just been
    /// raised for us, so pages of the one before it are still good.
    pub(crate) fn settle(&mut self, own_grant: bool) {
        let (old, new) = (self.settled, self.attrs.generation);
        let ours = own_grant && old.generation.0 != 0 && old.generation.0 == new.0.wrapping_sub(1);
        let data_version = if new == old.generation || ours { old.data_version } else { new };
        self.settled = Settled::new(&self.attrs, new, data_version);
    }

    /// Adds `rights`, less those that a change of ours is about to end without a notice.
    pub(crate) fn gain(&mut self, rights: Rights) {
        let mut rights = rights.without(Rights::LISTING);
        if self.changing > 0 {
            rights = rights.without(Rights::STATUS);
        }
        if self.changing_access > 0 {
            rights = rights.without(Rights::ACCESS);
        }
        self.rights = self.rights | rights;
    }

    /// Whether a reply may be from before a change of ours, and so must teach no name in it.
    pub(crate) fn is_changing(&self) -> bool {
        self.changing > 0 || self.logged > 0
    }

    /// Whether a write may go into the log.
    pub(crate) fn may_fill(&self) -> bool {
        let granted = self.tenure.grant() == Some(Grant::Write) && !self.tenure.lost;
        granted && self.attrs.inline && self.moving == 0
    }

    pub(crate) fn is_worth_fetching(&self) -> bool {
        self.attrs.inline
            && self.attrs.allocated > 0
            && self.fetched != self.settled.generation
            && self.tenure.grant().is_none()
    }

    /// Records that this host has the present contents. False if it had them before.
    pub(crate) fn note_fetched(&mut self) -> bool {
        core::mem::replace(&mut self.fetched, self.settled.generation) != self.settled.generation
    }
}
