//! What the tests have in common. Each of their files imports all of it.

mod client;
mod mounted;
mod reports;
mod requests;
mod rig;
mod terminal;

pub use {client::*, mounted::*, reports::*, requests::*, rig::*, terminal::*};

pub use kinfs_auth::{connect_to, connect_with, Credential};
pub use kinfs_proto::data::{self, Ticket};
pub use kinfs_proto::{decode, hello::Channel, limits::*, meta::*, to_frame};
pub use kinfs_proto::{Attrs, ClientId, Error, Generation, Ino, Kind, List, Name};
pub use kinfs_proto::{PrincipalId, Rank, RequestId, Time};
pub use kinfs_server::limits::*;
pub use kinfs_server::Cluster;
pub use rustix::io::Errno;
pub use rustix::process::{Pid, Signal};
pub use serde_json::{json, Value};
pub use std::fs::{self, File};
pub use std::os::unix::fs::PermissionsExt;
pub use std::path::{Path, PathBuf};
pub use std::process::{Child, Command, Stdio};
pub use std::{thread, time::Duration};
pub use tempfile::TempDir;
pub use tokio::io::{AsyncReadExt, AsyncWriteExt};

pub const MIB: u64 = 1 << 20;
