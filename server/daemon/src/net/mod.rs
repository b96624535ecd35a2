//! Connections.

pub mod accept;
pub mod admission;
pub mod meter;
