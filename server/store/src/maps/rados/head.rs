//! The object that says which others a rank has. It is made before any of them.

use super::{journal, shards, RankObjects};
use crate::maps::Fault;
use crate::pools::{missing, required, unless_absent, CLUSTER_MAP};
use kinfs_rados::{Pairs, WhenFull, Write};
use std::{io, ops::Range};

/// The format of the objects. Format 1 lacks what shows that a segment or contents are missing.
const VERSION: u64 = 2;
/// The keys of the head's map: the format; the first segment of the journal that the shards may
/// lack; and the segment after the last that has an acknowledged record.
const FORMAT: &str = "format";
const CHECKPOINT: &str = "checkpoint";
const END: &str = "end";

/// The head's map, as it was read.
pub struct Head {
    pub pairs: Pairs,
}

impl Head {
    /// Reads the head, if there is one. A newer format is refused.
    pub fn read(rank: &RankObjects) -> Result<Option<Self>, Fault> {
        let pairs = unless_absent(rank.pool().scan_all(&rank.head(), ("", "")));
        let head = Self { pairs: pairs.map_err(|error| rank.fault(error))?.unwrap_or_default() };
        match head.number(FORMAT) {
            0 => Ok(None),
            1..=VERSION => Ok(Some(head)),
            found => Err(Fault::Newer { found: found as u32, known: VERSION as u32 }),
        }
    }

    /// Reads the head, or makes it if the rank is new.
    pub fn open(rank: &RankObjects) -> Result<Self, Fault> {
        let head = Self::read(rank)?.map_or_else(|| Self::create(rank), Ok);
        let marked = head.and_then(|head| {
            let mark = rank.pool().change().if_exists().set(&[(mark(rank), "made")]);
            unless_absent(mark.run(CLUSTER_MAP, WhenFull::Proceed)).map(|_| head)
        });
        marked.map_err(|error| rank.fault(error))
    }

    /// Fails if there is any sign of an earlier head. A rank of format 1 has no mark on the cluster
    /// map.
    fn create(rank: &RankObjects) -> io::Result<Self> {
        let pool = rank.pool();
        let marks = unless_absent(pool.get(CLUSTER_MAP, &[mark(rank)]))?.unwrap_or_default();
        let has_first = |kind| unless_absent(pool.size(&rank.object(kind, 0)));
        if !marks.is_empty() || has_first(shards::KIND)?.or(has_first(journal::KIND)?).is_some() {
            return Err(missing(&rank.head()));
        }
        let pairs = vec![(FORMAT.into(), VERSION.to_le_bytes().into())];
        pool.change().set(&pairs).run(&rank.head(), WhenFull::Proceed)?;
        Ok(Self { pairs })
    }

    /// The segments of the journal that must exist. Later ones may.
    pub fn segments(&self) -> Range<u64> {
        self.number(CHECKPOINT)..self.number(END)
    }

    fn number(&self, name: &str) -> u64 {
        let value = self.pairs.iter().find(|(key, _)| key == name);
        value.and_then(|(_, it)| it.first_chunk()).map_or(0, |&bytes| u64::from_le_bytes(bytes))
    }
}

/// The cluster map's key that says that the rank has had a head.
fn mark(rank: &RankObjects) -> String {
    format!("store.{}", rank.rank.number())
}

/// Takes the `steps` on the head, which must exist.
pub fn change<'a>(
    rank: &'a RankObjects,
    steps: impl FnOnce(Write<'a>) -> Write<'a>,
) -> io::Result<()> {
    let (name, change) = (rank.head(), steps(rank.pool().change().if_exists()));
    required(&name, change.run(&name, WhenFull::Proceed)).map(drop)
}

/// Records that the shards have all before `segment`. It also raises an earlier format.
pub fn set_checkpoint(rank: &RankObjects, segment: u64) -> io::Result<()> {
    let numbers = [(FORMAT, VERSION.to_le_bytes()), (CHECKPOINT, segment.to_le_bytes())];
    change(rank, |change| change.set(&numbers))
}

/// Records that `segment` exists.
pub fn set_last_segment(rank: &RankObjects, segment: u64) -> io::Result<()> {
    change(rank, |change| change.set(&[(END, (segment + 1).to_le_bytes())]))
}
