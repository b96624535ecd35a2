//! The tree of names: reading it, changing it, and the inodes that have left it.

mod edit;
mod fragments;
mod orphans;
pub mod principals;
mod tree;
pub mod xattrs;

pub use edit::{Edit, Edited, Editor, Name};
pub use fragments::{fragments_from, Heat};
pub use orphans::Orphans;
pub use tree::{path_components, Tree};
