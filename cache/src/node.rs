//! What is known of one inode.

use crate::{chores::Pending, grants::Tenure};
use kinfs_proto::meta::{Regime, Rights};
use kinfs_proto::{data::Mac, Attrs, Generation, Ino, NameHash, Time};

/// The part of an inode's status that is reliable only while nobody else has the write grant, as
/// of the last time at which that was so.
#[derive(Clone, Copy)]
pub(crate) struct Settled {
    /// Zero if there has been no such time.
    pub(crate) generation: Generation,
    /// The generation since which only this client has changed the contents.
    pub(crate) lineage: Generation,
    pub(crate) size: u64,
    pub(crate) allocated: u64,
    pub(crate) mtime: Time,
}

impl Settled {
    fn new(attrs: &Attrs, generation: Generation, lineage: Generation) -> Self {
        let Attrs { size, allocated, mtime, .. } = *attrs;
        Self { generation, lineage, size, allocated, mtime }
    }
}

pub(crate) struct Node {
    pub(crate) attrs: Attrs,
    pub(crate) settled: Settled,
    pub(crate) rights: Rights,
    pub(crate) regime: Regime,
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
    /// With `LISTING`, all of a directory's names below this hash are in the table.
    pub(crate) listed_to: NameHash,
    /// How many of those are known to have changed since.
    pub(crate) gaps: u32,
    /// Whether a lock has been set through this mount.
    pub(crate) locks: bool,
    /// Rises when those who wait for a lock should ask again.
    pub(crate) lock_events: u32,
    pub(crate) pending: Pending,
    /// Whether it is queued to be unmapped.
    pub(crate) unmapping: bool,
    /// Its successor in each queue of work. Linked through here, so that queueing cannot fail.
    pub(crate) next: [Option<Ino>; 3],
}

impl Node {
    pub(crate) fn new(attrs: Attrs, read: Mac) -> Self {
        Self {
            attrs,
            settled: Settled::new(&attrs, Generation(0), Generation(0)),
            rights: Rights::NONE,
            regime: Regime::Notify,
            read,
            read_at: None,
            pins: 0,
            changing: 0,
            changing_access: 0,
            tenure: Tenure::default(),
            listed_to: NameHash::FIRST,
            gaps: 0,
            locks: false,
            lock_events: 0,
            pending: Pending::default(),
            unmapping: false,
            next: [None; 3],
        }
    }

    /// Adopts the size and generation of `attrs`. With `own_grant`, the generation has just been
    /// raised for us, so pages of the one before it are still good.
    pub(crate) fn settle(&mut self, own_grant: bool) {
        let (old, new) = (self.settled, self.attrs.generation);
        let ours = own_grant && old.generation.0 != 0 && old.generation.0 == new.0.wrapping_sub(1);
        let lineage = if new == old.generation || ours { old.lineage } else { new };
        self.settled = Settled::new(&self.attrs, new, lineage);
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

    /// Whether the name with this hash is absent unless the table has it.
    pub(crate) fn lists(&self, hash: NameHash) -> bool {
        hash < self.listed_to
    }
}
