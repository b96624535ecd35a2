//! Connections, sessions and their leases.

pub mod access;
pub mod admission;
pub mod attach;
pub mod client;
pub mod eviction;
pub mod outbox;
pub mod parking;
pub mod reboots;
pub mod recovery;
pub mod sessions;
pub mod timers;
