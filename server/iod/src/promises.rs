//! Space that is set aside for what clients have accepted from programs and not yet sent.

use kinfs_proto::{PerRank, Rank};
use kinfs_store::objects::{Objects, Result};
use std::sync::{Mutex, PoisonError};

/// One request gets at most this part of the spare space, so that other mounts find some too. The
/// rest also covers what the store needs beside the bytes themselves.
const FRACTION: u64 = 8;

/// The bytes that the clients of each rank hold, and the sum of that.
#[derive(Default)]
pub struct Promises(Mutex<(PerRank<u64>, u64)>);

/// What a rank asks for: see [`kinfs_proto::data::Request::Promise`].
pub struct Demand {
    pub held: u64,
    pub needed: u64,
    pub wanted: u64,
}

impl Promises {
    /// Replaces the figure of `rank`, and returns the bytes that it gets beyond those it holds.
    pub fn renew(&self, objects: &dyn Objects, rank: Rank, demand: Demand) -> Result<u64> {
        let Demand { held, needed, wanted } = demand;
        let (by_rank, sum) = &mut *self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let others = sum.saturating_sub(by_rank[rank]);
        let all_held = others.saturating_add(held);
        let spare = objects.space()?.free.saturating_sub(all_held);
        let tried = wanted.min(spare / FRACTION).max(needed);
        let mut more = objects.promise(all_held.saturating_add(tried))?.saturating_sub(all_held);
        if more < needed {
            more = 0;
            objects.promise(all_held)?;
        }
        (by_rank[rank], *sum) = (held.saturating_add(more), all_held.saturating_add(more));
        Ok(more)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use kinfs_store::objects::{LocalObjects, ObjectError};

    const KIB: u64 = 1 << 10;

    #[test]
    fn ranks_get_part_of_what_is_spare_and_all_that_they_need_or_nothing() {
        let dir = tempfile::tempdir().unwrap();
        LocalObjects::format(dir.path()).unwrap();
        let objects = LocalObjects::open(dir.path(), Some(800 * KIB)).unwrap();
        let promises = Promises::default();
        let renew = |rank, [held, needed, wanted]: [u64; 3]| {
            let demand = Demand { held: held * KIB, needed: needed * KIB, wanted: wanted * KIB };
            promises.renew(&objects, Rank::new(rank).unwrap(), demand).unwrap() / KIB
        };
        assert_eq!(renew(0, [0, 4, 20]), 20);
        assert_eq!(renew(0, [0, 4, 9999]), 800 / FRACTION);
        assert_eq!(renew(1, [0, 600, 600]), 600);
        assert_eq!(renew(0, [100, 104, 104]), 0);

        // The refusal has left what was held, and nothing more.
        assert!(matches!(objects.reserve(104 * KIB), Err(ObjectError::NoSpace)));
        objects.reserve(100 * KIB).unwrap();
        assert_eq!(renew(1, [0, 0, 0]), 0);
        assert_eq!(renew(0, [100, 600, 600]), 600);
    }
}
