//! What is known of inodes, names and listings, and whether it may be trusted.

mod grant;
mod inodes;
mod listings;
mod names;
mod node;
mod queue;
mod snapshot;

pub use grant::AcquireStep;
pub use inodes::Inodes;
pub(crate) use names::Binding;
pub use names::{Listed, Names, Resolved};
pub(crate) use node::Node;
pub(crate) use queue::{Lane, Queue};
pub use snapshot::{Need, Snapshot, Trust};
