//! What `kinfs` and `mount.kinfs` are made of, apart from their arguments and system calls.

pub mod mount_options;
pub mod mountstats;
pub mod report;
