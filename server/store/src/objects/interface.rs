//! What every store of contents does.

use crate::space::{is_full, Space};
use kinfs_proto::{Generation, Ino};
use std::{fmt, io, ops::Range};

/// Why contents could not be read or changed.
#[derive(Debug)]
pub enum ObjectError {
    /// The writer's generation is below the file's fence.
    Fenced,
    /// The store has reached its cap, or what it stands on is full.
    NoSpace,
    /// Stored bytes are missing, or are not what was written.
    Damaged {
        /// The file.
        ino: Ino,
        /// The offset in the file.
        offset: u64,
    },
    /// The store failed.
    Io(io::Error),
}

impl From<io::Error> for ObjectError {
    fn from(error: io::Error) -> Self {
        if is_full(&error) {
            Self::NoSpace
        } else {
            Self::Io(error)
        }
    }
}

impl fmt::Display for ObjectError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Fenced => f.write_str("the writer has been fenced"),
            Self::NoSpace => f.write_str("no space left"),
            Self::Damaged { offset, .. } => write!(f, "damaged or missing at byte {offset}"),
            Self::Io(error) => error.fmt(f),
        }
    }
}

impl std::error::Error for ObjectError {}

/// What the methods of [`Objects`] return.
pub type Result<T> = std::result::Result<T, ObjectError>;

/// The holder of a write grant.
#[derive(Clone, Copy, Debug)]
pub struct Writer {
    /// The file.
    pub ino: Ino,
    /// The grant's generation. It is compared with the fence atomically with each change.
    pub generation: Generation,
}

/// A store of contents. Its methods block, and may be called from many threads.
///
/// Offsets are at most [`kinfs_proto::limits::MAX_FILE_SIZE`]. Each change returns the bytes that
/// the file takes up afterwards.
pub trait Objects: Send + Sync {
    /// Fills the start of `buffer`, and returns how much. The rest of the range is zeros.
    fn read(&self, ino: Ino, offset: u64, buffer: &mut [u8]) -> Result<usize>;

    /// Like [`Self::read`], if that is possible without waiting.
    fn read_cached(&self, _ino: Ino, _offset: u64, _buffer: &mut [u8]) -> Option<usize> {
        None
    }

    /// Stores `bytes`.
    fn write(&self, writer: Writer, offset: u64, bytes: &[u8]) -> Result<u64>;

    /// Makes `range` read as zeros, and frees its space.
    fn punch(&self, writer: Writer, range: Range<u64>) -> Result<u64>;

    /// Sets space aside for `range`.
    fn allocate(&self, writer: Writer, range: Range<u64>) -> Result<u64>;

    /// The first byte of data at or after `offset`.
    fn seek_data(&self, ino: Ino, offset: u64) -> Result<Option<u64>>;

    /// The first byte of a hole at or after `offset`.
    fn seek_hole(&self, ino: Ino, offset: u64) -> Result<u64>;

    /// Refuses writers below `fence` for good, and drops every byte from `size` on. All of the file
    /// is on stable storage when it returns. One that a crash interrupts must be made again.
    fn cut(&self, ino: Ino, size: u64, fence: Generation) -> Result<u64>;

    /// Drops all of a file's contents, and the record that it had any. Its fence stays.
    fn remove(&self, ino: Ino) -> Result<()>;

    /// Makes `bytes` all of a file's contents, whatever its fence and the cap. They are on stable
    /// storage when it returns.
    fn put(&self, ino: Ino, bytes: &[u8]) -> Result<u64>;

    /// Counts `bytes` as used, in place of the last such figure and across restarts. Only a rise
    /// can lack space.
    fn reserve(&self, bytes: u64) -> Result<()>;

    /// Sets up to `bytes` aside for writes, in place of the last such figure, and returns how many.
    /// [`Self::write`] may use that space. [`Self::allocate`] and [`Self::reserve`] may not.
    fn promise(&self, bytes: u64) -> Result<u64>;

    /// A range around `offset` that can be written without new space. Empty if there is none.
    fn extent(&self, ino: Ino, offset: u64) -> Result<Range<u64>>;

    /// Fails with [`ObjectError::Damaged`] if there is no record of a file that has had contents.
    fn require(&self, ino: Ino) -> Result<()>;

    /// Takes the file's finished changes to stable storage. Once that has failed it goes on
    /// failing, until the bytes that may have been lost are written again or dropped.
    fn sync(&self, ino: Ino) -> Result<()>;

    /// Like [`Self::sync`], for every file.
    fn sync_all(&self) -> Result<()>;

    /// Whether a write is on stable storage when it returns.
    fn writes_through(&self) -> bool;

    /// The store's total and free space.
    fn space(&self) -> Result<Space>;
}

/// Implements methods of [`Objects`] by calling them on `self.below`.
macro_rules! forward {
    ($(fn $name:ident($($argument:ident: $type:ty),*) -> $result:ty;)*) => {
        $(fn $name(&self, $($argument: $type),*) -> $result {
            self.below.$name($($argument),*)
        })*
    };
}
pub(super) use forward;
