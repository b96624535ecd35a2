//! The files that this process knows to have had a head. A head stays until its file is removed, and
//! the number of that is never used again, so this knowledge does not get old.

use kinfs_proto::Ino;
use std::{collections::HashMap, mem};

/// The files in each of the two maps.
const HALF: usize = 32_768;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Knowledge {
    /// Its head has been read.
    Seen,
    /// Its head has been read, and was gone later.
    Gone,
    /// A caller has said that it has contents, and it had no head.
    Expected,
}

/// When the newer map is full, it replaces the older.
#[derive(Default)]
pub struct Known {
    newer: HashMap<Ino, Knowledge>,
    older: HashMap<Ino, Knowledge>,
}

impl Known {
    pub fn get(&mut self, ino: Ino) -> Option<Knowledge> {
        let knowledge = *self.newer.get(&ino).or_else(|| self.older.get(&ino))?;
        self.set(ino, knowledge);
        Some(knowledge)
    }

    pub fn set(&mut self, ino: Ino, knowledge: Knowledge) {
        self.newer.insert(ino, knowledge);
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
        let mut known = Known::default();
        for number in 1..=3 * HALF as u64 {
            known.set(Ino(number), Knowledge::Seen);
            assert_eq!(known.get(Ino(1)), Some(Knowledge::Seen));
        }
        assert_eq!(known.get(Ino(2)), None);
    }
}
