//! Changing delegated inodes without asking.

pub(crate) mod log;
pub(crate) mod state;
