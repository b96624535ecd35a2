//! The mounts and the files that a server works most for, in a table of fixed size.
//!
//! Each key belongs to a set of a few places, within which the frequent ones are found as by Misra
//! and Gries. So a request costs one multiplication and a look at one set. A key is counted from
//! when it got its place: counts can be too low, and never too high.

use kinfs_proto::{ClientId, Ino};

/// Mounts, and as many files, whose load a server counts. A power of two.
pub const MAX_BUSY: usize = 1024;
const WAYS: usize = 4;
const SETS: usize = MAX_BUSY / WAYS;
/// How many other keys can miss in a set before an idle key loses its place.
const MAX_CREDIT: u8 = 8;

/// Work that has been done for a mount, or on a file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Load {
    /// Requests and deferred changes.
    pub operations: u64,
    /// Bytes that an I/O server has sent.
    pub read: u64,
    /// Bytes that an I/O server has stored.
    pub written: u64,
    /// Bytes that peer clients say they got from other clients.
    pub borrowed: u64,
}

impl Load {
    /// One operation, which moves no contents.
    pub const ONE: Self = Self { operations: 1, read: 0, written: 0, borrowed: 0 };

    fn add(&mut self, more: Self) {
        self.operations = self.operations.saturating_add(more.operations);
        self.read = self.read.saturating_add(more.read);
        self.written = self.written.saturating_add(more.written);
        self.borrowed = self.borrowed.saturating_add(more.borrowed);
    }
}

#[derive(Clone, Copy, Default)]
struct Place {
    key: u64,
    /// At zero another key may take the place.
    credit: u8,
    load: Load,
}

/// The load of up to [`MAX_BUSY`] keys.
#[derive(Clone)]
pub struct Busiest(Vec<[Place; WAYS]>);

impl Default for Busiest {
    fn default() -> Self {
        Self(vec![Default::default(); SETS])
    }
}

impl Busiest {
    fn add(&mut self, key: u64, load: Load) {
        // Fibonacci hashing, which spreads neighbouring inode numbers evenly.
        let index = key.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (u64::BITS - SETS.ilog2());
        let Some(set) = self.0.get_mut(index as usize) else { return };
        if let Some(own) = set.iter_mut().find(|place| place.key == key) {
            own.credit = MAX_CREDIT.min(own.credit + 1);
            own.load.add(load);
        } else if let Some(free) = set.iter_mut().find(|place| place.credit == 0) {
            *free = Place { key, credit: 1, load };
        } else {
            set.iter_mut().for_each(|place| place.credit -= 1);
        }
    }

    /// Each key that has a place, with its load since it got that.
    pub fn iter(&self) -> impl Iterator<Item = (u64, Load)> + '_ {
        let used = self.0.iter().flatten().filter(|place| place.load != Load::default());
        used.map(|place| (place.key, place.load))
    }
}

/// What one server has been doing.
#[derive(Clone, Default)]
pub struct TopTable {
    /// The load of each mount, by [`ClientId`].
    pub mounts: Busiest,
    /// The load of each file, by [`Ino`].
    pub files: Busiest,
}

impl TopTable {
    /// Enters what has been done for `client`, to `file` if it was about one.
    pub fn enter(&mut self, client: ClientId, file: Option<Ino>, load: Load) {
        self.mounts.add(client.0, load);
        if let Some(ino) = file {
            self.files.add(ino.0, load);
        }
    }
}
