// SPDX-License-Identifier: GPL-2.0

//! The copies of a listing that a directory keeps, so that listing it again takes no lock of the cache.

use crate::heap::Tree;
use core::ops::Range;
use kinfs_client::{Map, Token};
use kinfs_proto::NameHash;
use sys::memory::{Bytes, GFP_NOFS};
use sys::prelude::*;

/// All the entries in a range of hashes: each one's hash, and then itself, encoded.
pub(crate) struct Batch {
    pub(crate) range: Range<NameHash>,
    pub(crate) bytes: Bytes,
}

/// A directory's batches, by where they end. There are no more than the cache had names for.
pub(crate) struct Batches {
    pub(crate) token: Token,
    by_end: Tree<NameHash, Arc<Batch>>,
}

impl Batches {
    /// The batch whose range has `hash`.
    pub(crate) fn find(&mut self, hash: NameHash) -> Option<Arc<Batch>> {
        let end = self.by_end.first_from(&hash.next())?;
        self.by_end.get(&end).filter(|batch| batch.range.contains(&hash)).cloned()
    }

    /// Adds `batch` to `kept`, or replaces all of that if its token is another one. Without memory
    /// the batch is copied again next time.
    pub(crate) fn keep(kept: &mut Option<KBox<Self>>, token: Token, batch: &Arc<Batch>) {
        if kept.as_ref().is_none_or(|kept| kept.token != token) {
            *kept = KBox::new(Self { token, by_end: Tree::default() }, GFP_NOFS).ok();
        }
        kept.iter_mut().for_each(|kept| _ = kept.by_end.insert(batch.range.end, batch.clone()));
    }
}
