//! What a file has that is not on stable storage yet.

use crate::objects::extent::Index;
use crate::objects::local::object::Syncs;
use rangemap::RangeSet;
use std::collections::BTreeSet;

#[derive(Default)]
pub struct Unstable {
    pub syncs: Syncs,
    /// The open objects that have changed since the last sync began.
    pub changed: BTreeSet<Index>,
    /// The objects that an earlier process or a failure has left unstable. None of them is open.
    pub suspect: BTreeSet<Index>,
    /// Whether the list of objects on the disk is behind the one in memory.
    pub manifest: bool,
    /// The objects that exist and are not in the manifest.
    pub unlisted: BTreeSet<Index>,
    /// The sync of the bucket that the file's entries there wait for.
    pub bucket: Option<u64>,
    /// Whether entries in the directory of its later objects have come or gone.
    pub overflow: bool,
    /// The bytes that have changed since the last sync began, and those that it is still syncing.
    pub written: RangeSet<u64>,
    pub syncing: RangeSet<u64>,
    /// The bytes that a failure may have dropped. Every sync fails until they have been replaced.
    pub lost: RangeSet<u64>,
    /// The number of failures. The host reports each once, and perhaps not to the sync that it affects.
    pub failures: u64,
}

impl Unstable {
    pub fn forget(&mut self, index: Index) {
        for set in [&mut self.changed, &mut self.suspect, &mut self.unlisted] {
            set.remove(&index);
        }
    }

    /// The file has no bytes any more.
    pub fn reset(&mut self) {
        let Self { syncs, bucket, failures, .. } = *self;
        *self = Self { syncs, bucket, failures, ..Self::default() };
    }
}
