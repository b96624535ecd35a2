//! What this process serves at the moment, and to whom it refuses that.

mod revocation;
mod shards;

pub use revocation::{RevocationSender, Revocations};
pub use shards::Services;
