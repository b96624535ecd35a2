// SPDX-License-Identifier: GPL-2.0

//! The kernel's tables of operations, each in a file of its own, and the code that only they use.

pub(crate) mod acl;
pub(crate) mod address;
pub(crate) mod dentry;
pub(crate) mod dir;
pub(crate) mod explain;
pub(crate) mod export;
pub(crate) mod extents;
pub(crate) mod file;
pub(crate) mod inode;
pub(crate) mod lock;
pub(crate) mod lookup;
pub(crate) mod mmap;
pub(crate) mod mounting;
pub(crate) mod moved;
mod peer_pages;
pub(crate) mod principals;
pub(crate) mod read;
pub(crate) mod readdir;
pub(crate) mod recheck;
pub(crate) mod relocate;
pub(crate) mod superblock;
pub(crate) mod throttle;
pub(crate) mod upkeep;
pub(crate) mod write;
pub(crate) mod xattr;
