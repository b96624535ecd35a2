//! Names, present and absent.
//!
//! A name in the table is trusted because the server holds it for us, or because it lies within
//! its directory's listing, or both.

use crate::base::shared::Subject;
use crate::{Cache, Map, Memory, OutOfMemory, Token};
use kinfs_proto::limits::{MAX_BATCH, MAX_CACHED_NAMES};
use kinfs_proto::meta::{HeldName, Place, Target};
use kinfs_proto::{Ino, Instant, Kind, NameHash};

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
    /// The inode. It need not be held: only a lookup tells of one that has no view.
    pub target: Option<Target>,
    /// Stands for this answer.
    pub token: Token,
}

impl<M: Memory> Cache<M> {
    /// How the server and this cache refer to `place`.
    pub fn key_of(&self, place: Place<'_>) -> HeldName {
        HeldName { dir: place.dir, hash: self.key.hash(place.name) }
    }

    /// Where `place` leads, if that can be said without a `Lookup`.
    pub fn resolve(&mut self, place: Place<'_>, now: Instant) -> Option<Resolved> {
        let key = self.key_of(place);
        let (target, subject) = match self.names.get(&key) {
            Some(Binding::Known { name, target, .. }) if **name == *place.name.as_bytes() => {
                (*target, Subject::Name(key))
            }
            Some(_) => return None,
            None => self.listed(key).then_some((None, Subject::Listing(key.dir)))?,
        };
        let rank = self.rank_of(key.dir);
        let token = self.shared.token(subject, rank, true);
        self.shared.leased(rank, now).then_some(Resolved { target, token })
    }

    /// Gives `place` back, if it still leads to `ino`: the caller has evicted its copy.
    pub fn evict_name(&mut self, place: Place<'_>, ino: Option<Ino>) {
        self.evict_key(self.key_of(place), ino);
    }

    pub(crate) fn evict_key(&mut self, key: HeldName, ino: Option<Ino>) {
        if let Some(Binding::Known { target, .. }) = self.names.get(&key) {
            if target.map(|target| target.ino) == ino {
                self.give_name_back(key);
            }
        }
    }

    /// Drops about `count` names, going round the table.
    pub fn trim_names(&mut self, count: usize) {
        let goal = self.names.count().saturating_sub(count);
        while self.names.count() > goal {
            let next = self.names.first_from(&self.trimmed_to);
            let Some(key) = next.or_else(|| self.names.first_from(&HeldName::default())) else {
                return;
            };
            self.trimmed_to = key;
            self.drop_listing(key.dir);
            self.give_name_back(key);
            self.remove_name(key);
        }
        self.ranks().iter().for_each(|rank| self.links.at(rank).returns.hurry());
    }

    fn give_name_back(&mut self, key: HeldName) {
        let (listed, rank) = (self.listed(key), self.rank_of(key.dir));
        let Some(Binding::Known { target, held, .. }) = self.names.get_mut(&key) else { return };
        if core::mem::take(held) {
            self.links.at(rank).returns.name(key);
        }
        if !listed || target.is_none() {
            self.remove_name(key);
        }
    }

    pub(crate) fn remove_name(&mut self, key: HeldName) {
        match (self.names.remove(&key), self.nodes.get_mut(&key.dir)) {
            (Some(Binding::Known { .. }), _) => self.shared.spoil(Subject::Name(key)),
            (Some(Binding::Gap), Some(dir)) => dir.gaps = dir.gaps.saturating_sub(1),
            _ => {}
        }
    }

    /// The first name in `dir` from `hash` on.
    pub(crate) fn first_name(&mut self, dir: Ino, hash: NameHash) -> Option<HeldName> {
        self.names.first_from(&HeldName { dir, hash }).filter(|key| key.dir == dir)
    }

    pub(crate) fn drop_names_in(&mut self, dir: Ino) {
        while let Some(key) = self.first_name(dir, NameHash(0)) {
            self.remove_name(key);
        }
    }

    /// Stops trusting a name, because it is about to change.
    pub(crate) fn doubt_name(&mut self, key: HeldName) {
        self.remove_name(key);
        if !self.listed(key) {
            return;
        }
        self.shared.spoil(Subject::Listing(key.dir));
        self.make_room_for_names();
        let listed = self.listed(key);
        match self.nodes.get_mut(&key.dir) {
            Some(dir) if listed && self.names.insert(key, Binding::Gap).is_ok() => {
                dir.gaps = dir.gaps.saturating_add(1);
            }
            _ => self.drop_listing(key.dir),
        }
    }

    /// Another client is changing a name. A directory in use there may be moving.
    pub(crate) fn invalidate_name(&mut self, key: HeldName) {
        if let Some(Binding::Known {
            target: Some(Target { ino, kind: Kind::Directory }), ..
        }) = self.names.get(&key)
        {
            self.relocate(*ino);
        }
        self.doubt_name(key);
    }

    pub(crate) fn make_room_for_names(&mut self) {
        if self.names.count() >= MAX_CACHED_NAMES {
            self.trim_names(MAX_BATCH);
        }
    }

    /// Records a deferred change to a name, which the server is going to hold for us.
    pub(crate) fn rebind(&mut self, place: Place<'_>, target: Option<Target>) {
        self.make_room_for_names();
        self.shared.spoil(Subject::Listing(place.dir));
        if self.bind(place, target, true).is_err() {
            self.doubt_name(self.key_of(place));
        }
    }

    /// Enters a name that the server now holds for us, or that is part of a listing.
    pub(crate) fn bind(
        &mut self,
        place: Place<'_>,
        target: Option<Target>,
        hold: bool,
    ) -> Result<(), OutOfMemory> {
        let key = self.key_of(place);
        if hold {
            self.links.at(self.rank_of(key.dir)).returns.keep_name(key);
        }
        if let Some(node) = target.and_then(|target| self.nodes.get_mut(&target.ino)) {
            node.home = key;
        }
        if let Some(Binding::Known { name, target: known, held }) = self.names.get_mut(&key) {
            if *known == target && **name == *place.name.as_bytes() {
                *held |= hold;
                return Ok(());
            }
        }
        let name = M::copy(place.name.as_bytes())?;
        self.remove_name(key);
        self.names.insert(key, Binding::Known { name, target, held: hold })
    }
}
