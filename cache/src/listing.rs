//! Listings. A directory is cached from its lowest hash up, and a change leaves a gap of one name.

use crate::names::Binding;
use crate::seals::Subject;
use crate::{Broken, Cache, Map, Memory, Stamp};
use kinfs_proto::meta::{Entry, HeldName, Place, Request, Target};
use kinfs_proto::{Ino, Instant, List, NameHash};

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
    /// Gives `emit` the entries of `dir`, from the hash `from` on, for as long as it returns true.
    pub fn list(
        &mut self,
        dir: Ino,
        mut from: NameHash,
        now: Instant,
        mut emit: impl FnMut(NameHash, &[u8], Target) -> bool,
    ) -> Listed {
        let (listed_to, gaps) = match self.nodes.get(&dir) {
            Some(node) if self.seals.leased(now) => (node.listed_to, node.gaps),
            _ => (NameHash::FIRST, 0),
        };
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
    pub fn listing_stamp(&self, dir: Ino) -> Stamp {
        self.seals.stamp(Subject::Listing(dir), true)
    }

    /// Checks the `entries` between `from` and `next`, and caches them if they are `held`.
    pub(crate) fn learn_entries(
        &mut self,
        dir: Ino,
        (from, next): (NameHash, NameHash),
        entries: List<'_, Entry<'_>>,
        held: bool,
    ) -> Result<(), Broken> {
        let mut hashes = entries.iter().map(|entry| self.key.hash(entry.name));
        let end = hashes.try_fold(from, |floor, hash| (floor <= hash).then_some(hash.next()));
        if next <= from || next > NameHash::END || end.is_none_or(|end| end > next) {
            return Err(Broken::Protocol);
        }
        self.make_room_for_names();
        match self.nodes.get_mut(&dir) {
            Some(node) if held && node.changing == 0 && from <= node.listed_to => {
                node.listed_to = node.listed_to.max(next);
            }
            _ => return Ok(()),
        }
        self.retain_names(dir, from, next, |binding| !matches!(binding, Binding::Gap));
        for Entry { name, target } in entries.iter() {
            self.bind(Place { dir, name }, Some(target), false)?;
        }
        Ok(())
    }

    pub(crate) fn learn_empty(&mut self, dir: Ino) {
        if let Some(node) = self.nodes.get_mut(&dir).filter(|node| node.changing == 0) {
            node.listed_to = NameHash::END;
        }
    }

    /// Drops the names that only the listing vouched for.
    pub(crate) fn drop_listing(&mut self, dir: Ino) {
        let Some(node) = self.nodes.get_mut(&dir) else { return };
        let listed_to = core::mem::replace(&mut node.listed_to, NameHash::FIRST);
        if listed_to != NameHash::FIRST {
            self.seals.spoil(Subject::Listing(dir));
            self.retain_names(dir, NameHash::FIRST, listed_to, |binding| {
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
