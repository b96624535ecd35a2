//! What all parts of the client stand on.

pub(crate) mod clock;
#[cfg(feature = "alloc")]
pub(crate) mod heap;
pub(crate) mod memory;
pub(crate) mod shared;
pub(crate) mod stand_ins;
