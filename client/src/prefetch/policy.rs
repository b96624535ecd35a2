//! What to fetch ahead of time.

use super::demand::{Demand, FIRST_CREDIT, ROUND_TRIP};
use super::{heat::HOT, score::Scores, Program};
use crate::base::{Map, Memory};
use crate::coherence::{Binding, Inodes, Names, Node};
use kinfs_proto::limits::{MAX_AHEAD_BYTES, MAX_BATCH};
use kinfs_proto::meta::{HeldName, Request};
use kinfs_proto::{Ino, Instant, Kind, NameHash};

/// What an invalidation costs: it made another client wait.
const INVALIDATION: i32 = 2 * ROUND_TRIP;
/// This many misses make a directory hot if its listing has shown their names, as to `ls -l`.
const LISTED_MISSES: u64 = 2;
/// After this many cold reads of inline files, the other files in their directory are read ahead.
const READS: u64 = 2;
/// The credit for reading ahead that each cold read earns. A use earns four times its size.
const BYTES_PER_MISS: usize = 512;
/// This many uses of prefetched entries show that prefetch has paid in a directory, unless that has fewer.
const PAID: u64 = 3;
/// If this many entries in a row have their inodes cached, their fragment is taken to have.
const SAMPLE: usize = 4;

/// The use of each cached directory, and the scores of the programs that use them.
pub struct Prefetch<M: Memory> {
    demand: M::Map<Ino, Demand>,
    scores: Scores,
}

impl<M: Memory> Prefetch<M> {
    pub(crate) fn new() -> Self {
        Self { demand: Default::default(), scores: Scores::default() }
    }

    fn demand(&mut self, inodes: &Inodes<M>, dir: Ino, now: Instant) -> Option<&mut Demand> {
        if self.demand.get(&dir).is_none() {
            inodes.get(dir)?;
            self.demand.insert(dir, Demand::new(now)).ok()?;
        }
        self.demand.get_mut(&dir)
    }

    pub(crate) fn forget(&mut self, dir: Ino) {
        self.demand.remove(&dir);
    }

    pub(crate) fn entering(
        &mut self,
        inodes: &Inodes<M>,
        program: Program,
        HeldName { dir, hash }: HeldName,
        now: Instant,
    ) -> Option<Request<'static>> {
        let first = self.demand(inodes, dir, now)?.program.replace(program).is_none();
        let worthwhile = |node: &Node| node.attrs().size > 0 && !node.is_changing();
        let guessed =
            first && inodes.get(dir).is_some_and(worthwhile) && self.scores.guess(program, now);
        let request = Request::Prefetch { dir, at: Some(hash), most: 0 };
        (guessed && self.demand.get_mut(&dir)?.spend(now)).then_some(request)
    }

    pub(crate) fn missed(
        &mut self,
        inodes: &Inodes<M>,
        names: &Names<M>,
        key @ HeldName { dir, hash }: HeldName,
        now: Instant,
    ) -> Option<Request<'static>> {
        let demand = self.demand(inodes, dir, now)?;
        let listed = match names.get(key) {
            Some(Binding::Known { held, .. }) => !held,
            // A gap is one name that has changed, and says nothing of the others.
            Some(Binding::Gap) => return None,
            None => false,
        };
        demand.earn(1);
        let needed = if listed { LISTED_MISSES } else { HOT };
        let hot = demand.misses.count(now) >= needed || demand.fetched_lately(now);
        // Whoever goes through a listing is likely to want all that follows.
        let most = if listed { demand.credit.clamp(0, MAX_BATCH as i32) as u16 } else { 0 };
        (hot && demand.spend(now)).then_some(Request::Prefetch { dir, at: Some(hash), most })
    }

    pub(crate) fn hot(
        &mut self,
        inodes: &Inodes<M>,
        names: &mut Names<M>,
        key: HeldName,
        ino: Ino,
        now: Instant,
    ) -> [Option<Request<'static>>; 2] {
        let attrs = inodes.get(ino).map(Node::attrs);
        let has_entries = attrs.is_some_and(|it| it.kind == Kind::Directory && it.size > 0);
        [Some((key.dir, Some(key.hash))), has_entries.then_some((ino, None))].map(|fragment| {
            let (dir, at) = fragment.filter(|&(dir, at)| lacks(inodes, names, dir, at))?;
            let request = Request::Prefetch { dir, at, most: 0 };
            self.demand(inodes, dir, now)?.spend(now).then_some(request)
        })
    }

    /// Puts in `room` the files to fetch along with the inline file `ino`, and gives their number.
    pub(crate) fn files_ahead(
        &mut self,
        inodes: &mut Inodes<M>,
        names: &mut Names<M>,
        ino: Ino,
        now: Instant,
        room: &mut [Ino],
    ) -> Option<usize> {
        let node = inodes.get_mut(ino)?;
        let (home, first_time) = (node.home, note_fetched(node));
        let demand = self.demand(inodes, home.dir, now).filter(|_| first_time)?;
        demand.bytes = (demand.bytes + BYTES_PER_MISS).min(MAX_AHEAD_BYTES);
        if demand.reads.count(now) < READS {
            return None;
        }
        let mut count = 0;
        each_entry_after(names, home.dir, home.hash, |ino| {
            let Some(node) = inodes.get_mut(ino).filter(|node| is_worth_fetching(node)) else {
                return true;
            };
            let rest = demand.bytes.checked_sub(node.attrs().allocated as usize);
            let (Some(rest), Some(place)) = (rest, room.get_mut(count)) else { return false };
            (*place, demand.bytes, count) = (ino, rest, count + 1);
            note_fetched(node)
        });
        Some(count)
    }

    /// A name in `dir` has been found absent, or its inode cached, without a request.
    pub fn saved_a_request(&mut self, dir: Ino) {
        self.earn(dir, ROUND_TRIP);
    }

    /// An inode that was prefetched from `dir` is being used.
    pub(crate) fn used_entry(&mut self, dir: &Node) {
        let Some(demand) = self.demand.get_mut(&dir.ino()) else { return };
        demand.earn(ROUND_TRIP);
        demand.used += 1;
        let paid = demand.used == dir.attrs().size.min(PAID);
        if let (true, Some(program), Some(at)) = (paid, demand.program, demand.fetched) {
            self.scores.prove(program, at);
        }
    }

    pub(crate) fn earn(&mut self, dir: Ino, entries: i32) {
        if let Some(demand) = self.demand.get_mut(&dir) {
            demand.earn(entries);
        }
    }

    pub(crate) fn used_contents(&mut self, dir: Ino, len: usize) {
        if let Some(demand) = self.demand.get_mut(&dir) {
            demand.bytes = (demand.bytes + 4 * len.max(BYTES_PER_MISS)).min(MAX_AHEAD_BYTES);
        }
    }

    /// Something in `dir` has been invalidated: all of its `listing`, or else one entry.
    pub(crate) fn charge_invalidation(&mut self, dir: Ino, listing: bool, now: Instant) {
        if let Some(demand) = self.demand.get_mut(&dir).filter(|it| it.fetched_lately(now)) {
            demand.earn(if listing { -FIRST_CREDIT } else { -INVALIDATION });
        }
    }
}

fn is_worth_fetching(node: &Node) -> bool {
    node.attrs().inline
        && node.attrs().allocated > 0
        && node.fetched != node.settled().generation
        && node.grant.kind().is_none()
}

/// Records that this host has the present contents. False if it had them before.
fn note_fetched(node: &mut Node) -> bool {
    let generation = node.settled().generation;
    core::mem::replace(&mut node.fetched, generation) != generation
}

/// Whether to expect news from the fragment of `dir` that has `at`, or else from any fragment.
fn lacks<M: Memory>(
    inodes: &Inodes<M>,
    names: &mut Names<M>,
    dir: Ino,
    at: Option<NameHash>,
) -> bool {
    // The reply would be older than what is known.
    if inodes.get(dir).is_none_or(Node::is_changing) {
        return false;
    }
    let range = names.listed_from(dir, at.unwrap_or(NameHash::FIRST));
    let Some(range) = range.filter(|range| at.is_none_or(|at| range.contains(&at))) else {
        return true;
    };
    let (mut lacking, mut seen) = (false, 0);
    each_entry_after(names, dir, at.unwrap_or(range.start), |ino| {
        lacking = inodes.get(ino).is_none();
        seen += 1;
        !lacking && seen < SAMPLE
    });
    lacking
}

/// Shows `visit` the cached entries of `dir`, going round from `hash`, while it returns true.
fn each_entry_after(
    names: &mut Names<impl Memory>,
    dir: Ino,
    hash: NameHash,
    mut visit: impl FnMut(Ino) -> bool,
) {
    let mut steps = 0..MAX_BATCH;
    for (mut from, to) in [(hash, NameHash::END), (NameHash::FIRST, hash)] {
        while let Some((hash, target)) = names.first_in(dir, from..to, |_, it| it.target()) {
            if steps.next().is_none() || target.is_some_and(|target| !visit(target.ino)) {
                return;
            }
            from = hash.next();
        }
    }
}
