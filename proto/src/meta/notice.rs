//! What the metadata server says unasked.

use super::Rights;
use crate::{data::Mac, peer::PeerHint, Attrs, Error, Ino, NameHash, Rank};

wire_enum! {
    /// What the metadata server says unasked.
    ///
    /// Its tags are above those of an [`Outcome`](super::Outcome). Otherwise a reply that has lost its id
    /// would pass for a notice with a tail.
    pub enum Notice: TopLevel {
        /// Stop trusting `rights` on `ino`, and the `name` in it. Acknowledge at once, with `Ack`.
        ///
        /// The server puts `LISTING` among the rights when a client that does not list the
        /// directory again keeps being told of its names.
        129 => Invalidate { ino: Ino, rights: Rights, name: Option<NameHash> },
        /// Write back, and `Release` the grant. A client that has no grant ignores this.
        130 => Recall { ino: Ino },
        /// The grant has been taken away, and what was written under it may be lost.
        131 => Revoked { ino: Ino },
        /// Another client removed the last link. Give the inode back as soon as it is unused.
        132 => Gone { ino: Ino },
        /// The server's table is full: give back about `count` unused inodes and names.
        133 => Trim { count: u32 },
        /// Clients that wait for a lock on `ino` should ask again.
        134 => LockFreed { ino: Ino },
        /// The client's locks on `ino` have been taken away.
        135 => LocksLost { ino: Ino },
        /// Another client wants a delegated inode: send the whole log, and `ReturnDelegation`. This
        /// is ignored if the client has already returned its delegations in that `term`.
        136 => RecallDelegation { term: u32 },
        /// The log is on stable storage, up to and with this number. Replies that follow show those
        /// changes, and no later one.
        137 => Applied { upto: u64 },
        /// A reservation for deferred changes on this connection, on top of what is left: `count`
        /// inode numbers from `first` on, and `bytes` for inline files. Numbers rise, and more come
        /// only once the client has begun the range before, so it never has more than two.
        138 => Reserved { first: Ino, count: u32, bytes: u32 },
        /// A peer server for a file that the client is reading. The best comes last.
        139 => PeerHint { hint: PeerHint },
        /// A credential has been revoked. Every peer hint is void, and so is every ticket for this
        /// mount's pages that was not signed under this `epoch`.
        140 => PeerEpoch { epoch: u64 },
        /// An inode that the client has kept, or has asked after, is with `rank` now.
        141 => Moved { ino: Ino, rank: Rank },
        /// The I/O server has set this much more space aside: at least what was `needed`.
        142 => Promised { bytes: u64 },
        /// The I/O server has set no more space aside, for this reason.
        143 => NotPromised { error: Error },
        /// Another client lacks space: send a `Promise` that holds only what dirty pages need.
        144 => SpaceShort,
        /// The answer to `Follow`. It gives no right, and is not exact. `read` is as in a fact.
        145 => Changed { attrs: Attrs, read: Mac },
        /// A user or a group has another name now, so the names that the client has cached are
        /// void.
        146 => Renamed,
    }
}
