//! Which other mounts may have a file's pages, and what the server is told in return.
//!
//! All of this only saves time, so what finds no room or no memory is dropped.

mod hints;
mod reports;

pub use hints::{PeerHints, Peers};
pub(crate) use reports::Reports;
pub use reports::REPORT_BATCH;
