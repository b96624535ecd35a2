//! Why nobody misses a change that another client has deferred.
//!
//! An owner may be ahead of us on everything that it owns. So nobody else has a right on any of
//! that, and each request passes the gate for every inode that it would see or change, before it
//! learns anything. If one is owned, the owner is sent `RecallDelegation`, and the request waits for the
//! `ReturnDelegation`, which follows the whole log. Those who waited are run before the next input, and so
//! before the owner can own again. Yielding waits for nothing, so owners cannot deadlock.
//!
//! An owner defers only under its lease. Once that has ended it forfeits to the first who asks,
//! and whatever it had not sent never happened.
//!
//! Only the fact that a client owns something is journalled. After a restart it is taken to own
//! everything, until it is ready or the grace period ends.

use crate::engine::call::{Call, Step, Stop};
use crate::session::eviction::Wanted;
use crate::session::timers::Timer;
use crate::Engine;
use kinfs_proto::meta::{Notice, Place, Request};
use kinfs_proto::{ClientId, Error, Ino};

/// A client's present spell as an owner.
#[derive(Default)]
pub struct Tenure {
    /// How many came before. A [`Title`] from one of those is void.
    serial: u64,
    /// The `ReturnDelegation`s on this connection.
    pub term: u32,
    /// Whether it has been asked to end.
    pub reclaimed: bool,
    wanted: Option<Wanted>,
}

/// The mark on an owned inode. It goes with its owner's hold.
#[derive(Clone, Copy)]
pub struct Title {
    pub owner: ClientId,
    serial: u64,
}

impl Engine {
    pub(crate) fn owner(&self, ino: Ino) -> Option<ClientId> {
        let Title { owner, serial } = self.holds.title(ino)?;
        (self.clients.get(&owner)?.tenure.serial == serial).then_some(owner)
    }

    /// A client other than `client` that owns `ino`, or may have when the server stopped.
    pub(crate) fn possible_owner(&self, client: ClientId, ino: Ino) -> Option<ClientId> {
        let unknown = || {
            let owner = self.restart.owners.iter().copied().find(|&owner| owner != client)?;
            let writer = self.holds.inode(ino).and_then(|inode| inode.writer);
            (writer != Some(client)).then_some(owner)
        };
        self.owner(ino).filter(|&owner| owner != client).or_else(unknown)
    }

    /// Makes `owner` the owner of an inode that it holds.
    pub(crate) fn entitle(&mut self, owner: ClientId, ino: Ino) {
        let Some(serial) = self.clients.get(&owner).map(|client| client.tenure.serial) else {
            return;
        };
        self.holds.entitle(ino, Title { owner, serial });
        self.update_log(owner, |log| log.owner = true);
    }

    /// Passes the gate for what a request names. A path's steps pass it as they are found.
    pub(crate) fn gate(&mut self, call: &mut Call<'_>) -> Step {
        match *call.request {
            Request::Lookup { place: Place { dir: ino, .. } }
            | Request::Walk { place: Place { dir: ino, .. }, .. }
            | Request::List { dir: ino, .. }
            | Request::Prefetch { dir: ino, .. }
            | Request::CreateUnnamed { dir: ino, .. }
            | Request::GetAttrs { ino, .. }
            | Request::GetXattrs { ino }
            | Request::SetAttrs { ino, .. }
            | Request::SetXattr { ino, .. }
            | Request::Acquire { ino, .. } => self.gate_held(call, ino),
            Request::Create { place, .. } => self.gate_place(call, place, None),
            Request::Link { place, ino, .. } | Request::Remove { place, ino, .. } => {
                self.gate_place(call, place, Some(ino))
            }
            Request::Rename { from, to, moved, replaced, .. } => {
                self.gate_place(call, from, Some(moved))?;
                self.gate_place(call, to, replaced)
            }
            Request::Locate { dir }
                if self.held(call, dir).is_ok() || self.pinned(dir).is_some() =>
            {
                self.gate_upwards(call, dir, 1)
            }
            Request::Open { ino } => self.gate_number(call, ino),
            _ => Ok(()),
        }
    }

    /// A request that names what its client does not hold is going to fail, and disturbs nobody.
    fn gate_held(&mut self, call: &mut Call<'_>, ino: Ino) -> Step {
        match self.holds.held(call.from.client, ino) {
            Some(_) => self.pass_gate(call, ino),
            None => Ok(()),
        }
    }

    fn gate_place(&mut self, call: &mut Call<'_>, place: Place<'_>, named: Option<Ino>) -> Step {
        self.gate_held(call, place.dir)?;
        named.map_or(Ok(()), |ino| self.gate_held(call, ino))?;
        if self.searchable(call, place.dir).is_err() {
            return Ok(());
        }
        self.target(place)?.map_or(Ok(()), |target| self.pass_gate(call, target.ino))
    }

    /// For `ino` and as many `ancestors`, or all of them if their modes matter to the credential.
    fn gate_upwards(&mut self, call: &mut Call<'_>, mut ino: Ino, ancestors: usize) -> Step {
        let view = call.from.credential.view;
        for _ in 0..=if view.squashed { usize::MAX } else { ancestors } {
            self.pass_gate(call, ino)?;
            match self.find(ino)? {
                Some(inode) if ino != view.top && !inode.is_removed() => ino = inode.home.dir,
                _ => break,
            }
        }
        Ok(())
    }

    /// The inode may so far exist only in the log of the client that has its number.
    fn gate_number(&mut self, call: &mut Call<'_>, ino: Ino) -> Step {
        if self.find(ino)?.is_none() {
            let maker = self.clients.iter().find(|(_, client)| {
                client.log.owner
                    && (client.log.begun.contains(ino) || client.log.fresh.contains(ino))
            });
            if let Some((&maker, _)) = maker.filter(|(&maker, _)| maker != call.from.client) {
                self.wait_for_owner(call, maker)?;
            }
        }
        self.gate_upwards(call, ino, 0)
    }

    /// Lets a request see or change `ino` once no other client owns it.
    pub(crate) fn pass_gate(&mut self, call: &mut Call<'_>, ino: Ino) -> Step {
        let client = call.from.client;
        let owner = self.owner(ino).filter(|&owner| owner != client);
        let tenure = owner.and_then(|owner| self.clients.get(&owner)).map(|owner| &owner.tenure);
        self.runs.visited(ino, client, tenure.is_some_and(|tenure| !tenure.reclaimed), self.now);
        while let Some(owner) = self.possible_owner(client, ino) {
            self.wait_for_owner(call, owner)?;
        }
        Ok(())
    }

    /// Lets a request through once nobody owns anything, not even its own client.
    pub(crate) fn wait_for_all_owners(&mut self, call: &mut Call<'_>) -> Step {
        let owners = self.clients.iter().filter(|(_, client)| client.log.owner);
        let mut owners = Vec::from_iter(owners.map(|(&id, _)| id));
        owners.sort_unstable();
        owners.iter().for_each(|&owner| self.reclaim_from(owner));
        owners.into_iter().try_for_each(|owner| self.wait_for_owner(call, owner))
    }

    /// Parks the request, unless `owner` forfeits at once.
    fn wait_for_owner(&mut self, call: &mut Call<'_>, owner: ClientId) -> Step {
        let Some(lease_end) = self.lease_end(owner) else {
            return Ok(
                self.forfeit(owner, "the lease ended while another mount waited for the log")?
            );
        };
        self.timers.arm(Timer::Owner(owner), lease_end);
        let wanted = self.press(owner, self.clients.get(&owner).and_then(|c| c.tenure.wanted));
        self.clients.entry(owner).and_modify(|client| client.tenure.wanted = Some(wanted));
        self.reclaim_from(owner);
        call.wait.owner = Some(owner);
        Err(Stop::Parked)
    }

    pub(crate) fn reclaim_from(&mut self, owner: ClientId) {
        let ready = self.is_ready(owner);
        let Some(client) = self.clients.get_mut(&owner) else { return };
        let term = client.tenure.term;
        // One that is not ready yields by becoming so.
        if !std::mem::replace(&mut client.tenure.reclaimed, true) && ready {
            self.counters.reclaims += 1;
            self.tell(owner, Notice::RecallDelegation { term });
        }
    }

    pub(crate) fn yielded(&mut self, id: ClientId) {
        if let Some(client) = self.clients.get_mut(&id) {
            client.tenure.term = client.tenure.term.wrapping_add(1);
        }
        self.end_ownership(id);
    }

    pub(crate) fn end_ownership(&mut self, id: ClientId) {
        let Some(client) = self.clients.get_mut(&id) else { return };
        client.tenure.serial += 1;
        (client.tenure.reclaimed, client.tenure.wanted) = (false, None);
        self.update_log(id, |log| log.owner = false);
        self.restart.owners.remove(&id);
        self.parking.wake_rivals_of(id);
    }

    /// Refuses the rest of a client's log.
    pub(crate) fn forfeit(&mut self, id: ClientId, reason: &'static str) -> Result<(), Error> {
        self.counters.forfeits += 1;
        // If a crash undid this, the log would be applied under those who have read meanwhile.
        self.outbox.barrier();
        self.end_ownership(id);
        self.update_log(id, |log| log.delegation_revoked = true);
        let Some(client) = self.clients.get(&id) else { return Ok(()) };
        let grants = client.grants.clone();
        if let Some(conn) = client.conn {
            self.close(conn, reason);
        }
        // Their bytes may be in the log, and must not be published without it.
        for ino in grants {
            let inode = self.load(ino)?;
            if inode.attrs.inline && inode.writer == Some(id) {
                self.revoke(id, ino)?;
            }
        }
        Ok(())
    }
}
