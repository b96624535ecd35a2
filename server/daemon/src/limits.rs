//! The limits of the server process. `docs/internals/limits.md` or the manual lists each.

pub use kinfs_iod::limits::*;
use kinfs_proto::limits::{MAX_BODY, MAX_CLIENTS, SLOTS};
use std::time::Duration;

/// Where a server gives metrics, if it is told an address and no port.
pub const DEFAULT_METRICS_PORT: u16 = 7435;
/// Handshakes under way at a server.
pub const MAX_HANDSHAKES: usize = 4096;
/// Handshakes under way at a server from one address.
pub const MAX_ADDRESS_HANDSHAKES: usize = 512;
/// New connections from one address: at once, and then in each second.
pub const CONNECT_RATE: (u32, u32) = (4096, 512);
/// Lines that a server logs for one cause: at once, and then in each second.
pub const LOG_RATE: (u32, u32) = (100, 1);
/// Open connections of a server: two for each client, and room for those that replace them.
pub const MAX_CONNECTIONS: usize = 2 * MAX_CLIENTS + 512;
/// Connections that a host may have for each mount that it may have.
pub const MOUNT_CONNECTIONS: usize = 3;
/// Messages that wait for the metadata server.
pub const MAX_QUEUED: usize = 1024;
/// Messages of one host that wait for the metadata server.
pub const MAX_HOST_QUEUED: usize = 512;
/// Bytes of one host's messages that wait for the metadata server.
pub const MAX_HOST_QUEUED_BYTES: usize = 8 << 20;
/// Messages that the metadata server reads from one connection before it reads from the others.
pub const MAX_READ_BURST: usize = 64;
/// Bytes that the metadata server has yet to send on a connection, above which it stops reading it.
pub const MAX_UNREAD: usize = 4 << 20;
/// Bytes that the metadata server has yet to send on one connection.
pub const MAX_UNSENT: usize = SLOTS * MAX_BODY;
/// Bytes that the metadata server has yet to send to one host.
pub const MAX_HOST_UNSENT: usize = 2 * SLOTS * MAX_BODY;
/// Mounts, and as many files, that `kinfs top` lists.
pub const MAX_ROWS: usize = 64;
/// How long a server's report waits for its engine, and for its store's space.
pub const REPORT_TIMEOUT: Duration = Duration::from_secs(3);
/// Connections for metrics that a server has at once.
pub const MAX_SCRAPES: usize = 16;
/// Bytes in one request for metrics.
pub const MAX_SCRAPE_HEAD: usize = 8 << 10;
/// How long a connection for metrics lasts.
pub const SCRAPE_TIMEOUT: Duration = Duration::from_secs(10);
