//! A directory's tree of hash ranges.
//!
//! Only the leaves are recorded, each under its last hash, so the one that has a hash is the first
//! record from that hash on. Entries are keyed by hash alone: none moves when a fragment splits or
//! merges, and no client needs to hear of it.

use crate::records::{Fragment, Inode, Table};
use crate::Engine;
use kinfs_proto::limits::MAX_FRAGMENT;
use kinfs_proto::{Error, Ino, Instant, NameHash};
use rustc_hash::FxHashMap;
use std::time::Duration;

/// A fragment with no more entries than this does not split, however hot.
const MIN_SPLIT: u64 = 64;
/// Siblings merge when they have no more than this together.
const MERGE: u64 = MIN_SPLIT / 2;
/// A fragment is hot when it has been prefetched and then changed this often,
const HOT_ROUNDS: u8 = 4;
/// with less than this from each prefetch to the next.
const COOLING: Duration = Duration::from_secs(5);
/// Fragments whose heat is tracked. At one more, all start again from cold.
const MAX_WARM: usize = 1 << 16;

struct Warmth {
    prefetched_at: Instant,
    /// Whether it has changed since then.
    changed: bool,
    rounds: u8,
}

/// By directory and first hash.
#[derive(Default)]
pub struct Heat(FxHashMap<(Ino, u64), Warmth>);

impl Heat {
    pub fn prefetched(&mut self, dir: Ino, fragment: Fragment, now: Instant) {
        if fragment.entries <= MIN_SPLIT {
            return;
        }
        let earlier = self.0.remove(&(dir, fragment.start));
        let warm = earlier.filter(|warmth| now.since(warmth.prefetched_at) < COOLING);
        if self.0.len() >= MAX_WARM {
            self.0.clear();
        }
        let rounds = warm.map_or(0, |warmth| warmth.rounds);
        self.0.insert((dir, fragment.start), Warmth { prefetched_at: now, changed: false, rounds });
    }

    /// Whether this change makes it hot. It then starts again from cold.
    fn changed(&mut self, dir: Ino, fragment: Fragment, now: Instant) -> bool {
        let Some(warmth) = self.0.get_mut(&(dir, fragment.start)) else { return false };
        warmth.rounds += u8::from(!std::mem::replace(&mut warmth.changed, true));
        let (hot, cold) = (warmth.rounds >= HOT_ROUNDS, now.since(warmth.prefetched_at) >= COOLING);
        if hot || cold {
            self.0.remove(&(dir, fragment.start));
        }
        hot && !cold
    }
}

impl Engine {
    /// The fragment that has `hash`, and those after it: `limit` in all, or fewer.
    pub(crate) fn fragments_from(
        &self,
        dir: &Inode,
        hash: NameHash,
        limit: usize,
    ) -> Result<Vec<Fragment>, Error> {
        if !dir.fragmented {
            return Ok(vec![Fragment { start: 0, depth: 0, entries: dir.attrs.size }]);
        }
        let (dir, mut fragments) = (dir.ino().0, Vec::new());
        let from = Table::Fragments.key([dir, hash.min(NameHash::END).0]);
        self.db.scan(&from, &Table::Fragments.key([dir]).end(), |bytes| {
            fragments.push(self.db.parse(bytes)?);
            Ok(fragments.len() < limit)
        })?;
        if fragments.is_empty() {
            return Err(self.db.missing("a directory's fragment"));
        }
        Ok(fragments)
    }

    /// An entry at `hash` has been stored or removed. The caller counts it in `dir`, and saves that.
    pub(crate) fn count_in_fragment(
        &mut self,
        dir: &mut Inode,
        hash: NameHash,
        step: i32,
    ) -> Result<(), Error> {
        let (ino, mut fragment) = (dir.ino(), self.fragments_from(dir, hash, 1)?[0]);
        fragment.entries = fragment.entries.saturating_add_signed(step.into());
        let hot = self.heat.changed(ino, fragment, self.now) && fragment.entries > MIN_SPLIT;
        if hot || fragment.entries > MAX_FRAGMENT as u64 {
            dir.fragmented = true;
            return self.split(ino, fragment);
        }
        while let Some(sibling) = self.small_sibling(ino, fragment)? {
            self.db.remove(fragment.key(ino));
            self.db.remove(sibling.key(ino));
            self.counters.fragment_merges += 1;
            fragment = fragment.merged(sibling);
        }
        dir.fragmented = fragment.depth > 0;
        if dir.fragmented {
            self.db.put(fragment.key(ino), &fragment);
        }
        Ok(())
    }

    /// Reads what [`Self::count_in_fragment`] may.
    pub(crate) fn foresee_count(
        &self,
        dir: &Inode,
        hash: NameHash,
        step: i32,
    ) -> Result<(), Error> {
        let (ino, mut fragment) = (dir.ino(), self.fragments_from(dir, hash, 1)?[0]);
        fragment.entries = fragment.entries.saturating_add_signed(step.into());
        let warmth = self.heat.0.get(&(ino, fragment.start));
        if fragment.entries > MAX_FRAGMENT as u64
            || warmth.is_some_and(|w| w.rounds + 1 >= HOT_ROUNDS)
        {
            let [from, to] = fragment.keys(ino);
            return self.db.scan(&from, &to, |_| Ok(true));
        }
        while let Some(sibling) = self.small_sibling(ino, fragment)? {
            fragment = fragment.merged(sibling);
        }
        Ok(())
    }

    /// Hashes are distinct, so a fragment that is worth splitting has bits left to split by.
    fn split(&mut self, dir: Ino, whole: Fragment) -> Result<(), Error> {
        let mut low = Fragment { start: whole.start, depth: whole.depth + 1, entries: 0 };
        let [from, to] = low.keys(dir);
        self.db.scan(&from, &to, |_| {
            low.entries += 1;
            Ok(true)
        })?;
        let entries = whole.entries.saturating_sub(low.entries);
        let high = Fragment { start: low.start + low.span(), entries, ..low };
        self.counters.fragment_splits += 1;
        for half in [low, high] {
            if half.entries > MAX_FRAGMENT as u64 {
                self.split(dir, half)?;
            } else {
                self.db.put(half.key(dir), &half);
            }
        }
        Ok(())
    }

    /// The other half of the parent of `fragment`, if it is a leaf and the two should merge.
    fn small_sibling(&self, dir: Ino, fragment: Fragment) -> Result<Option<Fragment>, Error> {
        if fragment.depth == 0 || fragment.entries > MERGE {
            return Ok(None);
        }
        let key = Fragment { start: fragment.start ^ fragment.span(), ..fragment }.key(dir);
        let leaf = self.db.get::<Fragment>(&key)?.filter(|other| other.depth == fragment.depth);
        Ok(leaf.filter(|other| other.entries + fragment.entries <= MERGE))
    }
}
