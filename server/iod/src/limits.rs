//! The limits of an I/O server. `docs/internals/limits.md` or the manual lists each.

use kinfs_proto::limits::MAX_IO;

/// Bytes of contents in an I/O server's memory for one connection.
pub const MAX_IN_FLIGHT: usize = 16 * MAX_IO;
/// Bytes of contents in an I/O server's memory for one host.
pub const MAX_HOST_IN_FLIGHT: usize = 128 * MAX_IO;
/// An I/O server's threads that read for one host. It has twice as many in all.
pub const MAX_HOST_READERS: usize = 64;
/// An I/O server's threads that write for one host. It has twice as many in all.
pub const MAX_HOST_WRITERS: usize = 32;
/// An I/O server's threads that sync for one host. It has twice as many in all.
pub const MAX_HOST_SYNCERS: usize = 64;
