//! Changing delegated inodes without asking: what is delegated, which changes may be made, and the log.

mod log;
mod plan;
mod state;

pub use log::Log;
pub(crate) use plan::plan;
pub use state::Delegation;
