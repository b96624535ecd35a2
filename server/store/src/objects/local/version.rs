//! The versions of one block of an object: the stable one, and the one that is being written.

use std::sync::LazyLock;

/// The bytes under one checksum.
pub const BLOCK: u64 = 4096;
pub static ZEROS: [u8; BLOCK as usize] = [0; BLOCK as usize];
/// The bytes of an encoded version.
pub const VERSION: usize = 6;

const KIND_SHIFT: u16 = 13;
const NO_VERSION: u16 = 3 << KIND_SHIFT;
pub const WRITTEN_OFF: u16 = 1 << 15;

static SUM_OF_ZEROS: LazyLock<u32> = LazyLock::new(|| crc32fast::hash(&ZEROS));

/// The checksum of a block that has `bytes`, and then zeros.
pub fn checksum(bytes: &[u8]) -> u32 {
    if bytes.is_empty() {
        return *SUM_OF_ZEROS;
    }
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(bytes);
    hasher.update(&ZEROS[bytes.len()..]);
    hasher.finalize()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Zeros that take no space.
    Hole = 0,
    /// Bytes that take a block. With a length of zero, the space has only been set aside.
    Data = 1,
    /// Bytes whose checksum is gone, so that they cannot be read.
    Unknown = 2,
}

/// What a block has at one time: `len` bytes, and then zeros.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Version {
    pub kind: Kind,
    pub len: u16,
    pub sum: u32,
}

impl Version {
    pub const UNKNOWN: Self = Self { kind: Kind::Unknown, len: BLOCK as u16, sum: 0 };

    pub fn hole() -> Self {
        Self { kind: Kind::Hole, ..Self::of(&[]) }
    }

    pub fn of(bytes: &[u8]) -> Self {
        Self { kind: Kind::Data, len: bytes.len() as u16, sum: checksum(bytes) }
    }

    /// Whether a block that has `bytes`, and then zeros, starts with this version.
    pub fn starts(&self, bytes: &[u8]) -> bool {
        self.kind != Kind::Unknown && checksum(&bytes[..bytes.len().min(self.end())]) == self.sum
    }

    /// Whether `bytes` have anything but zeros beyond this version's length.
    pub fn is_exceeded_by(&self, bytes: &[u8]) -> bool {
        bytes.get(self.end()..).is_some_and(|rest| rest != &ZEROS[..rest.len()])
    }

    pub fn end(&self) -> usize {
        self.len.into()
    }

    pub fn encode(version: Option<Self>, flags: u16, out: &mut [u8]) {
        let word = version.map_or(NO_VERSION, |it| (it.kind as u16) << KIND_SHIFT | it.len);
        out[..4].copy_from_slice(&version.map_or(0, |it| it.sum).to_le_bytes());
        out[4..VERSION].copy_from_slice(&(word | flags).to_le_bytes());
    }

    pub fn decode(&[a, b, c, d, low, high]: &[u8; VERSION]) -> (Option<Self>, bool) {
        let (sum, word) = (u32::from_le_bytes([a, b, c, d]), u16::from_le_bytes([low, high]));
        let kind = [Kind::Hole, Kind::Data, Kind::Unknown].get(usize::from(word >> KIND_SHIFT & 3));
        let len = (word & ((1 << KIND_SHIFT) - 1)).min(BLOCK as u16);
        (kind.map(|&kind| Self { kind, len, sum }), word & WRITTEN_OFF != 0)
    }
}

/// How far a pending version has got. Each number is that of the file's syncs that had begun then.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// The version was in the table on the disk, and its bytes may or may not be there.
    Found,
    /// The version is in the table, and its bytes wait until that is stable.
    Announced(u64),
    Written(u64),
}

#[derive(Clone, Copy, Debug)]
pub struct Entry {
    pub stable: Version,
    pub pending: Option<(Version, Stage)>,
    /// Whether a repair has accepted that the bytes do not match.
    pub written_off: bool,
}

impl Entry {
    pub fn new(stable: Version) -> Self {
        Self { stable, pending: None, written_off: false }
    }

    /// The version that the block has, unless a crash has interrupted its change.
    pub fn current(&self) -> Version {
        match self.pending {
            Some((version, Stage::Found | Stage::Written(_))) => version,
            Some((_, Stage::Announced(_))) | None => self.stable,
        }
    }

    /// The version that a block with `bytes` has. `None` if it is damaged.
    ///
    /// An append may reach the disk without its entry, so bytes beyond a version do not count. But
    /// if its entry is there, they must be the pending version's or zeros, unless the host file has
    /// kept an older length and ends among them.
    pub fn identify(&self, bytes: &[u8]) -> Option<Version> {
        let current = self.current();
        if current.starts(bytes) {
            return Some(current);
        }
        let interrupted = matches!(self.pending, Some((_, Stage::Found)));
        let incomplete = bytes.len() < current.end() || !self.stable.is_exceeded_by(bytes);
        (interrupted && incomplete && self.stable.starts(bytes)).then_some(self.stable)
    }

    /// Makes `version` the block's only one.
    pub fn settle(&mut self, version: Version) {
        let written_off = self.written_off && version.sum == self.stable.sum;
        *self = Self { stable: version, pending: None, written_off };
    }
}
