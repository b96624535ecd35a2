//! Amounts of space, and the lack of it.

use std::io;

/// The space in a store, in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Space {
    /// The space of the empty store.
    pub total: u64,
    /// The space that is free now.
    pub free: u64,
}

/// Whether the cause of `error` is a lack of space.
pub fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}
