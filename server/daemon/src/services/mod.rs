//! What a process serves.

pub mod revocation;
pub mod roles;
