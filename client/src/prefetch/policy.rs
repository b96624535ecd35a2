//! What to fetch ahead of time.
//!
//! Each directory has a credit, in entries. Fetching ahead spends it, and so does an invalidation
//! soon afterwards. Each use of what was brought earns about what a round trip is worth, and each
//! miss a little. So prefetch keeps going while it saves time, and otherwise costs a few percent.

use crate::coherence::names::Binding;
use crate::prefetch::heat::{Heat, HOT, WINDOW};
use crate::{Cache, Map, Memory, Program};
use kinfs_proto::limits::{MAX_AHEAD_BYTES, MAX_BATCH};
use kinfs_proto::meta::{HeldName, Place, Request};
use kinfs_proto::{Ino, Instant, Kind, NameHash};

const FIRST_CREDIT: i32 = 1024;
const MOST_CREDIT: i32 = 4096;
/// A debt also shrinks by this much each second.
const FORGIVEN: i32 = 64;
/// What a request costs, and what an entry earns that saves one.
const ROUND_TRIP: i32 = 32;
/// What an invalidation costs: it made another client wait.
const INVALIDATION: i32 = 2 * ROUND_TRIP;
/// Misses that make a directory hot if its listing has shown their names, as to `ls -l`.
const LISTED_MISSES: u64 = 2;
/// Cold reads of inline files that have the others read ahead.
const READS: u64 = 2;
/// The credit for that, in bytes: at first, and for each miss. A use earns four times its size.
const FIRST_BYTES: usize = 48 << 10;
const BYTES_PER_MISS: usize = 512;
/// Uses of prefetched entries which show that it has paid in a directory, unless that has fewer.
const PAID: u64 = 3;
/// If this many entries in a row have their inodes cached, their fragment is taken to have.
const SAMPLE: usize = 4;

/// How one directory is being used.
pub(crate) struct Demand {
    misses: Heat,
    reads: Heat,
    credit: i32,
    bytes: usize,
    /// When it was last prefetched from, and when its debt was last looked at.
    fetched: Option<Instant>,
    reviewed: Instant,
    /// Who last needed something from it, and how many prefetched entries have been used.
    program: Option<Program>,
    used: u64,
}

impl Demand {
    fn new(now: Instant) -> Self {
        let (misses, reads) = Default::default();
        Self {
            misses,
            reads,
            credit: FIRST_CREDIT,
            bytes: FIRST_BYTES,
            fetched: None,
            reviewed: now,
            program: None,
            used: 0,
        }
    }

    fn earn(&mut self, entries: i32) {
        self.credit = self.credit.saturating_add(entries).clamp(-MOST_CREDIT, MOST_CREDIT);
    }

    fn fetched_lately(&self, now: Instant) -> bool {
        self.fetched.is_some_and(|fetched| now.since(fetched) < WINDOW)
    }

    /// Pays for a request, if there is credit.
    fn spend(&mut self, now: Instant) -> bool {
        let seconds = now.since(self.reviewed).as_secs().min(MOST_CREDIT as u64) as i32;
        if seconds > 0 {
            self.earn((seconds * FORGIVEN).min(FIRST_CREDIT - self.credit).max(0));
            self.reviewed = now;
        }
        if self.credit <= 0 {
            return false;
        }
        self.earn(-ROUND_TRIP);
        self.misses.clear();
        self.fetched = Some(now);
        true
    }
}

impl<M: Memory> Cache<M> {
    fn demand(&mut self, dir: Ino, now: Instant) -> Option<&mut Demand> {
        if self.demand.get(&dir).is_none() {
            self.nodes.get(&dir)?;
            self.demand.insert(dir, Demand::new(now)).ok()?;
        }
        self.demand.get_mut(&dir)
    }

    /// `program` needs something from `dir` that is not cached: the entry `at` a hash, or the listing
    /// from there on. If that is the first time, its habit may make a `Prefetch` worth sending.
    pub fn entering(
        &mut self,
        program: Program,
        HeldName { dir, hash: at }: HeldName,
        now: Instant,
    ) -> Option<Request<'static>> {
        let worthwhile =
            self.nodes.get(&dir).is_some_and(|it| it.attrs.size > 0 && !it.is_changing());
        let first = self.demand(dir, now)?.program.replace(program).is_none();
        let guessed = first && worthwhile && self.habits.guess(program, now);
        (guessed && self.demand(dir, now)?.spend(now)).then_some(Request::Prefetch {
            dir,
            at: Some(at),
            most: 0,
        })
    }

    /// `place` is not cached, or its inode is not. Gives a `Prefetch` that is worth sending first.
    pub fn missed(&mut self, place: Place<'_>, now: Instant) -> Option<Request<'static>> {
        let key = self.key_of(place);
        let listed = matches!(self.names.get(&key), Some(Binding::Known { held: false, .. }));
        // A gap is one name that has changed, and says nothing of the others.
        let gap = matches!(self.names.get(&key), Some(Binding::Gap));
        let demand = self.demand(place.dir, now).filter(|_| !gap)?;
        demand.earn(1);
        let needed = if listed { LISTED_MISSES } else { HOT };
        let hot = demand.misses.count(now) >= needed || demand.fetched_lately(now);
        // Whoever goes through a listing is likely to want all that follows.
        let most = if listed { demand.credit.clamp(0, MAX_BATCH as i32) as u16 } else { 0 };
        (hot && demand.spend(now)).then_some(Request::Prefetch {
            dir: place.dir,
            at: Some(key.hash),
            most,
        })
    }

    /// The entry at `place`, which leads to `ino`, is hot. Gives what is worth fetching for that.
    pub fn hot(
        &mut self,
        place: Place<'_>,
        ino: Ino,
        now: Instant,
    ) -> [Option<Request<'static>>; 2] {
        let directory = self.nodes.get(&ino).filter(|node| node.attrs.kind == Kind::Directory);
        let own = directory.is_some_and(|dir| dir.attrs.size > 0).then_some((ino, None));
        [Some((place.dir, Some(self.key_of(place).hash))), own].map(|fragment| {
            let (dir, at) = fragment.filter(|&(dir, at)| self.lacks(dir, at))?;
            self.demand(dir, now)?.spend(now).then_some(Request::Prefetch { dir, at, most: 0 })
        })
    }

    /// Whether to expect news from the fragment of `dir` that has `at`, or else from any.
    fn lacks(&mut self, dir: Ino, at: Option<NameHash>) -> bool {
        // The reply would be older than what is known.
        if self.nodes.get(&dir).is_none_or(|dir| dir.is_changing()) {
            return false;
        }
        let range = self.listed_from(dir, at.unwrap_or(NameHash::FIRST));
        let Some(range) = range.filter(|range| at.is_none_or(|at| range.contains(&at))) else {
            return true;
        };
        let (mut lacking, mut seen) = (false, 0);
        self.each_entry_after(dir, at.unwrap_or(range.start), |cache, ino| {
            lacking = cache.nodes.get(&ino).is_none();
            seen += 1;
            !lacking && seen < SAMPLE
        });
        lacking
    }

    /// Shows `visit` the cached entries of `dir`, going round from `hash`, while it returns true.
    fn each_entry_after(
        &mut self,
        dir: Ino,
        hash: NameHash,
        mut visit: impl FnMut(&mut Self, Ino) -> bool,
    ) {
        let mut steps = 0..MAX_BATCH;
        for (mut from, to) in [(hash, NameHash::END), (NameHash::FIRST, hash)] {
            while let Some(key) = self.first_name(dir, from).filter(|key| key.hash < to) {
                let ino = self.names.get(&key).and_then(Binding::target).map(|target| target.ino);
                if steps.next().is_none() || ino.is_some_and(|ino| !visit(self, ino)) {
                    return;
                }
                from = key.hash.next();
            }
        }
    }

    /// The inline file `ino` is about to be fetched. Puts in `room` the files to fetch with it.
    pub fn files_ahead<'a>(&mut self, ino: Ino, now: Instant, room: &'a mut [Ino]) -> &'a [Ino] {
        let Some(node) = self.nodes.get_mut(&ino) else { return &[] };
        let (HeldName { dir, hash }, again) = (node.home, !node.note_fetched());
        let Some(demand) = self.demand(dir, now).filter(|_| !again) else { return &[] };
        demand.bytes = (demand.bytes + BYTES_PER_MISS).min(MAX_AHEAD_BYTES);
        if demand.reads.count(now) < READS {
            return &[];
        }
        let (mut left, mut count) = (demand.bytes, 0);
        self.each_entry_after(dir, hash, |cache, ino| {
            let Some(node) = cache.nodes.get_mut(&ino).filter(|node| node.is_worth_fetching())
            else {
                return true;
            };
            let rest = left.checked_sub(node.attrs.allocated as usize);
            let (Some(rest), Some(place)) = (rest, room.get_mut(count)) else { return false };
            (*place, left, count) = (ino, rest, count + 1);
            node.note_fetched()
        });
        self.demand.get_mut(&dir).into_iter().for_each(|demand| demand.bytes = left);
        room.get(..count).unwrap_or_default()
    }

    /// A name in `dir` has been found absent, or its inode cached, without a request.
    pub fn saved_a_request(&mut self, dir: Ino) {
        self.earn(dir, ROUND_TRIP);
    }

    /// The same for an inode that was prefetched.
    pub(crate) fn used_entry(&mut self, dir: Ino) {
        self.saved_a_request(dir);
        let size = self.nodes.get(&dir).map_or(0, |node| node.attrs.size);
        let Some(demand) = self.demand.get_mut(&dir) else { return };
        demand.used += 1;
        let proof = demand.program.zip(demand.fetched).filter(|_| demand.used == size.min(PAID));
        proof.inspect(|&(program, at)| self.habits.prove(program, at));
    }

    pub(crate) fn earn(&mut self, dir: Ino, entries: i32) {
        self.demand.get_mut(&dir).into_iter().for_each(|demand| demand.earn(entries));
    }

    pub(crate) fn used_contents(&mut self, dir: Ino, len: usize) {
        if let Some(demand) = self.demand.get_mut(&dir) {
            demand.bytes = (demand.bytes + 4 * len.max(BYTES_PER_MISS)).min(MAX_AHEAD_BYTES);
        }
    }

    /// Something in `dir` has been invalidated: all of its listing, or else one entry.
    pub(crate) fn charge_invalidation(&mut self, dir: Ino, listing: bool) {
        let now = self.links.get(self.rank_of(dir)).lease.renewed();
        if let Some(demand) = self.demand.get_mut(&dir).filter(|d| d.fetched_lately(now)) {
            demand.earn(if listing { -FIRST_CREDIT } else { -INVALIDATION });
        }
    }
}
