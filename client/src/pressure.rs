//! Keeping the cache from growing into the host's last memory.

use crate::{Cache, Memory};
use kinfs_proto::limits::MIN_CACHED;

/// Growth, in inodes and names, after which memory is looked at again.
const STEP: usize = 256;

impl<M: Memory> Cache<M> {
    /// Call after each change. While memory `is_short`, twice as much is trimmed as has been added.
    pub fn limit_growth(&mut self, is_short: impl FnOnce() -> bool) {
        let (inodes, names) = self.population();
        let total = inodes + names;
        let growth = total.saturating_sub(self.reviewed_at);
        if (1..STEP).contains(&growth) {
            return;
        }
        self.reviewed_at = total;
        if growth > 0 && total > MIN_CACHED && is_short() {
            let wanted = (self.chores.trim as usize + 2 * growth).min(total - MIN_CACHED);
            self.chores.trim = self.chores.trim.max(u32::try_from(wanted).unwrap_or(u32::MAX));
        }
    }
}
