//! The records that describe the whole store, and say which servers may open it.

use super::stored::stored_as_is;
use kinfs_proto::{wire_struct, HashKey, Ino};
use kinfs_store::maps::Fault;

/// The version of the tables and records. Only a change that needs a migration raises it.
pub const FORMAT: u32 = 3;
/// The bits of [`Superblock::required_features`] that this server knows.
const KNOWN_FEATURES: u64 = 0;

wire_struct! {
    /// The counters and keys of the whole file system, or of one rank's part of it.
    #[derive(Default)]
    pub struct Superblock: TopLevel {
        /// The key for hashing names.
        pub key: HashKey,
        /// Zero, or a number that was drawn at the last restore.
        pub incarnation: u64,
        pub next_ino: Ino,
        pub inodes: u64,
        pub principals: u32,
        /// The longest lease that a client may be counting on, in milliseconds.
        pub lease_ms: u32,
        /// The sum of `inline_cost` over all inline files.
        pub inline_bytes: u64,
        /// The number of the last transfer of a subtree that this rank has applied.
        pub transfers: u64,
    } + {
        /// A bit for each feature without which a server would misread or damage this store. The
        /// transaction that first uses a feature sets its bit.
        pub required_features: u64,
    }
}

stored_as_is!(Superblock);

impl Superblock {
    /// The superblock of a file system that has only its root.
    pub fn new(key: HashKey) -> Self {
        Self { key, next_ino: Ino(Ino::ROOT.0 + 1), inodes: 1, ..Self::default() }
    }
}

/// Refuses records of a later format.
pub fn check_format(found: u32) -> Result<(), Fault> {
    (found <= FORMAT).then_some(()).ok_or(Fault::Newer { found, known: FORMAT })
}

/// Refuses records that require a feature which this server lacks.
pub fn check_features(required: u64) -> Result<(), Fault> {
    match required & !KNOWN_FEATURES {
        0 => Ok(()),
        unknown => Err(Fault::Unsupported(format!(
            "the metadata requires features that this kinfs lacks ({unknown:#x}); upgrade kinfs"
        ))),
    }
}
