//! The deterministic core of the kinfs metadata server.

mod seam;

pub use kinfs_store::maps::{Fault, MemoryStore};
pub use seam::{Config, ConnId, Effect, Host, Input, Signer};
