//! What a change makes untrue.

use arrayvec::ArrayVec;
use kinfs_proto::meta::{HeldName, Rights};
use kinfs_proto::{Ino, NameHash};
use rustc_hash::FxHashMap;
use std::collections::BTreeMap;

const EACH_RIGHT: [Rights; 3] = [Rights::ACCESS, Rights::STATUS, Rights::LISTING];

/// The touches of one change. A rename has the most: two names and two inodes.
pub type Touches = ArrayVec<Touch, 4>;

/// Rights on an inode, and perhaps a name in it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Touch {
    pub ino: Ino,
    pub rights: Rights,
    pub name: Option<NameHash>,
}

impl Touch {
    pub fn inode(ino: Ino, rights: Rights) -> Self {
        Self { ino, rights, name: None }
    }

    pub fn status(ino: Ino) -> Self {
        Self::inode(ino, Rights::STATUS)
    }

    /// An entry that comes, goes or changes, and with it the directory's status.
    pub fn entry(name: HeldName) -> Self {
        Self { ino: name.dir, rights: Rights::STATUS, name: Some(name.hash) }
    }
}

#[derive(Default, PartialEq)]
struct Counts {
    rights: [u32; 3],
    names: BTreeMap<NameHash, u32>,
}

/// A multiset of touches.
#[derive(Default)]
pub struct TouchSet(FxHashMap<Ino, Counts>);

impl TouchSet {
    pub fn add(&mut self, touch: Touch) {
        let counts = self.0.entry(touch.ino).or_default();
        for (count, right) in counts.rights.iter_mut().zip(EACH_RIGHT) {
            *count += u32::from(touch.rights.contains(right));
        }
        if let Some(hash) = touch.name {
            *counts.names.entry(hash).or_default() += 1;
        }
    }

    /// Returns whether that was the last touch of some right or name.
    pub fn remove(&mut self, touch: Touch) -> bool {
        let Some(counts) = self.0.get_mut(&touch.ino) else { return false };
        let mut cleared = false;
        for (count, right) in counts.rights.iter_mut().zip(EACH_RIGHT) {
            if touch.rights.contains(right) {
                *count -= 1;
                cleared |= *count == 0;
            }
        }
        if let Some(hash) = touch.name {
            let count = counts.names.entry(hash).or_default();
            *count -= 1;
            if *count == 0 {
                counts.names.remove(&hash);
                cleared = true;
            }
        }
        if *counts == Counts::default() {
            self.0.remove(&touch.ino);
        }
        cleared
    }

    /// The rights that are touched. Any name touches `LISTING`.
    pub fn rights(&self, ino: Ino) -> Rights {
        let Some(counts) = self.0.get(&ino) else { return Rights::NONE };
        let by_names = if counts.names.is_empty() { Rights::NONE } else { Rights::LISTING };
        let touched = counts.rights.iter().zip(EACH_RIGHT).filter(|(&count, _)| count > 0);
        touched.fold(by_names, |all, (_, right)| all | right)
    }

    pub fn has_name(&self, name: HeldName) -> bool {
        self.0.get(&name.dir).is_some_and(|counts| counts.names.contains_key(&name.hash))
    }

    /// Whether a client that is losing the touches in this set may still be trusting `touch`.
    pub fn overlaps(&self, touch: Touch) -> bool {
        let Some(Counts { rights: [.., listings], names }) = self.0.get(&touch.ino) else {
            return false;
        };
        self.rights(touch.ino).intersects(touch.rights)
            || touch.name.is_some_and(|hash| *listings > 0 || names.contains_key(&hash))
    }
}
