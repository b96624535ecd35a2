//! Reading from other mounts.

pub(crate) mod hints;
