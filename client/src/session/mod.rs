//! The session with each metadata server: its lease, what it is owed, and which server is asked.

mod give_backs;
mod lease;
mod link;
mod links;

pub use give_backs::{GiveBacks, GIVE_BACK_BATCH};
pub use lease::Lease;
pub use link::{KeepBatch, Link};
pub use links::{Flush, Links, Mark};
