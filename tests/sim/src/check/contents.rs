//! The specification of a file's bytes, size and modification time.

use super::linearize::Model;
use std::ops::Range;

/// A set of offsets in a file.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Offsets(u64);

impl Offsets {
    /// No file grows beyond this.
    pub const END: usize = u64::BITS as usize;

    pub fn add(&mut self, range: Range<usize>) {
        range.for_each(|offset| self.0 |= 1 << offset);
    }

    fn contains(self, offset: usize) -> bool {
        self.0 >> offset & 1 == 1
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Contents {
    bytes: Vec<u8>,
    /// In seconds. Unspecified after a loss.
    mtime: Option<i64>,
}

#[derive(Debug)]
pub enum ContentOp {
    Stat {
        size: usize,
        mtime: i64,
    },
    Read {
        range: Range<usize>,
        bytes: Vec<u8>,
    },
    Write {
        offset: usize,
        bytes: Vec<u8>,
        mtime: i64,
    },
    Append {
        offset: usize,
        bytes: Vec<u8>,
        mtime: i64,
    },
    Truncate {
        size: usize,
        mtime: i64,
    },
    Touch {
        mtime: i64,
    },
    /// A client was told that its changes to `unsynced` may be lost. Only there may `remains`
    /// differ from the file.
    Lose {
        unsynced: Offsets,
        remains: Vec<u8>,
    },
}

impl Default for Contents {
    fn default() -> Self {
        Self { bytes: Vec::new(), mtime: Some(1) }
    }
}

impl Contents {
    fn written(&self, offset: usize, new: &[u8], mtime: i64) -> Self {
        let mut bytes = self.bytes.clone();
        bytes.resize(bytes.len().max(offset + new.len()), 0);
        bytes[offset..][..new.len()].copy_from_slice(new);
        Self { bytes, mtime: Some(mtime) }
    }
}

impl Model for Contents {
    type Op = ContentOp;

    fn explains(&self, op: &ContentOp) -> Option<bool> {
        let len = self.bytes.len();
        match op {
            ContentOp::Stat { size, mtime } => {
                Some(len == *size && self.mtime.is_none_or(|known| known == *mtime))
            }
            ContentOp::Read { range, bytes } => {
                Some(self.bytes[range.start.min(len)..range.end.min(len)] == **bytes)
            }
            _ => None,
        }
    }

    fn after(&self, op: &ContentOp) -> Option<Self> {
        match op {
            ContentOp::Write { offset, bytes, mtime } => Some(self.written(*offset, bytes, *mtime)),
            ContentOp::Append { offset, bytes, mtime } => {
                (*offset == self.bytes.len()).then(|| self.written(*offset, bytes, *mtime))
            }
            ContentOp::Truncate { size, mtime } => {
                let mut contents = self.written(*size, &[], *mtime);
                contents.bytes.truncate(*size);
                Some(contents)
            }
            ContentOp::Touch { mtime } => Some(self.written(0, &[], *mtime)),
            ContentOp::Lose { unsynced, remains } => (0..Offsets::END)
                .all(|at| unsynced.contains(at) || self.bytes.get(at) == remains.get(at))
                .then(|| Self { bytes: remains.clone(), mtime: None }),
            _ => None,
        }
    }
}
