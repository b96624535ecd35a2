//! What `kinfs` and `mount.kinfs` are made of, apart from their system calls. The manual pages are
//! generated from their arguments.

// A comment on an argument is its help, which not all need.
#[allow(missing_docs)]
pub mod arguments;
pub mod mount_arguments;
pub mod mount_options;
pub mod mountstats;
