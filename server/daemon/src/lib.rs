//! The servers as a process: everything around the metadata engine and the I/O server that
//! touches a socket, a clock or the cluster's directory.
//!
//! One thread runs the engine together with its connections, so a read from the cache wakes no other
//! thread, and no connection is read while the engine is busy. The store has threads of its own,
//! and so have handshakes and file contents.

pub mod admin;
pub mod backup;
mod clock;
mod config;
mod membership;
mod meta;
pub mod metrics;
mod net;
mod process;
mod rate;
mod services;
mod storage;

pub use admin::{cluster::Revocation, mounts::Mount};
pub use config::directory::Cluster;
pub use config::settings::{Encrypt, Rados, Settings};
pub use config::values::{parse_cache, parse_lease, parse_policy, parse_size, parse_switch};
pub use config::values::{parse_encrypt, parse_io_servers, parse_rank, parse_role, parse_share};
pub use kinfs_mds::check::{Finding, Findings};
pub use membership::{Office, Officer, Placement};
pub use process::server::{Parts, Role, Server};
pub use storage::check::Checked;
