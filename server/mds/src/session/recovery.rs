//! Starting on a store that earlier clients may still be counting on.

use crate::records::{Applied, Locked, Mount, Table, View};
use crate::session::client::Client;
use crate::session::timers::Timer;
use crate::Engine;
use kinfs_proto::{ClientId, Error, Ino};
use std::collections::BTreeSet;
use std::time::Duration;

#[derive(Default)]
pub struct Restart {
    /// Those who may be trusting what an earlier server gave them. The grace period lasts while
    /// there are any.
    awaited: BTreeSet<ClientId>,
    /// Those who have not said which inodes they still use.
    unready: BTreeSet<ClientId>,
    /// Those of the awaited who may own something. Nobody knows what.
    pub owners: BTreeSet<ClientId>,
    /// The first inode that they cannot have heard of, nor have had reserved.
    first_new: Ino,
}

impl Restart {
    pub fn in_grace(&self) -> bool {
        !self.awaited.is_empty()
    }

    pub fn may_be_held(&self, ino: Ino) -> bool {
        !self.unready.is_empty() && ino.serial() < self.first_new.serial()
    }
}

impl Engine {
    pub(crate) fn lease_ms(&self) -> u32 {
        u32::try_from(self.config.lease.as_millis()).unwrap_or(u32::MAX)
    }

    pub(crate) fn recover(&mut self) -> Result<(), Error> {
        // Clients count on the lease that they were given, whatever it is from now on.
        let grace_end = self.now + Duration::from_millis(self.superblock.lease_ms.into());
        self.restart.first_new = self.superblock.next_ino;
        for id in self.db.numbers(Table::Mounts)?.into_iter().map(ClientId) {
            let mut client = self.load_client(id)?;
            if !client.absent {
                client.lease_end = grace_end;
                self.restart.awaited.insert(id);
            }
            self.restart.owners.extend(client.log.owner.then_some(id));
            self.restart.unready.insert(id);
            self.orphans.views.extend(Some(client.view).filter(|&view| view != View::WHOLE));
            self.timers.arm(Timer::Linger(id), client.lingers_until());
            self.clients.insert(id, client);
        }
        for locked in self.db.all::<Locked>(&Table::Locks.key([]))? {
            self.locks.insert(locked);
        }
        if self.restart.in_grace() {
            self.promises.doubt();
            self.timers.arm(Timer::Grace, grace_end);
            self.record_lease(self.lease_ms().max(self.superblock.lease_ms));
        } else {
            self.record_lease(self.lease_ms());
        }
        self.load_layout()?;
        self.resume_jobs()?;
        self.review_all_orphans()?;
        self.reclaim_orphans()
    }

    fn load_client(&self, id: ClientId) -> Result<Client, Error> {
        let bytes = self.db.bytes(&Table::Mounts.key([id.0]))?;
        let mount = self.db.parse::<Mount>(bytes.as_deref().unwrap_or_default())?;
        let mut client = Client::load(&mount, self.db.get(&Table::Boots.key([id.0]))?, self.now);
        let applied = self.db.all::<Applied>(&Table::Slots.key([id.0]))?;
        client.applied.extend(applied.into_iter().map(|applied| (applied.id.slot(), applied)));
        client.grants.extend(self.db.all::<Ino>(&Table::WriteGrants.key([id.0]))?);
        client.log = self.db.get(&Table::Logs.key([id.0]))?.unwrap_or_default();
        Ok(client)
    }

    fn record_lease(&mut self, lease_ms: u32) {
        if self.superblock.lease_ms != lease_ms {
            self.superblock.lease_ms = lease_ms;
            self.save_superblock();
        }
    }

    /// `client` is ready, or its session has ended.
    pub(crate) fn accounted_for(&mut self, client: ClientId) -> Result<(), Error> {
        if self.restart.awaited.remove(&client) && !self.restart.in_grace() {
            self.leave_grace();
        }
        if self.restart.unready.remove(&client) && self.restart.unready.is_empty() {
            self.review_all_orphans()?;
        }
        Ok(())
    }

    /// Stops waiting for those who have not come back, now and at later restarts.
    pub(crate) fn end_grace(&mut self) -> Result<(), Error> {
        if !self.restart.in_grace() {
            return Ok(());
        }
        for id in std::mem::take(&mut self.restart.awaited) {
            if let Some(client) = self.clients.get_mut(&id).filter(|client| client.conn.is_none()) {
                client.absent = true;
                client.save(id, &mut self.db);
            }
        }
        for id in self.restart.owners.clone() {
            self.forfeit(id, "the mount had not sent its log when the grace period ended")?;
        }
        self.leave_grace();
        Ok(())
    }

    fn leave_grace(&mut self) {
        self.record_lease(self.lease_ms());
        self.parking.wake_all();
    }
}
