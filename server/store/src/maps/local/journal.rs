//! The journal: a file of fixed size, whose segments are filled in turn and then used again.
//!
//! Every block is written when the file is made, so an `fdatasync` has no allocation to record.
//! Records are numbered without gaps and start on sector boundaries. Once one is stable it is
//! followed by an empty one, until the next takes that place. So a bad record with no later one
//! anywhere is dropped as torn, and any other has been damaged. The empty record is not synced, so
//! one that looks torn may also have been acknowledged and damaged since. It is therefore reported.
//!
//! A record's checksum leaves out the values, which have their own. So a record with a damaged
//! value is still replayed, and that value alone is lost.

use super::StoreFile;
use crate::maps::staged::{buffer, buffer::HEAD, JournalStore, SEGMENTS};
use crate::maps::Fault;
use kinfs_proto::{decode, to_vec};
use layout::{Head, Label};
use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::path::{Path, PathBuf};

const MAGIC: [u8; 8] = *b"kinfsjnl";
/// The format of the journal and of the database behind it.
pub const FORMAT: u32 = 2;
/// The bytes in a segment, at most and by default.
pub const SEGMENT: usize = 4 << 20;
const PAGE: usize = 4096;
/// Where the segments start: the label has a page to itself, which no flush writes.
const START: usize = PAGE;
const SECTOR: usize = 512;

mod layout {
    kinfs_proto::wire_struct! {
        pub struct Label {
            pub magic: [u8; 8],
            pub format: u32,
            /// A secret in every checksum, so that no stored value can pass for a record.
            pub salt: u64,
            pub salt_check: u32,
            pub segment: u32,
        }
    }

    kinfs_proto::wire_struct! {
        pub struct Head {
            pub checksum: u32,
            pub len: u32,
            pub number: u64,
        }
    }

    impl Label {
        pub const LEN: usize = 28;
    }
}

pub(super) struct Journal {
    file: Box<dyn StoreFile>,
    path: PathBuf,
    format: u32,
    salt: u64,
    /// The bytes in each segment.
    pub segment: usize,
    /// The segment that is being filled, and how far it is.
    current: usize,
    used: usize,
    /// The number that the next record will get.
    pub next: u64,
    /// Whether the last replay has found a bad record with that number.
    torn: bool,
}

impl Journal {
    /// `segment` is a multiple of a sector.
    pub fn create(file: &dyn StoreFile, path: &Path, segment: usize) -> Result<(), Fault> {
        let salt = RandomState::new().hash_one(path);
        let salt_check = crc32fast::hash(&salt.to_le_bytes());
        let label =
            Label { magic: MAGIC, format: FORMAT, salt, salt_check, segment: segment as u32 };
        let mut image = to_vec(&label);
        image.resize(START + SEGMENTS * segment, 0);
        // Page by page, or the page cache makes large folios, and each sync writes a whole one.
        let mut pages = (0..).step_by(PAGE).zip(image.chunks(PAGE));
        let written = pages.try_for_each(|(offset, page)| file.write(offset, page));
        written.and_then(|()| file.sync()).map_err(|error| Fault::io(path, error))
    }

    /// Checks the label. [`Self::replay`] must follow.
    pub fn open(file: Box<dyn StoreFile>, path: PathBuf) -> Result<Self, Fault> {
        let io = |error| Fault::io(&path, error);
        let size = file.size().map_err(io)?;
        let mut bytes = vec![0; size.min(Label::LEN as u64) as usize];
        file.read(0, &mut bytes).map_err(io)?;
        let damaged = || Fault::Damaged(format!("{} is not a whole journal", path.display()));
        let label = decode::<Label>(&bytes).ok().filter(|label| label.magic == MAGIC);
        let Label { format, salt, salt_check, segment, .. } = label.ok_or_else(damaged)?;
        if format > FORMAT {
            return Err(Fault::Newer { found: format, known: FORMAT });
        }
        let segment = segment as usize;
        let whole = size == (START + SEGMENTS * segment) as u64
            && (SECTOR..=SEGMENT).contains(&segment)
            && segment.is_multiple_of(SECTOR);
        if !whole || salt_check != crc32fast::hash(&salt.to_le_bytes()) {
            return Err(damaged());
        }
        Ok(Self { file, path, format, salt, segment, current: 0, used: 0, next: 0, torn: false })
    }

    pub fn format(&self) -> u32 {
        self.format
    }

    /// Writes the current format into the label, after which an earlier kinfs refuses the store.
    pub fn raise_format(self) -> Result<(), Fault> {
        let written = self.file.write(MAGIC.len() as u64, &FORMAT.to_le_bytes());
        written.and_then(|()| self.file.sync()).map_err(|error| Fault::io(&self.path, error))
    }

    /// The payloads from record `first` on, joined. They must be written back before any append.
    pub fn replay(&mut self, first: u64) -> Result<Vec<u8>, Fault> {
        match self.salvage(first)? {
            (payloads, None) => Ok(payloads),
            (_, Some(number)) => {
                Err(Fault::Damaged(format!("record {number} of {} is bad", self.path.display())))
            }
        }
    }

    /// Like [`Self::replay`], but leaves out lost records, and returns the number of the first.
    pub fn salvage(&mut self, first: u64) -> Result<(Vec<u8>, Option<u64>), Fault> {
        // No journal lives that long, and the numbers that follow must not overflow.
        if first > u64::MAX / 2 {
            return Err(Fault::Damaged(format!("its checkpoint names record {first}")));
        }
        let mut image = vec![0; SEGMENTS * self.segment];
        self.file.read(START as u64, &mut image).map_err(|error| Fault::io(&self.path, error))?;
        self.next = first;
        let (mut records, mut last) = (BTreeMap::new(), first);
        // Where the last record may be: at the start of a segment, or after another.
        let mut starts = Vec::from_iter((0..image.len()).step_by(self.segment));
        for at in (0..image.len()).step_by(SECTOR) {
            let Some((number, payload)) = self.parse(&image[at..]) else { continue };
            starts.push((at + HEAD + payload.len()).next_multiple_of(SECTOR));
            last = last.max(number);
            // A torn one from before the last start may have the same number.
            if !payload.is_empty() && records.get(&number).is_none_or(|&had| !buffer::is_whole(had))
            {
                records.insert(number, payload);
            }
        }
        self.next =
            last + u64::from(records.get(&last).is_some_and(|&last| buffer::is_whole(last)));
        self.torn = records.contains_key(&self.next)
            || starts.into_iter().any(|at| self.is_remains_of_next(&image[at..]));
        let payloads = Vec::from_iter(records.range(..self.next).map(|(_, &payload)| payload));
        Ok((payloads.concat(), (first..self.next).find(|number| !records.contains_key(number))))
    }

    /// Whether `bytes` start with a bad record that has the number or the checksum of the next one.
    fn is_remains_of_next(&self, bytes: &[u8]) -> bool {
        let Some((head, rest)) = bytes.split_at_checked(HEAD) else { return false };
        let Ok(Head { checksum, len, number }) = decode(head) else { return false };
        let as_next = || self.checksum(self.next, rest.get(..len as usize)?);
        self.parse(bytes).is_none() && (number == self.next || as_next() == Some(checksum))
    }

    /// Describes the record that the last replay has dropped as torn, if there is one.
    pub fn bad_last_flush(&self) -> Option<String> {
        self.torn.then(|| {
            format!(
                "the last flush of {} (record {}) is bad, and its changes are dropped. If the host \
                 lost power or the disk failed during that flush, they were never acknowledged, \
                 and nothing is lost. Otherwise the disk has damaged it, and the last changes \
                 before the stop are lost: check the disk",
                self.path.display(),
                self.next
            )
        })
    }

    fn write(&self, record: &mut [u8]) -> Result<(), Fault> {
        let (head, payload) = record.split_at_mut(HEAD);
        let (number, len) = (self.next, payload.len() as u32);
        let checksum = self.checksum(number, payload).unwrap_or_default();
        head.copy_from_slice(&to_vec(&Head { checksum, len, number }));
        let offset = START + self.current * self.segment + self.used;
        self.file.write(offset as u64, record).map_err(|error| Fault::io(&self.path, error))
    }

    /// The number and payload of the record that `bytes` starts with, unless it is bad or old.
    fn parse<'a>(&self, bytes: &'a [u8]) -> Option<(u64, &'a [u8])> {
        let (head, rest) = bytes.split_at_checked(HEAD)?;
        let Head { checksum, len, number } = decode(head).ok()?;
        // Every record takes a sector, so others are not worth a checksum.
        let possible = self.next..=self.next + (SEGMENTS * self.segment / SECTOR) as u64;
        let payload = rest.get(..len as usize).filter(|_| possible.contains(&number))?;
        (checksum == self.checksum(number, payload)?).then_some((number, payload))
    }

    /// A record's checksum, or `None` if `payload` does not decode.
    fn checksum(&self, number: u64, payload: &[u8]) -> Option<u32> {
        let mut hasher = crc32fast::Hasher::new();
        hasher.update(&self.salt.to_le_bytes());
        hasher.update(&number.to_le_bytes());
        buffer::without_values(payload, |bytes| hasher.update(bytes)).map(|()| hasher.finalize())
    }
}

impl JournalStore for Journal {
    /// A sector is left for the empty record.
    fn largest_record(&self) -> usize {
        self.segment - SECTOR
    }

    fn has_room(&self, record: &[u8]) -> bool {
        self.used + record.len() <= self.largest_record()
    }

    fn append(&mut self, record: &mut [u8]) -> Result<(), Fault> {
        self.write(record)?;
        self.file.sync().map_err(|error| Fault::io(&self.path, error))?;
        self.used += record.len().next_multiple_of(SECTOR);
        self.next += 1;
        self.write(&mut [0; HEAD])
    }

    /// The new segment must have been written back before the next append.
    fn next_segment(&mut self) -> u64 {
        (self.current, self.used) = ((self.current + 1) % SEGMENTS, 0);
        self.next
    }
}
