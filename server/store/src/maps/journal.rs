//! The journal: a file of fixed size, filled from its start again after each checkpoint.
//!
//! Every block is written when the file is made, so an `fdatasync` has no allocation to record.
//! Records are numbered without gaps and start on sector boundaries. Replay ends at the first place
//! that does not hold the next one. If a later record lies beyond that place, the missing one had
//! been synced, so it was damaged and not torn.

use super::Fault;
use kinfs_proto::{decode, to_vec};
use layout::{Label, Record};
use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::io::{Read, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

const MAGIC: [u8; 8] = *b"kinfsjnl";
/// The format of the journal and of the database behind it.
const FORMAT: u32 = 1;
/// Bytes in the file. This also bounds the changes that wait in memory for a checkpoint.
const SIZE: usize = 8 << 20;
const PAGE: usize = 4096;
/// Where records start: the label has a page to itself, which is never written again.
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
        }
    }

    kinfs_proto::wire_struct! {
        /// What precedes a payload.
        pub struct Record {
            pub checksum: u32,
            pub len: u32,
            pub number: u64,
        }
    }

    impl Label {
        pub const LEN: usize = 24;
    }

    impl Record {
        pub const LEN: usize = 16;
    }
}

pub(super) struct Journal {
    file: File,
    path: PathBuf,
    salt: u64,
    offset: usize,
    next: u64,
}

impl Journal {
    pub fn create(path: &Path) -> Result<(), Fault> {
        let salt = RandomState::new().hash_one(path);
        let salt_check = crc32fast::hash(&salt.to_le_bytes());
        let mut image = to_vec(&Label { magic: MAGIC, format: FORMAT, salt, salt_check });
        image.resize(SIZE, 0);
        let write = |mut file: File| {
            // Page by page, or the page cache makes large folios, and each sync writes a whole one.
            image.chunks(PAGE).try_for_each(|page| file.write_all(page))?;
            file.sync_all()
        };
        File::create_new(path).and_then(write).map_err(|error| Fault::io(path, error))
    }

    /// Opens the journal and checks its label. [`Self::replay`] must follow.
    pub fn open(path: &Path) -> Result<Self, Fault> {
        let io = |error| Fault::io(path, error);
        let file = File::options().read(true).write(true).open(path).map_err(io)?;
        let mut bytes = Vec::new();
        (&file).take(Label::LEN as u64).read_to_end(&mut bytes).map_err(io)?;
        let damaged = || Fault::Damaged(format!("{} is not a whole journal", path.display()));
        let label = decode::<Label>(&bytes).ok().filter(|label| label.magic == MAGIC);
        let Label { format, salt, salt_check, .. } = label.ok_or_else(damaged)?;
        if format > FORMAT {
            return Err(Fault::Newer { found: format, known: FORMAT });
        }
        let whole = file.metadata().map_err(io)?.len() == SIZE as u64;
        if !whole || salt_check != crc32fast::hash(&salt.to_le_bytes()) {
            return Err(damaged());
        }
        Ok(Self { file, path: path.to_owned(), salt, offset: START, next: 0 })
    }

    /// Gives `apply` the payload of each record from number `first` on.
    pub fn replay(
        &mut self,
        first: u64,
        mut apply: impl FnMut(&[u8]) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        let mut image = vec![0; SIZE];
        self.file.read_exact_at(&mut image, 0).map_err(|error| Fault::io(&self.path, error))?;
        self.next = first;
        while let Some((_, payload)) =
            self.parse(&image[self.offset..]).filter(|&(number, _)| number == self.next)
        {
            apply(payload)?;
            self.advance(payload);
        }
        let mut rest = (self.offset..SIZE).step_by(SECTOR);
        if rest.any(|at| self.parse(&image[at..]).is_some_and(|(number, _)| number >= self.next)) {
            let (path, offset) = (self.path.display(), self.offset);
            return Err(Fault::Damaged(format!("{path} has a bad record at byte {offset}")));
        }
        Ok(())
    }

    /// The number that the next record will get.
    pub fn next(&self) -> u64 {
        self.next
    }

    pub fn has_room(&self, payload: &[u8]) -> bool {
        self.offset + Record::LEN + payload.len() <= SIZE
    }

    /// Takes `payload`, for which there is room, to stable storage.
    pub fn append(&mut self, payload: &[u8]) -> Result<(), Fault> {
        let (number, len) = (self.next, payload.len() as u32);
        let mut bytes = to_vec(&Record { checksum: self.checksum(number, payload), len, number });
        bytes.extend_from_slice(payload);
        let written = self.file.write_all_at(&bytes, self.offset as u64);
        written.and_then(|()| self.file.sync_data()).map_err(|e| Fault::io(&self.path, e))?;
        self.advance(payload);
        Ok(())
    }

    /// Forgets every record, once a checkpoint has them all.
    pub fn trim(&mut self) {
        self.offset = START;
    }

    fn advance(&mut self, payload: &[u8]) {
        self.offset += (Record::LEN + payload.len()).next_multiple_of(SECTOR);
        self.next += 1;
    }

    /// The number and payload of the record that `bytes` starts with, if it is intact.
    fn parse<'a>(&self, bytes: &'a [u8]) -> Option<(u64, &'a [u8])> {
        let (head, rest) = bytes.split_at_checked(Record::LEN)?;
        let Record { checksum, len, number } = decode(head).ok()?;
        let payload = rest.get(..len as usize).filter(|_| number >= self.next && len > 0)?;
        (checksum == self.checksum(number, payload)).then_some((number, payload))
    }

    fn checksum(&self, number: u64, payload: &[u8]) -> u32 {
        let mut hasher = crc32fast::Hasher::new();
        hasher.update(&self.salt.to_le_bytes());
        hasher.update(&number.to_le_bytes());
        hasher.update(payload);
        hasher.finalize()
    }
}
