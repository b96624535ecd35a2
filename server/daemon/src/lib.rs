//! The servers as a process: everything around the metadata engine and the I/O server that
//! touches a socket, a clock or the cluster's directory.
//!
//! One thread runs the engine together with its connections, so a read from the cache wakes no other
//! thread, and no connection is read while the engine is busy. The store has threads of its own,
//! and so have handshakes and file contents.

mod accept;
mod admin;
mod admission;
mod answers;
pub mod backup;
mod check;
mod clock;
mod cluster;
mod config;
mod contact;
mod control;
mod link;
mod local;
mod memory;
mod meta;
mod meter;
pub mod metrics;
mod owner;
mod posts;
mod rados;
mod rate;
mod revocation;
mod roster;
mod server;
mod store;
mod template;
mod values;
pub mod watch;

pub use admin::Revocation;
pub use check::Checked;
pub use cluster::Cluster;
pub use config::{Encrypt, Rados, Settings};
pub use kinfs_mds::check::{Finding, Findings};
pub use rados::{Office, Officer, Placement};
pub use roster::Mount;
pub use server::{Parts, Role, Server};
pub use values::{parse_cache, parse_lease, parse_policy, parse_size, parse_switch};
pub use values::{parse_encrypt, parse_io_servers, parse_rank, parse_role, parse_share};
