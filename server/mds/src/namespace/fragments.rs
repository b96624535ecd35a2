//! A directory's tree of hash ranges.
//!
//! Only the leaves are recorded, each under its last hash, so the one that has a hash is the first
//! record from that hash on. Entries are keyed by hash alone: none moves when a fragment splits or
//! merges, and no client needs to hear of it.

use crate::context::Context;
use crate::records::{Fragment, Inode, Table};
use crate::store::Reader;
use arrayvec::ArrayVec;
use kinfs_proto::limits::MAX_FRAGMENT;
use kinfs_proto::{Error, Ino, Instant, NameHash};
use rustc_hash::FxHashMap;
use std::time::Duration;

/// A fragment with no more entries than this does not split, however hot.
const MIN_SPLIT: u64 = 64;
/// Siblings merge when they have no more entries than this together.
const MERGE: u64 = MIN_SPLIT / 2;
/// A fragment is hot when it has been prefetched and then changed this often.
const HOT_ROUNDS: u8 = 4;
/// A fragment is cold again when it has not been prefetched for this long.
const COOLING: Duration = Duration::from_secs(5);
/// The heat of this many fragments is tracked. At one more, all start again from cold.
const MAX_WARM: usize = 1 << 16;

#[derive(Clone, Copy)]
struct Warmth {
    prefetched_at: Instant,
    /// Whether the fragment has changed since it was prefetched.
    changed: bool,
    rounds: u8,
}

impl Warmth {
    fn is_warm(&self, now: Instant) -> bool {
        now.since(self.prefetched_at) < COOLING
    }
}

/// How often fragments change between prefetches, by directory and first hash.
#[derive(Default)]
pub struct Heat(FxHashMap<(Ino, u64), Warmth>);

impl Heat {
    pub fn prefetched(&mut self, dir: Ino, fragment: Fragment, now: Instant) {
        if fragment.entries <= MIN_SPLIT {
            return;
        }
        let warm = self.0.remove(&(dir, fragment.start)).filter(|it| it.is_warm(now));
        if self.0.len() >= MAX_WARM {
            self.0.clear();
        }
        let rounds = warm.map_or(0, |warmth| warmth.rounds);
        self.0.insert((dir, fragment.start), Warmth { prefetched_at: now, changed: false, rounds });
    }

    /// The warmth of a fragment after one more change.
    fn after_change(&self, dir: Ino, start: u64, now: Instant) -> Option<Warmth> {
        let warmth = *self.0.get(&(dir, start)).filter(|it| it.is_warm(now))?;
        Some(Warmth { changed: true, rounds: warmth.rounds + u8::from(!warmth.changed), ..warmth })
    }

    /// Counts a change. A fragment that has become hot starts again from cold.
    fn changed(&mut self, dir: Ino, start: u64, now: Instant) {
        match self.after_change(dir, start, now).filter(|warmth| warmth.rounds < HOT_ROUNDS) {
            Some(warmth) => self.0.insert((dir, start), warmth),
            None => self.0.remove(&(dir, start)),
        };
    }
}

/// The only fragment of a directory that is not fragmented.
fn whole(dir: &Inode) -> Fragment {
    Fragment { start: 0, depth: 0, entries: dir.attrs.size }
}

fn has_hash(fragment: Fragment, hash: u64) -> bool {
    hash.wrapping_sub(fragment.start) < fragment.span()
}

/// The fragment that has `hash`, and those after it: `limit` in all, or fewer.
pub fn fragments_from(
    reader: &Reader<'_>,
    dir: &Inode,
    hash: NameHash,
    limit: usize,
) -> Result<Vec<Fragment>, Error> {
    if !dir.fragmented {
        return Ok(vec![whole(dir)]);
    }
    let from = Table::Fragments.key([dir.ino().0, hash.min(NameHash::END).0]);
    let fragments = reader.some(&[from, Table::Fragments.key([dir.ino().0]).end()], limit)?;
    if fragments.is_empty() {
        return Err(reader.missing("a directory's fragment"));
    }
    Ok(fragments)
}

/// An entry that comes or goes.
struct Step {
    dir: Ino,
    hash: u64,
    /// The change in the number of entries.
    by: i32,
    /// The first hash of the fragment that had the entry's hash.
    start: u64,
}

/// A record of a fragment that an edit writes or removes.
struct Staged {
    dir: Ino,
    fragment: Fragment,
    exists: bool,
}

/// What the entries of one edit do to fragments. Each step sees the earlier ones.
#[derive(Default)]
pub(super) struct Recount {
    now: Instant,
    steps: ArrayVec<Step, 4>,
    staged: Vec<Staged>,
    splits: u64,
    merges: u64,
}

impl Recount {
    pub fn at(now: Instant) -> Self {
        Self { now, ..Self::default() }
    }

    /// The latest staged leaf that has `hash`.
    fn staged(&self, dir: Ino, hash: u64) -> Option<Fragment> {
        let leaves = self.staged.iter().rev().filter(|it| it.dir == dir && it.exists);
        leaves.map(|it| it.fragment).find(|&leaf| has_hash(leaf, hash))
    }

    /// Counts an entry at `hash` that comes or goes. The caller then counts it in the size of
    /// `dir`.
    pub fn count(
        &mut self,
        reader: &Reader<'_>,
        heat: &Heat,
        dir: &mut Inode,
        hash: NameHash,
        by: i32,
    ) -> Result<(), Error> {
        let ino = dir.ino();
        let mut fragment = match self.staged(ino, hash.0) {
            _ if !dir.fragmented => whole(dir),
            Some(staged) => staged,
            None => fragments_from(reader, dir, hash, 1)?[0],
        };
        fragment.entries = fragment.entries.saturating_add_signed(by.into());
        let start = fragment.start;
        let hot = heat.after_change(ino, start, self.now).is_some_and(|it| it.rounds >= HOT_ROUNDS)
            && self.steps.iter().all(|earlier| (earlier.dir, earlier.start) != (ino, start));
        self.steps.push(Step { dir: ino, hash: hash.0, by, start });
        if fragment.entries > if hot { MIN_SPLIT } else { MAX_FRAGMENT as u64 } {
            dir.fragmented = true;
            return self.split(reader, ino, fragment);
        }
        while let Some(sibling) = self.small_sibling(reader, ino, fragment)? {
            let gone = |fragment| Staged { dir: ino, fragment, exists: false };
            self.staged.extend([fragment, sibling].map(gone));
            self.merges += 1;
            fragment = fragment.merged(sibling);
        }
        dir.fragmented = fragment.depth > 0;
        if dir.fragmented {
            self.staged.push(Staged { dir: ino, fragment, exists: true });
        }
        Ok(())
    }

    /// Hashes are distinct, so a fragment that is worth splitting has bits left to split by.
    fn split(&mut self, reader: &Reader<'_>, dir: Ino, whole: Fragment) -> Result<(), Error> {
        let mut low = Fragment { start: whole.start, depth: whole.depth + 1, entries: 0 };
        reader.scan(&low.keys(dir), |_, _| {
            low.entries += 1;
            Ok(true)
        })?;
        let steps = self.steps.iter().filter(|step| step.dir == dir && has_hash(low, step.hash));
        low.entries = low.entries.saturating_add_signed(steps.map(|it| i64::from(it.by)).sum());
        let entries = whole.entries.saturating_sub(low.entries);
        let high = Fragment { start: low.start + low.span(), entries, ..low };
        self.splits += 1;
        for fragment in [low, high] {
            if fragment.entries > MAX_FRAGMENT as u64 {
                self.split(reader, dir, fragment)?;
            } else {
                self.staged.push(Staged { dir, fragment, exists: true });
            }
        }
        Ok(())
    }

    /// The other half of the parent of `fragment`, if it is a leaf and the two should merge.
    fn small_sibling(
        &self,
        reader: &Reader<'_>,
        dir: Ino,
        fragment: Fragment,
    ) -> Result<Option<Fragment>, Error> {
        if fragment.depth == 0 || fragment.entries > MERGE {
            return Ok(None);
        }
        let sibling = Fragment { start: fragment.start ^ fragment.span(), ..fragment };
        let leaf = match self.staged(dir, sibling.start + (sibling.span() - 1)) {
            Some(staged) => Some(staged),
            None => reader.get::<Fragment>(&sibling.key(dir))?,
        };
        Ok(leaf.filter(|it| it.depth == fragment.depth && it.entries + fragment.entries <= MERGE))
    }

    pub fn apply(self, cx: &mut Context, heat: &mut Heat) {
        for Staged { dir, fragment, exists } in self.staged {
            match exists {
                true => cx.store.put(fragment.key(dir), &fragment),
                false => cx.store.remove(fragment.key(dir)),
            }
        }
        self.steps.iter().for_each(|step| heat.changed(step.dir, step.start, self.now));
        cx.counters.fragment_splits += self.splits;
        cx.counters.fragment_merges += self.merges;
    }
}
