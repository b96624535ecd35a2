//! Which metadata server has an inode.
//!
//! The root's rank has all that is not pinned, and a *stub* for the top of each subtree that is.
//! Another rank has its subtrees, and *replicas* of the directories above them. Either kind of
//! inode is `away`: it makes each store one whole tree, and no client ever holds it. Pins do not
//! nest, and a top is neither moved nor removed, so no change ever needs two servers.
//!
//! `export` gets a subtree ready to leave, and `transfer` moves its records. `replicas` describes
//! the directories above the subtrees, and `upstream` keeps their replicas true.

mod export;
mod layout;
mod replicas;
mod transfer;
mod upstream;

pub use export::{Export, Exporter};
pub use layout::Layout;
pub use replicas::Ancestry;
pub use transfer::TransferStore;
pub use upstream::{Refresh, Upstream};
