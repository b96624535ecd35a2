//! Names, present and absent.
//!
//! A name in the table is trusted because the server holds it for us, or because it lies within
//! its directory's listing, or both. A directory is listed in ranges of hashes, and a change leaves a
//! gap of one name.

use super::{listings::Listings, Node};
use crate::base::{Map, Memory, OutOfMemory, Subject, Token};
use core::ops::Range;
use kinfs_proto::meta::{HeldName, Place, Request, Target};
use kinfs_proto::{HashKey, Ino, Instant, Name, NameHash};

/// With more gaps than this, one request for a whole range is cheaper than one for each.
const GAPS_ASKED_SINGLY: u32 = 4;

pub(crate) enum Binding<M: Memory> {
    Known {
        name: M::Bytes,
        target: Option<Target>,
        held: bool,
    },
    /// A name within a listing that has changed since.
    Gap,
}

impl<M: Memory> Binding<M> {
    pub(crate) fn target(&self) -> Option<Target> {
        match self {
            Self::Known { target, .. } => *target,
            Self::Gap => None,
        }
    }
}

/// Where a name leads, if anywhere.
#[derive(Clone, Copy, Debug)]
pub struct Resolved {
    /// The inode. It need not be held: only a lookup tells of one that has no snapshot.
    pub target: Option<Target>,
    /// The token for this answer.
    pub token: Token,
}

/// Why [`Cache::list`](crate::Cache::list) stopped.
#[derive(Clone, Copy, Debug)]
pub enum Listed {
    /// The caller declined an entry.
    Paused,
    /// There are no more entries.
    End,
    /// The next entries, if any, are in the reply to this `List`.
    Ask(Request<'static>),
}

/// The cached names and listings. Only a directory whose inode is cached has any.
pub struct Names<M: Memory> {
    shared: M::Shared,
    key: HashKey,
    bindings: M::Map<HeldName, Binding<M>>,
    listings: Listings<M>,
    /// Where the last trimming stopped.
    trimmed_to: HeldName,
}

impl<M: Memory> Names<M> {
    pub(crate) fn new(shared: M::Shared) -> Self {
        let (key, bindings, trimmed_to) = Default::default();
        Self { shared, key, bindings, listings: Listings::new(), trimmed_to }
    }

    /// How many names are cached.
    pub fn count(&self) -> usize {
        self.bindings.count()
    }

    /// The file system's key for hashing names.
    pub fn key(&self) -> HashKey {
        self.key
    }

    pub(crate) fn set_key(&mut self, key: HashKey) {
        self.key = key;
    }

    /// How the server and this cache refer to `place`.
    pub fn key_of(&self, place: Place<'_>) -> HeldName {
        HeldName { dir: place.dir, hash: self.key.hash(place.name) }
    }

    pub(crate) fn get(&self, key: HeldName) -> Option<&Binding<M>> {
        self.bindings.get(&key)
    }

    /// The first entry of `dir` among `hashes`, and what `read` makes of it.
    pub(crate) fn first_in<R>(
        &mut self,
        dir: Ino,
        hashes: Range<NameHash>,
        read: impl FnOnce(NameHash, &Binding<M>) -> R,
    ) -> Option<(NameHash, R)> {
        self.bindings.find_from(&HeldName { dir, hash: hashes.start }, |key, binding| {
            (key.dir == dir && key.hash < hashes.end).then(|| (key.hash, read(key.hash, binding)))
        })?
    }

    /// The first listed range of `dir` that ends after `hash`.
    pub(crate) fn listed_from(&mut self, dir: Ino, hash: NameHash) -> Option<Range<NameHash>> {
        self.listings.first_from(dir, hash)
    }

    pub(crate) fn resolve(&mut self, dir: &Node, name: Name<'_>, now: Instant) -> Option<Resolved> {
        let key = self.key_of(Place { dir: dir.ino(), name });
        let (target, subject) = match self.bindings.get(&key) {
            Some(Binding::Known { name: known, target, .. }) if **known == *name.as_bytes() => {
                (*target, Subject::Name(key))
            }
            Some(_) => return None,
            None => self.listings.around(key).map(|_| (None, Subject::Listing(key.dir)))?,
        };
        let token = self.shared.token(subject, dir.rank);
        self.shared.is_leased(dir.rank, now).then_some(Resolved { target, token })
    }

    /// Gives `emit` the entries of a directory from `start` on, for as long as it returns true.
    pub(crate) fn list(
        &mut self,
        node: Option<&Node>,
        start @ HeldName { dir, hash: mut from }: HeldName,
        now: Instant,
        mut emit: impl FnMut(NameHash, &[u8], Target) -> bool,
    ) -> Listed {
        let leased = node.is_some_and(|node| self.shared.is_leased(node.rank, now));
        let listed_to = self.listings.around(start).filter(|_| leased).map_or(from, |it| it.end);
        let many_gaps = node.is_some_and(|node| node.gaps > GAPS_ASKED_SINGLY);
        let mut visit = |hash: NameHash, binding: &Binding<M>| match binding {
            Binding::Known { name, target, .. } => {
                target.is_some_and(|target| !emit(hash, name, target)).then_some(Listed::Paused)
            }
            Binding::Gap => {
                let to = if many_gaps { NameHash::END } else { hash.next() };
                Some(Listed::Ask(Request::List { dir, from: hash, to }))
            }
        };
        while let Some((hash, stop)) = self.first_in(dir, from..listed_to, &mut visit) {
            if let Some(stop) = stop {
                return stop;
            }
            from = hash.next();
        }
        match from.max(listed_to) {
            from if from >= NameHash::END => Listed::End,
            from => Listed::Ask(Request::List { dir, from, to: NameHash::END }),
        }
    }

    /// Enters a name that is part of a listing or, with `hold`, that the server now holds for us.
    pub(crate) fn bind(
        &mut self,
        dir: &mut Node,
        key: HeldName,
        name: Name<'_>,
        target: Option<Target>,
        hold: bool,
    ) -> Result<(), OutOfMemory> {
        let old = self.bindings.get_mut(&key);
        let replaces = old.is_some();
        if let Some(Binding::Known { name: known, target: known_target, held }) = old {
            if *known_target == target && **known == *name.as_bytes() {
                *held |= hold;
                return Ok(());
            }
        }
        let name = M::copy(name.as_bytes())?;
        if replaces {
            self.remove(dir, key);
        }
        dir.has_names = true;
        self.bindings.insert(key, Binding::Known { name, target, held: hold })
    }

    /// Records that `hashes` are listed, which closes the gaps there. The caller binds the entries.
    pub(crate) fn add_listing(
        &mut self,
        dir: &mut Node,
        hashes: Range<NameHash>,
    ) -> Result<(), OutOfMemory> {
        dir.has_names = true;
        self.listings.add(dir.ino(), hashes.clone())?;
        if dir.gaps > 0 {
            self.retain(dir, hashes, |binding| !matches!(binding, Binding::Gap));
        }
        Ok(())
    }

    /// Records that a new directory has no entries. Without memory, the server is asked.
    pub(crate) fn list_as_empty(&mut self, dir: &mut Node) {
        dir.has_names = true;
        let _ = self.listings.add(dir.ino(), NameHash::FIRST..NameHash::END);
    }

    /// Stops trusting a name, because it is about to change.
    pub(crate) fn doubt(&mut self, dir: &mut Node, key: HeldName) {
        self.remove(dir, key);
        if self.listings.around(key).is_some() {
            self.shared.invalidate(Subject::Listing(key.dir));
            match self.bindings.insert(key, Binding::Gap) {
                Ok(()) => dir.gaps = dir.gaps.saturating_add(1),
                Err(OutOfMemory) => self.drop_listing(dir),
            }
        }
    }

    /// Drops a name unless a listing needs it, and says whether the server is to be told.
    pub(crate) fn release(&mut self, dir: &mut Node, key: HeldName) -> bool {
        let Some(Binding::Known { target, held, .. }) = self.bindings.get_mut(&key) else {
            return false;
        };
        let was_held = core::mem::take(held);
        if target.is_none() || self.listings.around(key).is_none() {
            self.remove(dir, key);
        }
        was_held
    }

    /// The next name to trim, going round the table.
    pub(crate) fn next_to_trim(&mut self) -> Option<HeldName> {
        let next = self.bindings.first_from(&self.trimmed_to);
        self.trimmed_to = next.or_else(|| self.bindings.first_from(&HeldName::default()))?;
        Some(self.trimmed_to)
    }

    pub(crate) fn remove(&mut self, dir: &mut Node, key: HeldName) {
        match self.bindings.remove(&key) {
            Some(Binding::Known { .. }) => self.shared.invalidate(Subject::Name(key)),
            Some(Binding::Gap) => dir.gaps = dir.gaps.saturating_sub(1),
            None => {}
        }
    }

    /// Drops the listing of `dir`, and the names that only the listing vouched for.
    pub(crate) fn drop_listing(&mut self, dir: &mut Node) {
        while let Some(hashes) = self.listings.pop(dir.ino()) {
            self.shared.invalidate(Subject::Listing(dir.ino()));
            self.retain(dir, hashes, |binding| {
                matches!(binding, Binding::Known { held: true, .. })
            });
        }
    }

    /// Drops the listing of `dir` and all names in it.
    pub(crate) fn clear(&mut self, dir: &mut Node) {
        if core::mem::take(&mut dir.has_names) {
            self.drop_listing(dir);
            self.retain(dir, NameHash(0)..NameHash::END, |_| false);
        }
    }

    fn retain(&mut self, dir: &mut Node, hashes: Range<NameHash>, keep: fn(&Binding<M>) -> bool) {
        let (ino, mut from) = (dir.ino(), hashes.start);
        while let Some((hash, kept)) = self.first_in(ino, from..hashes.end, |_, it| keep(it)) {
            if !kept {
                self.remove(dir, HeldName { dir: ino, hash });
            }
            from = hash.next();
        }
    }
}
