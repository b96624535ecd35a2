//! The servers as a process: everything around the metadata engine and the I/O server that
//! touches a socket, a clock or the cluster's directory.
//!
//! Each folder uses only those that are listed after it:
//!
//! | Folder | Has |
//! |---|---|
//! | `process` | [`Server`], which puts all the rest together, and stops it |
//! | `metrics` | The Prometheus endpoint |
//! | `admin` | [`Cluster`] for commands, and the server's answers to them |
//! | `backup` | Taking and restoring backups |
//! | `services` | The rank and the shares that this process serves, and the revoked credentials |
//! | `meta` | The thread that drives the metadata engine |
//! | `storage` | Making, opening and checking the stores |
//! | `membership` | The cluster map in RADOS, which says who holds each role |
//! | `net` | Listeners, the TLS handshake and the hello |
//! | `config` | The cluster's directory and its settings |
//!
//! One thread runs the engine together with its connections, so a read from the cache wakes no other
//! thread, and no connection is read while the engine is busy. The store has threads of its own,
//! and so have handshakes and file contents.

pub mod admin;
pub mod backup;
mod clock;
mod config;
pub mod limits;
mod membership;
mod meta;
pub mod metrics;
mod net;
mod process;
mod random;
mod rate;
mod services;
mod storage;

pub use admin::{Cluster, Mount, Revocation};
pub use config::values::{parse_io_servers, parse_policy, parse_rank, parse_share, parse_size};
pub use config::{ClusterDir, Encrypt, Placement, Rados, RoleSet, Settings};
pub use kinfs_mds::check::{Finding, Findings};
pub use membership::{Member, Role};
pub use process::Server;
pub use storage::{Checked, Parts};
