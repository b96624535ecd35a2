//! Directory delegations, and the changes that are deferred under them.

pub mod batch;
pub mod gate;
pub mod ownership;
pub mod reservations;
pub mod runs;
