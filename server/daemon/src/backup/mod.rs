//! Backups: the records, the contents and the keys of a cluster, as they were at one instant.
//!
//! ```text
//! engine ─ snapshot ─┐                 ┌─ take ─► a file ─► restore ─► any maps and objects
//!                    ├─ produce ─ items┤
//! objects ─ frozen ──┘   (service)     └─► progress
//! ```
//!
//! The engine stands still from its snapshot until the contents are frozen, so the two are what a
//! crash of every host at that instant would have left.

mod contents;
mod format;
mod produce;
mod progress;
mod remote;
mod restore;
mod service;
mod take;

pub(crate) use contents::{Freezer, Source};
pub use progress::{Copied, Phase};
pub(crate) use remote::serve_contents;
pub use restore::restore;
pub(crate) use service::listen;
pub use take::take;

/// How long one end of a backup waits for the other. A backup that stands still keeps space in use.
const STALL: std::time::Duration = std::time::Duration::from_secs(600);
