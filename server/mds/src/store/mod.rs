//! Access to the records, in two halves.
//!
//! The [`Store`] is in memory. It takes every write, and has the records that must always be at
//! hand. The [`Db`] has the cache and the disk, and only the engine has the `Db`. It lends a
//! [`Reader`] to a plan, so nothing but a plan can read, and no handler can wait for the disk.

mod damage;
mod db;
mod memory;
mod reader;

pub use damage::{path_of, Damage};
pub use db::{Db, Rounds};
pub use memory::Store;
pub use reader::{Reader, Value};

use kinfs_proto::Error;

/// Fails with `otherwise` unless `condition` holds.
pub fn require(condition: bool, otherwise: Error) -> Result<(), Error> {
    condition.then_some(()).ok_or(otherwise)
}
