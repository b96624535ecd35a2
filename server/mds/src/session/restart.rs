//! The clients that may still be counting on what an earlier server gave them.

use super::table::Sessions;
use kinfs_proto::{ClientId, Ino};
use std::collections::BTreeSet;

pub struct Restart {
    /// The clients that may be trusting their caches. The grace period lasts while there are any.
    awaited: BTreeSet<ClientId>,
    /// The clients that have not said which inodes they still use.
    unready: BTreeSet<ClientId>,
    /// The first inode that those clients cannot have heard of, nor have had reserved.
    first_new: Ino,
}

impl Restart {
    pub fn new(sessions: &Sessions, first_new: Ino) -> Self {
        let present = sessions.iter().filter(|(_, session)| !session.absent);
        let awaited = present.map(|(client, _)| client).collect();
        Self { awaited, unready: sessions.clients().into_iter().collect(), first_new }
    }

    pub fn in_grace(&self) -> bool {
        !self.awaited.is_empty()
    }

    /// Whether every client has said which inodes it still uses.
    pub fn is_over(&self) -> bool {
        self.unready.is_empty()
    }

    pub fn may_be_held(&self, ino: Ino) -> bool {
        !self.is_over() && ino.serial() < self.first_new.serial()
    }

    /// Notes that `client` is ready, or has no session. Returns whether that ends the grace period.
    pub fn account_for(&mut self, client: ClientId) -> bool {
        self.unready.remove(&client);
        self.awaited.remove(&client) && !self.in_grace()
    }

    /// Ends the grace period, and returns the clients that were still awaited.
    pub fn end_grace(&mut self) -> BTreeSet<ClientId> {
        std::mem::take(&mut self.awaited)
    }
}
