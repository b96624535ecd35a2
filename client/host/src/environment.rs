//! What a mount is given: its machine, and its settings.

use kinfs_client::Host;
use kinfs_proto::limits::{MAX_COUNTERS, MIN_COUNTERS};
use kinfs_proto::{peer::PeerHint, Generation, Ino};
use std::{future::Future, ops::Range, pin::Pin};

/// The bytes that a peer is going to send, if it has them.
pub type PeerRead = Pin<Box<dyn Future<Output = Option<Vec<u8>>>>>;

/// What a mount tells its programs has been lost.
#[derive(Clone, Copy, Debug)]
pub enum Lost {
    /// Changes under the write grant, which had this generation at the I/O server if it had any.
    Writes(Option<Generation>),
    /// The locks on the file.
    Locks,
}

/// The machine that a mount runs on.
pub trait Environment: Host {
    /// Hears of a loss on the file `ino`.
    fn report(&self, _ino: Ino, _lost: Lost) {}

    /// Asks the peer in `hint` for a range of its file.
    fn read_from_peer(&self, _hint: PeerHint, _range: Range<u64>) -> PeerRead {
        Box::pin(async { None })
    }

    /// Whether the running task has been killed, so that it waits for no server.
    fn is_killed(&self) -> bool {
        false
    }

    /// Whether the running task is to let others run, at a point where a kernel could preempt it.
    fn preempts(&self) -> bool {
        false
    }
}

/// The settings of a mount.
#[derive(Clone, Copy, Debug)]
pub struct Options {
    /// Whether names and small files are fetched ahead.
    pub prefetch: bool,
    /// Whether changes are deferred under a delegation.
    pub defer: bool,
    /// The number of invalidation counters at first.
    pub first_counters: usize,
    /// The most that this number grows to.
    pub most_counters: usize,
    /// The size of a page.
    pub page_size: usize,
    /// The most pages in one request to an I/O server.
    pub run_pages: usize,
    /// The I/O servers' shares, or zero if there is one server.
    pub shares: u8,
}

impl Default for Options {
    /// Makes each system call one request at most, with the module's sizes.
    fn default() -> Self {
        Self {
            prefetch: false,
            defer: false,
            first_counters: MIN_COUNTERS,
            most_counters: MAX_COUNTERS,
            page_size: 4096,
            run_pages: 256,
            shares: 0,
        }
    }
}
