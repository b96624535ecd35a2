//! The servers as a process: everything around the metadata engine and the I/O server that
//! touches a socket, a clock or the cluster's directory.
//!
//! One thread runs the engine together with its connections, so a request wakes no other thread,
//! and no connection is read while the engine is busy. Handshakes and file contents have a pool of
//! threads of their own.

mod accept;
mod clock;
mod cluster;
mod config;
mod control;
mod link;
mod meta;
mod server;

pub use cluster::Cluster;
pub use config::{parse_lease, parse_policy, parse_size, parse_switch, Settings};
pub use server::{Role, Server};
