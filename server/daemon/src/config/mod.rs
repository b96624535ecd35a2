//! A cluster's directory, and the settings of its servers.

mod directory;
mod memory;
mod settings;
pub mod template;
pub mod values;

pub use directory::{ClusterDir, DATA, KEYS, META, RESTORING, SETTINGS};
pub use memory::Budget;
pub use settings::{Placement, Rados, Settings};
pub use values::{Encrypt, RoleSet};
