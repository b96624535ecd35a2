//! What a check needs of a store of contents that nobody is serving.

use super::{Objects, Result};
use kinfs_proto::{Generation, Ino};

/// What a store has of one file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Inspection {
    /// Whether the file has any block, or is known to lack one.
    pub exists: bool,
    /// The bytes that the file's blocks take up.
    pub allocated: u64,
    /// Where the file's bytes end.
    pub end: u64,
    /// Where the last good byte ends that is not zero.
    pub nonzero_end: u64,
    /// The blocks that fail their checksums, or are missing.
    pub damaged: u64,
    /// The offset of the first damaged block.
    pub first_damage: Option<u64>,
    /// The blocks that a repair has written off.
    pub lost: u64,
    /// The blocks that have the bytes from before their last write, which a crash seems to have
    /// interrupted.
    pub interrupted: u64,
    /// Whether a sync has failed.
    pub failed: bool,
    /// Whether the list of the file's objects is damaged.
    pub bad_manifest: bool,
    /// Writers with a generation below this are refused.
    pub fence: Generation,
}

/// A store that can be verified.
pub trait Inspect: Objects {
    /// The files of which there is anything, if only a fence.
    fn files(&self) -> Result<Vec<Ino>>;

    /// Reads all of a file, and changes nothing. `None` if its fence is damaged. What the disk fails
    /// to read is an error, and no damage.
    fn inspect(&self, ino: Ino) -> Result<Option<Inspection>>;

    /// The interface for repairs, or else advice for the administrator.
    fn repairer(&self) -> std::result::Result<&dyn Repair, &'static str>;
}

/// A store that can repair its files. What is *written off* cannot be read until it is overwritten.
pub trait Repair {
    /// Replaces a fence that is damaged.
    fn replace_fence(&self, ino: Ino, fence: Generation) -> Result<()>;

    /// Writes off a file's damaged blocks, and forgets a failed sync.
    fn repair(&self, ino: Ino) -> Result<()>;

    /// Writes off the objects that a file lacks in its first `len` bytes, when nothing says which
    /// of them were holes.
    fn write_off(&self, ino: Ino, len: u64) -> Result<()>;
}
