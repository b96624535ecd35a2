//! What the metadata server says unasked.

use super::Rights;
use crate::{Ino, NameHash};

wire_enum! {
    /// What the metadata server says unasked.
    pub enum Notice {
        /// Stop trusting `rights` on `ino`, and the `name` in it. Acknowledge at once, with `Ack`.
        ///
        /// The server puts `LISTING` among the rights when a client that does not list the
        /// directory again keeps being told of its names.
        1 => Invalidate { ino: Ino, rights: Rights, name: Option<NameHash> },
        /// Write back, and `Release` the grant. Ignored by a client that has none.
        2 => Recall { ino: Ino },
        /// The grant has been taken away, and what was written under it may be lost.
        3 => Revoked { ino: Ino },
        /// Another client removed the last link. Give it back as soon as it is unused.
        4 => Gone { ino: Ino },
        /// The server's table is full: give back about `count` unused inodes and names.
        5 => Trim { count: u32 },
        /// Those who wait for a lock on `ino` should ask again.
        6 => LockFreed { ino: Ino },
        /// The client's locks on `ino` have been taken away.
        7 => LocksLost { ino: Ino },
    }
}
