//! Amounts of space, and the lack of it.

use std::io;

/// The room in a store, in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Space {
    /// When empty.
    pub total: u64,
    /// Now.
    pub free: u64,
}

/// Whether the cause of `error` is a lack of space.
pub fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}
