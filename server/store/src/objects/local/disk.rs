//! What all the files of a local store share.

use super::capacity::Capacity;
use super::host::sync_directory;
use super::layout::{bucket_of, Layout, BUCKETS};
use crate::lock;
use kinfs_proto::Ino;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::{io, sync::Mutex, thread};

/// The threads that one call uses, so that its syncs share the host's commits.
const THREADS: usize = 8;

pub struct Disk {
    pub layout: Layout,
    pub capacity: Capacity,
    buckets: [BucketSyncs; BUCKETS],
}

/// The syncs of one bucket's directory, which files that were made together share.
#[derive(Default)]
struct BucketSyncs {
    begun: AtomicU64,
    /// The last sync that has succeeded. It is locked during a sync.
    finished: Mutex<u64>,
}

impl Disk {
    pub fn new(layout: Layout, capacity: Capacity) -> Self {
        Self { layout, capacity, buckets: std::array::from_fn(|_| BucketSyncs::default()) }
    }

    /// The number of the first sync of a file's bucket that will cover its entries as they are now.
    pub fn next_bucket_sync(&self, ino: Ino) -> u64 {
        self.buckets[bucket_of(ino)].begun.load(SeqCst) + 1
    }

    /// Syncs a file's bucket with its entries as they are now.
    pub fn sync_bucket_now(&self, ino: Ino) -> io::Result<()> {
        self.sync_bucket(ino, self.next_bucket_sync(ino))
    }

    /// Syncs a file's bucket, unless the sync `number` or a later one has done that.
    pub fn sync_bucket(&self, ino: Ino, number: u64) -> io::Result<()> {
        let syncs = &self.buckets[bucket_of(ino)];
        let mut finished = lock(&syncs.finished);
        if *finished < number {
            let own = syncs.begun.fetch_add(1, SeqCst) + 1;
            sync_directory(&self.layout.bucket(ino))?;
            *finished = own;
        }
        Ok(())
    }
}

/// Does `work` for each item, on several threads if there are several, and returns an error if any
/// fails.
pub fn in_parallel<T: Sync, E: Send>(
    items: &[T],
    work: impl Fn(&T) -> Result<(), E> + Sync,
) -> Result<(), E> {
    let all = |part: &[T]| part.iter().map(&work).fold(Ok(()), Result::and);
    let mut parts = items.chunks(items.len().div_ceil(THREADS).max(1));
    let own = parts.next().unwrap_or_default();
    thread::scope(|scope| {
        let spawn = |part| thread::Builder::new().spawn_scoped(scope, move || all(part));
        let others = Vec::from_iter(parts.map(|part| (part, spawn(part))));
        others.into_iter().fold(all(own), |result, (part, thread)| {
            let joined =
                thread.map(|thread| thread.join().expect("a thread of the store panicked"));
            result.and(joined.unwrap_or_else(|_| all(part)))
        })
    })
}
