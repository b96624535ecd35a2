//! What the store holds: its tables, and the form of each record.
//!
//! A record may gain fields in its tail without a new [`FORMAT`]. An older server skips them, and
//! drops them when it writes the record again. A field that must not be lost in that way needs a
//! bit in [`Superblock::required_features`].

pub mod bundle;
mod inode;
pub mod keys;
mod namespace;
mod session;
mod stored;
mod superblock;
mod table;

pub use inode::{Cut, Inode};
pub use namespace::{Fragment, Pin, Scope};
pub use session::{Applied, Locked, Log, Mount, MountBoot, Numbers, SessionState};
pub use stored::{from_value, to_value, Stored};
pub use superblock::{check_features, check_format, Superblock, FORMAT};
pub use table::Table;
