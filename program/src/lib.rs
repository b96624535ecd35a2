//! What `kinfs`, `mount.kinfs` and `kinfs-helperd` share.

pub mod log;
pub mod mounts;
pub mod report;
