//! What is known of inodes, names and listings.

pub(crate) mod inodes;
pub(crate) mod listings;
pub(crate) mod names;
pub(crate) mod node;
