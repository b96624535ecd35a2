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
        for offset in range {
            self.0 |= 1 << offset;
        }
    }

    fn contains(self, offset: usize) -> bool {
        self.0 >> offset & 1 == 1
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Contents {
    /// As many bytes as the file may have. After a loss some are unknown, until somebody reads them.
    bytes: Vec<Option<u8>>,
    /// The smallest size that the file may have.
    least: usize,
    /// The modification time in seconds, which is unspecified after a loss.
    mtime: Option<i64>,
    /// The client of each `Risk` that awaits its `Lose`. No other client may see the file meanwhile.
    at_risk: Vec<usize>,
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
    /// A client begins the changes that it is going to lose.
    Risk,
    /// A client has crashed, or was told that its changes to `unsynced` may be lost. Only there may
    /// what remains differ from the file.
    Lose {
        unsynced: Offsets,
        remains: Option<Vec<u8>>,
    },
}

impl Default for Contents {
    fn default() -> Self {
        Self { bytes: Vec::new(), least: 0, mtime: Some(1), at_risk: Vec::new() }
    }
}

impl Contents {
    /// Narrows the state to a file of between `least` and `most` bytes, if it can be one.
    fn sized(mut self, least: usize, most: usize) -> Option<Self> {
        self.least = self.least.max(least);
        self.bytes.truncate(most);
        (self.least <= self.bytes.len()).then_some(self)
    }

    /// Narrows the state to a file that gives `seen` to a read of `range`, if it can be one.
    fn showing(self, range: &Range<usize>, seen: &[u8]) -> Option<Self> {
        let end = range.start + seen.len();
        let least = if seen.is_empty() { 0 } else { end };
        let mut known = self.sized(least, if end < range.end { end } else { usize::MAX })?;
        let mut pairs = known.bytes.iter_mut().skip(range.start).zip(seen);
        pairs.all(|(byte, &seen)| *byte.get_or_insert(seen) == seen).then_some(known)
    }

    fn written(mut self, offset: usize, new: &[u8], mtime: i64) -> Self {
        let end = offset + new.len();
        self.bytes.resize(self.bytes.len().max(end), Some(0));
        for (byte, &new) in self.bytes[offset..end].iter_mut().zip(new) {
            *byte = Some(new);
        }
        Self { least: self.least.max(end), mtime: Some(mtime), ..self }
    }

    fn without(mut self, unsynced: Offsets) -> Option<Self> {
        self.at_risk.pop()?;
        let most = (self.bytes.len()..Offsets::END).find(|&at| !unsynced.contains(at));
        let last = (0..self.least).rfind(|&at| !unsynced.contains(at));
        let byte = |at| self.bytes.get(at).filter(|_| !unsynced.contains(at)).copied().flatten();
        let bytes = (0..most.unwrap_or(Offsets::END)).map(byte).collect();
        Some(Self { bytes, least: last.map_or(0, |last| last + 1), mtime: None, ..self })
    }
}

impl Model for Contents {
    /// Each operation comes with the client that did it.
    type Op = (usize, ContentOp);

    fn explains(&self, op: &Self::Op) -> Option<bool> {
        if !matches!(op, (_, ContentOp::Stat { .. } | ContentOp::Read { .. })) {
            return None;
        }
        self.after(op).map_or(Some(false), |known| (known == *self).then_some(true))
    }

    fn after(&self, (client, op): &Self::Op) -> Option<Self> {
        let mut next = self.at_risk.iter().all(|other| other == client).then(|| self.clone())?;
        match *op {
            ContentOp::Stat { size, mtime } => {
                next.sized(size, size).filter(|_| self.mtime.is_none_or(|known| known == mtime))
            }
            ContentOp::Read { ref range, ref bytes } => next.showing(range, bytes),
            ContentOp::Write { offset, ref bytes, mtime } => {
                Some(next.written(offset, bytes, mtime))
            }
            ContentOp::Append { offset, ref bytes, mtime } => {
                Some(next.sized(offset, offset)?.written(offset, bytes, mtime))
            }
            ContentOp::Truncate { size, mtime } => {
                next.bytes.resize(size, Some(0));
                Some(Self { least: size, mtime: Some(mtime), ..next })
            }
            ContentOp::Touch { mtime } => Some(next.written(0, &[], mtime)),
            ContentOp::Risk => {
                next.at_risk.push(*client);
                Some(next)
            }
            ContentOp::Lose { unsynced, remains: None } => next.without(unsynced),
            ContentOp::Lose { unsynced, remains: Some(ref remains) } => {
                next.without(unsynced)?.showing(&(0..usize::MAX), remains)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{ContentOp::*, *};

    /// Client 0 writes `[1]`, syncs, and then loses the `[2]` that it has appended.
    fn allows(before_the_loss: Option<usize>, reads: &[&[u8]]) -> bool {
        let write = |offset, byte| (0, Write { offset, bytes: vec![byte], mtime: 1 });
        let read = |client, bytes: &[u8]| (client, Read { range: 0..9, bytes: bytes.to_vec() });
        let mut ops = vec![write(0, 1), (0, Risk), write(1, 2)];
        ops.extend(before_the_loss.map(|client| read(client, &[1, 2])));
        ops.push((0, Lose { unsynced: Offsets(0b10), remains: None }));
        ops.extend(reads.iter().map(|bytes| read(1, bytes)));
        ops.iter().try_fold(Contents::default(), |state, op| state.after(op)).is_some()
    }

    #[test]
    fn a_loss_takes_only_what_was_not_synced() {
        assert!(allows(None, &[&[1]]) && allows(None, &[&[1, 2]]));
        assert!(!allows(None, &[&[]]) && !allows(None, &[&[0]]) && !allows(None, &[&[1, 2, 0]]));
    }

    #[test]
    fn what_remains_after_a_loss_stays_the_same() {
        assert!(!allows(None, &[&[1], &[1, 2]]) && !allows(None, &[&[1, 2], &[1, 0]]));
    }

    #[test]
    fn what_another_client_has_seen_is_not_lost() {
        assert!(allows(Some(0), &[]) && !allows(Some(1), &[]));
    }
}
