//! Listings. A directory is cached in ranges of hashes, and a change leaves a gap of one name.

use crate::base::shared::Subject;
use crate::coherence::names::Binding;
use crate::{Broken, Cache, Map, Memory, OutOfMemory, Token};
use core::ops::Range;
use kinfs_proto::meta::{Entry, HeldName, Place, Request, Target};
use kinfs_proto::{Ino, Instant, List, NameHash, Rank};

/// With more gaps than this, one request for a whole range is cheaper than one for each.
const GAPS_ASKED_SINGLY: u32 = 4;

/// Why [`Cache::list`] stopped.
#[derive(Clone, Copy, Debug)]
pub enum Listed {
    /// The caller declined an entry.
    Paused,
    /// There are no more entries.
    End,
    /// The next entries, if any, are in the reply to this `List`.
    Ask(Request<'static>),
}

impl<M: Memory> Cache<M> {
    /// The first listed range of `dir` that ends after `hash`.
    pub(crate) fn listed_from(&mut self, dir: Ino, hash: NameHash) -> Option<Range<NameHash>> {
        let end = self.listed.first_from(&HeldName { dir, hash: hash.next() })?;
        self.listed.get(&end).filter(|_| end.dir == dir).map(|&start| start..end.hash)
    }

    /// Whether the name is absent unless the table has it.
    pub(crate) fn listed(&mut self, HeldName { dir, hash }: HeldName) -> bool {
        self.listed_from(dir, hash).is_some_and(|range| range.start <= hash)
    }

    fn add_range(&mut self, dir: Ino, mut new: Range<NameHash>) -> Result<(), OutOfMemory> {
        let before = NameHash(new.start.0.saturating_sub(1));
        while let Some(old) = self.listed_from(dir, before).filter(|old| old.start <= new.end) {
            self.listed.remove(&HeldName { dir, hash: old.end });
            new = new.start.min(old.start)..new.end.max(old.end);
        }
        self.listed.insert(HeldName { dir, hash: new.end }, new.start)
    }

    /// Gives `emit` the entries of `dir`, from the hash `from` on, for as long as it returns true.
    pub fn list(
        &mut self,
        dir: Ino,
        mut from: NameHash,
        now: Instant,
        mut emit: impl FnMut(NameHash, &[u8], Target) -> bool,
    ) -> Listed {
        let range = self.listed_from(dir, from).filter(|range| range.start <= from);
        let leased = self.shared.leased(self.rank_of(dir), now);
        let listed_to = range.filter(|_| leased).map_or(from, |range| range.end);
        let gaps = self.nodes.get(&dir).map_or(0, |node| node.gaps);
        while let Some(key) = self.first_name(dir, from).filter(|key| key.hash < listed_to) {
            match self.names.get(&key) {
                Some(Binding::Known { name, target: Some(target), .. }) => {
                    if !emit(key.hash, name, *target) {
                        return Listed::Paused;
                    }
                }
                Some(Binding::Gap) => {
                    let to = if gaps > GAPS_ASKED_SINGLY { NameHash::END } else { key.hash.next() };
                    return Listed::Ask(Request::List { dir, from: key.hash, to });
                }
                _ => {}
            }
            from = key.hash.next();
        }
        match from.max(listed_to) {
            from if from >= NameHash::END => Listed::End,
            from => Listed::Ask(Request::List { dir, from, to: NameHash::END }),
        }
    }

    /// Stands for what [`Self::list`] has just given of `dir`, and for the lack of other entries.
    pub fn listing_token(&self, dir: Ino) -> Token {
        self.shared.token(Subject::Listing(dir), self.rank_of(dir), true)
    }

    /// Checks the `entries` between `from` and `next`, and caches them if they are `listed`. With
    /// `held`, each name is held too.
    pub(crate) fn learn_entries(
        &mut self,
        (rank, dir): (Rank, Ino),
        (from, next): (NameHash, NameHash),
        entries: List<'_, Entry<'_>>,
        (listed, held): (bool, bool),
    ) -> Result<(), Broken> {
        let end = entries.iter().try_fold(from, |floor, Entry { name, target }| {
            let hash = self.key.hash(name);
            (floor <= hash && self.may_exist(target)).then_some(hash.next())
        });
        if next <= from || next > NameHash::END || end.is_none_or(|end| end > next) {
            return Err(Broken::Protocol);
        }
        self.make_room_for_names();
        if listed {
            self.return_if_unknown(rank, dir);
        }
        if !listed || !self.may_learn_names(rank, dir) {
            return Ok(());
        }
        self.add_range(dir, from..next)?;
        self.retain_names(dir, from, next, |binding| !matches!(binding, Binding::Gap));
        for Entry { name, target } in entries.iter() {
            self.bind(Place { dir, name }, Some(target), held)?;
        }
        Ok(())
    }

    /// Whether what `rank` has just said of the names in `dir` may be kept.
    pub(crate) fn may_learn_names(&mut self, rank: Rank, dir: Ino) -> bool {
        self.rehome(dir, rank) && self.nodes.get(&dir).is_some_and(|node| !node.is_changing())
    }

    /// Records that a new directory has no entries. Without memory, the server is asked.
    pub(crate) fn list_as_empty(&mut self, dir: Ino) {
        let _ = self.add_range(dir, NameHash::FIRST..NameHash::END);
    }

    /// Drops the names that only the listing vouched for.
    pub(crate) fn drop_listing(&mut self, dir: Ino) {
        while let Some(Range { start, end }) = self.listed_from(dir, NameHash(0)) {
            self.listed.remove(&HeldName { dir, hash: end });
            self.shared.spoil(Subject::Listing(dir));
            self.retain_names(dir, start, end, |binding| {
                matches!(binding, Binding::Known { held: true, .. })
            });
        }
    }

    fn retain_names(
        &mut self,
        dir: Ino,
        mut from: NameHash,
        to: NameHash,
        keep: impl Fn(&Binding<M>) -> bool,
    ) {
        while let Some(HeldName { hash, .. }) = self.first_name(dir, from).filter(|k| k.hash < to) {
            if !self.names.get(&HeldName { dir, hash }).is_some_and(&keep) {
                self.remove_name(HeldName { dir, hash });
            }
            from = hash.next();
        }
    }
}
