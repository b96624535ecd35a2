//! Which process serves what, for a file system in RADOS whose servers take over from each other.
//!
//! Each rank and each share is a [`Role`], which one process holds at a time. The cluster map says
//! which process that is, and is all that the processes know of each other. It is stored in the
//! [`MapObject`], and each process follows it in a [`ClusterMap`]. [`election`] says why that is safe.

mod advertise;
mod ceph;
mod cluster_map;
mod election;
mod format;
mod lease;
mod map_object;
mod members;
mod role;
mod transfer;

pub use advertise::advertised;
pub use ceph::Ceph;
pub use cluster_map::ClusterMap;
pub use election::{Candidate, Leadership};
pub use format::Formatting;
pub use lease::LeaderLease;
pub use map_object::MapObject;
pub use members::{members, Member, RoleLock};
pub use role::{Holder, Role};
pub use transfer::{SubtreeMover, Transfer};
