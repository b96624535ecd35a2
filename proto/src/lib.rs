//! The messages of kinfs, their one codec, and every protocol limit.
//!
//! This crate is compiled into the kernel module as well as into programs, so it neither
//! allocates nor panics. Messages borrow their names and lists from the bytes they came in.
//!
//! | Module | Between |
//! |---|---|
//! | [`hello`] | the helper and a server, once on every new connection |
//! | [`meta`] | a mount and the metadata server |
//! | [`data`] | a mount, or the metadata server, and an I/O server |
//! | [`peer`] | two mounts |
//! | [`upcall`] | the module and the helper |
//! | [`explain`] | the metadata server, a mount and `kinfs explain` |

#![no_std]
#![deny(clippy::indexing_slicing, clippy::unwrap_used, clippy::expect_used, clippy::panic)]

#[cfg(feature = "alloc")]
extern crate alloc;

#[macro_use]
mod macros;

mod acl;
mod attrs;
mod codec;
pub mod data;
mod error;
pub mod explain;
mod features;
mod frame;
pub mod hello;
mod ids;
pub mod limits;
mod list;
pub mod meta;
mod name;
pub mod peer;
pub mod principal;
mod rank;
mod tail;
mod terms;
mod time;
pub mod upcall;

pub use attrs::{AccessDigest, Attrs, Flags, Kind, Policy};
pub use codec::{decode, decode_prefix, encode, encoded_len, Malformed, Reader, Wire, Writer};
pub use error::Error;
pub use features::Features;
#[cfg(feature = "alloc")]
pub use frame::{append, to_frame, to_vec};
pub use frame::{encode_frame, frame_len, Header};
pub use ids::{ClientId, Generation, Ino, Position, PrincipalId, RequestId, Version};
pub use list::List;
pub use name::{HashKey, Name, NameHash};
pub use rank::{PerRank, Rank, Ranks};
pub use tail::{AddedFields, Tail};
pub use terms::Terms;
pub use time::{Instant, Time};
