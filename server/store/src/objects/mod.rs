//! The contents of files, as objects of [`kinfs_proto::limits::OBJECT_SIZE`] bytes.
//!
//! An object exists only where something was written, and what was not reads as zeros.

mod cached;
mod extent;
mod freeze;
mod inspect;
mod interface;
mod local;
mod rados;
mod ranges;
#[cfg(test)]
pub(crate) mod testing;

pub use crate::space::Space;
pub use cached::CachedObjects;
pub use freeze::{Freezable, Frozen, FrozenError};
pub use inspect::{Inspect, Inspection, Repair};
pub use interface::{ObjectError, Objects, Result, Writer};
pub use local::LocalObjects;
pub use rados::RadosObjects;
