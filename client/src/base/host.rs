//! The clock that the client reads, and the events that it reports.

use kinfs_proto::meta::{Notice, Reply, Request, Session};
use kinfs_proto::{data, Ino, Instant, Rank, RequestId};

/// The machine that a mount runs on. Its methods may be called under the mount's locks.
pub trait Host {
    /// The time on the host's steady clock. It may lag by a few milliseconds.
    fn now(&self) -> Instant;

    /// Like [`Self::now`], without the lag.
    fn precisely_now(&self) -> Instant {
        self.now()
    }

    /// Counts, traces or logs `event`, and wakes the task that it concerns.
    fn observe(&self, event: Event<'_>);

    /// Whether the planted bug is to strike now.
    #[cfg(feature = "planted-bugs")]
    fn has_bug(&self, _: super::Bug) -> bool {
        false
    }
}

/// Something that the client has done or heard. A variant's comment covers its fields.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs)]
pub enum Event<'a> {
    /// An operation has queued a request for a metadata server.
    Queued { rank: Rank, id: RequestId, request: &'a Request<'a> },
    /// The connection is sending a message of its own, such as a renewal or a batch of the log.
    Sent { rank: Rank, id: RequestId, request: &'a Request<'a> },
    /// A request that has left on an earlier connection is leaving again.
    Repeated { rank: Rank, id: RequestId },
    /// A reply has been taken in. The task that waits for `id` must be woken.
    Replied { rank: Rank, id: RequestId, reply: &'a Reply<'a> },
    /// A request will have no reply. The task that waits for `id` must be woken.
    Failed { id: RequestId },
    /// A notice is about to be taken in.
    Notice { rank: Rank, notice: &'a Notice },
    /// A server has accepted the mount, and has refused up to `lost` deferred changes.
    Attached { rank: Rank, session: &'a Session, lost: usize },
    /// The client has given up its connection to `rank`, whose socket must be closed.
    HungUp { rank: Rank },
    /// A request has been queued for an I/O server.
    DataQueued { share: u8, id: RequestId, request: &'a data::Request, payload: usize },
    /// An I/O server has answered.
    DataReplied { share: u8, id: RequestId, reply: &'a data::Reply },
    /// An inode's status or contents have been used without a message.
    Hit,
    /// The server is about to be asked whether an inode is current.
    Revalidation,
    /// A change has been added to the log of `rank`: that of `request`, or else a write to an inline file.
    Logged { rank: Rank, request: Option<&'a Request<'a>> },
    /// Bytes of an inline file have been read.
    InlineRead { bytes: usize },
    /// Bytes of an inline file have been logged.
    InlineWritten { bytes: usize },
    /// The grant on a file has been returned to the server.
    GrantReturned { ino: Ino },
    /// A rename or a link has been refused, because writes to the inode have been lost.
    NameRefused { ino: Ino },
    /// There was no room to queue an unlock, so the inode stays locked until the mount ends.
    UnlockDropped { ino: Ino },
}
