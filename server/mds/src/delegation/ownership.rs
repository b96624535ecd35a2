//! What a change's reply gives its client to own. Nothing here waits, or tells the requester.

use crate::coherence::Touch;
use crate::delegation::runs::Earned;
use crate::engine::call::{Call, Origin};
use crate::records::{Inode, Table};
use crate::Engine;
use kinfs_proto::limits::MAX_BATCH;
use kinfs_proto::meta::{CacheMode, Entry, Fact, HeldName, Request, Rights};
use kinfs_proto::{ClientId, Error, Flags, Ino, List, NameHash, Policy};

/// Notices that one change may cause by displacing others. The next one goes on from there.
const MAX_DISPLACED: usize = 4 * MAX_BATCH;

/// What is being gathered for one reply.
struct Offer {
    client: ClientId,
    inodes: Vec<Ino>,
    notices: usize,
}

impl Engine {
    /// Whether this connection could ever defer a change to the namespace, and has room to.
    pub(crate) fn may_defer(&self, from: &Origin) -> bool {
        self.config.directory_grants
            && !from.credential.read_only
            && !from.credential.view.squashed
            && self.room_for_hold(from, None).is_ok()
            && !self.db.is_short()
            && !self.is_draining()
    }

    /// Adds `Delegated` to the reply to a change that has just been applied and described.
    pub(crate) fn offer_ownership(
        &mut self,
        call: &mut Call<'_>,
        made: Option<Ino>,
    ) -> Result<(), Error> {
        let client = call.from.client;
        let tenure = self.clients.get(&client).map(|client| &client.tenure);
        let term = tenure.filter(|tenure| !tenure.reclaimed).map(|tenure| tenure.term);
        let Some(term) = term.filter(|_| self.may_defer(&call.from) && !self.restart.in_grace())
        else {
            return Ok(());
        };
        let mut offer = Offer { client, inodes: Vec::new(), notices: 0 };
        match *call.request {
            Request::Create { place, .. } | Request::Link { place, .. } => {
                // Where the directory is shared, others are about to look at what was made.
                if self.offer_changed(&mut offer, place.dir, false).own {
                    offer.inodes.extend(made.filter(|&ino| self.may_own(client, ino)));
                }
            }
            Request::Remove { place, .. } => {
                let earned = self.offer_changed(&mut offer, place.dir, true);
                if earned.sweep && (earned.own || earned.displace_below) {
                    self.offer_children(&mut offer, self.name_at(place), earned)?;
                }
            }
            Request::Rename { from, to, .. } => {
                self.offer_changed(&mut offer, from.dir, false);
                if to.dir != from.dir {
                    self.offer_changed(&mut offer, to.dir, false);
                }
            }
            // Other holders have just lost their rights, and are likely to be back.
            Request::SetAttrs { ino, .. } if self.holds.on(ino).len() == 1 => {
                self.offer_changed(&mut offer, ino, false);
            }
            _ => {}
        }
        if !offer.inodes.is_empty() {
            offer.inodes.iter().for_each(|&ino| self.entitle(client, ino));
            call.facts.push(Fact::Delegated { term, inodes: List::new(&offer.inodes) });
        }
        Ok(())
    }

    /// Counts a change of `ino`, and acts on what that earns. `own` says whether it was given.
    fn offer_changed(&mut self, offer: &mut Offer, ino: Ino, remove: bool) -> Earned {
        let earned = self.runs.changed(ino, offer.client, remove, self.now);
        let deserved = earned.own || self.owner(ino) == Some(offer.client);
        let own = deserved && self.may_own(offer.client, ino);
        if own {
            offer.inodes.push(ino);
        } else if earned.displace {
            // The run's own changes would otherwise keep it as `revalidate` for as long as it lasts.
            self.chooser.forget(ino);
            if self.displace(offer, ino) {
                self.runs.displaced(ino);
            }
        }
        Earned { own, ..earned }
    }

    /// Prepares for the removal of the entries around `name`, which has just been removed.
    fn offer_children(
        &mut self,
        offer: &mut Offer,
        name: HeldName,
        earned: Earned,
    ) -> Result<(), Error> {
        let (client, mut fruitful, mut children) = (offer.client, false, Vec::new());
        // If they have to be fetched, a later remove will do.
        if !self.is_cached(|| self.children_from(name).map(|found| children = found)) {
            return Ok(());
        }
        for ino in children {
            if self.holds.held(client, ino).is_none() || self.owner(ino).is_some() {
                continue;
            }
            if earned.own && self.may_own(client, ino) {
                offer.inodes.push(ino);
                fruitful = true;
            } else if earned.displace_below && self.displace(offer, ino) {
                self.runs.displaced(name.dir);
                fruitful = true;
            } else {
                // An acknowledgement is all that is missing.
                fruitful |= self.unsettled.rights(ino) != Rights::NONE;
            }
        }
        self.runs.swept(name.dir, fruitful);
        Ok(())
    }

    /// The entries from `name` on, wrapping round, as far as they fit one list with the directory.
    fn children_from(&self, name: HeldName) -> Result<Vec<Ino>, Error> {
        let key = |hash: NameHash| Table::Entries.key([name.dir.0, hash.0]);
        let (mut children, most) = (Vec::new(), MAX_BATCH - 1);
        for (from, to) in [(name.hash, NameHash::END), (NameHash::FIRST, name.hash)] {
            self.db.scan(&key(from), &key(to), |entry| {
                let room = children.len() < most;
                if room {
                    children.push(self.db.parse::<Entry>(entry)?.target.ino);
                }
                Ok(room)
            })?;
        }
        Ok(children)
    }

    /// Whether nothing but others' rights and names could keep `client` from owning `inode`.
    fn is_ownable(&self, client: ClientId, inode: &Inode) -> bool {
        inode.attrs.flags == Flags::NONE
            && !inode.is_removed()
            && !inode.has_job()
            && !self.is_replicated(inode.ino())
            // An owner would not know of the fence that a change of its mode can start.
            && !inode.exposed
            && self.policy_of(inode) != Policy::Revalidate
            && !self.is_granted_to_others(client, inode)
            && self.possible_owner(client, inode.ino()).is_none()
    }

    fn may_own(&self, client: ClientId, ino: Ino) -> bool {
        let Some(inode) = self.holds.held(client, ino) else { return false };
        self.is_ownable(client, inode)
            && self.cache_mode(inode) == CacheMode::Notify
            && self.holds.rights(client, ino).contains(Rights::ACCESS | Rights::STATUS)
            && self.holds.on(ino).iter().all(|hold| hold.client == client || hold.is_bare())
            && self.unsettled.rights(ino) == Rights::NONE
            && !self.parking.is_watched(ino)
    }

    /// Withdraws what others have on `ino`, if that would help. Whether there was anything.
    fn displace(&mut self, offer: &mut Offer, ino: Ino) -> bool {
        if !self.holds.inode(ino).is_some_and(|inode| self.is_ownable(offer.client, inode)) {
            return false;
        }
        let others = self.holds.on(ino).iter().filter(|h| h.client != offer.client && !h.is_bare());
        let notices = others.flat_map(|hold| {
            let mut names = hold.names();
            let status =
                if hold.rights.contains(Rights::ACCESS) { Rights::STATUS } else { Rights::NONE };
            let first = Touch { ino, rights: hold.rights | status, name: names.next() };
            let rest = names.map(move |hash| Touch { ino, rights: Rights::NONE, name: Some(hash) });
            std::iter::once(first).chain(rest).map(|touch| (hold.client, touch))
        });
        let notices: Vec<_> = notices.take(MAX_DISPLACED - offer.notices).collect();
        offer.notices += notices.len();
        notices.iter().for_each(|&(holder, touch)| self.withdraw(holder, touch));
        !notices.is_empty()
    }
}
