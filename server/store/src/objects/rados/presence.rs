//! The files that this process knows to have had a head. A head stays until its file is removed, and
//! the number of that is never used again, so this knowledge does not get old.

use kinfs_proto::Ino;
use std::{collections::HashMap, mem};

/// The files in each of the two maps.
const HALF: usize = 32_768;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Presence {
    /// The file's head has been read.
    Seen,
    /// The file's head has been read, and was gone later.
    Gone,
    /// A caller has said that the file has contents, and it had no head.
    Expected,
}

/// When the newer map is full, it replaces the older.
#[derive(Default)]
pub struct PresenceCache {
    newer: HashMap<Ino, Presence>,
    older: HashMap<Ino, Presence>,
}

impl PresenceCache {
    pub fn get(&mut self, ino: Ino) -> Option<Presence> {
        let presence = *self.newer.get(&ino).or_else(|| self.older.get(&ino))?;
        self.set(ino, presence);
        Some(presence)
    }

    pub fn set(&mut self, ino: Ino, presence: Presence) {
        self.newer.insert(ino, presence);
        if self.newer.len() >= HALF {
            self.older = mem::take(&mut self.newer);
        }
    }

    pub fn forget(&mut self, ino: Ino) {
        self.newer.remove(&ino);
        self.older.remove(&ino);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_in_use_stays_while_others_come_and_go() {
        let mut known = PresenceCache::default();
        for number in 1..=3 * HALF as u64 {
            known.set(Ino(number), Presence::Seen);
            assert_eq!(known.get(Ino(1)), Some(Presence::Seen));
        }
        assert_eq!(known.get(Ino(2)), None);
    }
}
