//! What the reply to a change delegates to its client. Nothing here waits, or tells the requester.

use super::runs::Earned;
use super::table::Delegations;
use crate::coherence::{CacheModes, Coherence, Holds};
use crate::context::Context;
use crate::data::Grants;
use crate::records::{Inode, Table};
use crate::store::Reader;
use crate::touch::Touch;
use kinfs_proto::limits::MAX_BATCH;
use kinfs_proto::meta::{CacheMode, Entry, HeldName, Rights};
use kinfs_proto::{ClientId, Error, Flags, Ino, NameHash, Policy};

/// How many notices one change may cause by displacing others. The next change goes on from there.
const MAX_DISPLACED: usize = 4 * MAX_BATCH;

/// What a change has done that can earn a delegation.
pub enum Earning {
    Nothing,
    /// The change has added a name to this directory.
    Added(Ino),
    /// The change has removed a name from `dir`. The `siblings` come from [`plan_sweep`].
    Removed {
        dir: Ino,
        siblings: Option<Vec<Ino>>,
    },
    Renamed {
        from: Ino,
        to: Ino,
    },
    /// The change has set the attributes of this inode.
    SetAttrs(Ino),
}

fn is_sole_holder(holds: &Holds, client: ClientId, ino: Ino) -> bool {
    holds.on(ino).iter().all(|hold| hold.client == client || hold.is_bare())
}

/// The entries after `name`, if its removal is going to look like the emptying of its directory.
/// If they have to be fetched, a later remove will do.
pub fn plan_sweep(
    cx: &Context,
    reader: &Reader<'_>,
    holds: &Holds,
    delegations: &Delegations,
    client: ClientId,
    name: HeldName,
) -> Option<Vec<Ino>> {
    let earned = delegations.runs.next_remove(name.dir, client, cx.now)?;
    let deserved = earned.delegate || delegations.delegate_of(name.dir) == Some(client);
    let likely = earned.displace_below || (deserved && is_sole_holder(holds, client, name.dir));
    (earned.sweep && likely).then(|| reader.if_cached(|| siblings(reader, name)))?
}

/// The entries after `name`, wrapping round, as far as they fit one list with the directory.
fn siblings(reader: &Reader<'_>, name: HeldName) -> Result<Vec<Ino>, Error> {
    let key = |hash: NameHash| Table::Entries.key([name.dir.0, hash.0]);
    let mut siblings = Vec::new();
    for range in [[NameHash(name.hash.0 + 1), NameHash::END], [NameHash::FIRST, name.hash]] {
        reader.scan(&range.map(key), |_, entry| {
            let room = siblings.len() < MAX_BATCH - 1;
            if room {
                siblings.push(reader.parse::<Entry>(entry)?.target.ino);
            }
            Ok(room)
        })?;
    }
    Ok(siblings)
}

/// Gathers what one reply delegates.
pub struct Offer<'a> {
    cx: &'a mut Context,
    coherence: &'a mut Coherence,
    grants: &'a Grants,
    delegations: &'a mut Delegations,
    client: ClientId,
    inodes: Vec<Ino>,
    notices: usize,
}

impl<'a> Offer<'a> {
    pub fn new(
        cx: &'a mut Context,
        coherence: &'a mut Coherence,
        grants: &'a Grants,
        delegations: &'a mut Delegations,
        client: ClientId,
    ) -> Self {
        Self { cx, coherence, grants, delegations, client, inodes: Vec::new(), notices: 0 }
    }

    /// Delegates and returns what a change has earned. The change has just been applied and
    /// described, and may have `made` an inode.
    pub fn make(mut self, earning: Earning, made: Option<Ino>) -> Vec<Ino> {
        match earning {
            // Where the directory is shared, others are about to look at what was made.
            Earning::Added(dir) => {
                if self.count_change(dir, false).delegate {
                    self.inodes.extend(made.filter(|&ino| self.may_delegate(ino)));
                }
            }
            Earning::Removed { dir, siblings } => {
                let earned = self.count_change(dir, true);
                let due = earned.sweep && (earned.delegate || earned.displace_below);
                if let Some(siblings) = siblings.filter(|_| due) {
                    self.sweep(dir, siblings, earned);
                }
            }
            Earning::Renamed { from, to } => {
                self.count_change(from, false);
                if to != from {
                    self.count_change(to, false);
                }
            }
            // Other holders have just lost their rights, and are likely to be back.
            Earning::SetAttrs(ino) if self.coherence.holds.on(ino).len() == 1 => {
                self.count_change(ino, false);
            }
            Earning::SetAttrs(_) | Earning::Nothing => {}
        }
        for &ino in &self.inodes {
            self.delegations.delegate(&mut self.cx.store, self.client, ino);
        }
        self.inodes
    }

    /// Counts a change of `ino`, and acts on what that earns. `delegate` says whether it was given.
    fn count_change(&mut self, ino: Ino, remove: bool) -> Earned {
        let earned = self.delegations.runs.changed(ino, self.client, remove, self.cx.now);
        let deserved = earned.delegate || self.delegations.delegate_of(ino) == Some(self.client);
        let delegate = deserved && self.may_delegate(ino);
        if delegate {
            self.inodes.push(ino);
        } else if earned.displace {
            // The run's own changes would otherwise keep it as `revalidate` for as long as it
            // lasts.
            self.coherence.modes.chooser.forget(ino);
            if self.displace(ino) {
                self.delegations.runs.displaced(ino);
            }
        }
        Earned { delegate, ..earned }
    }

    /// Prepares for the removal of more `entries` of `dir`.
    fn sweep(&mut self, dir: Ino, entries: Vec<Ino>, earned: Earned) {
        let mut fruitful = false;
        for ino in entries {
            let held = self.coherence.holds.get(self.client, ino).is_some();
            if !held || self.delegations.delegate_of(ino).is_some() {
                continue;
            }
            if earned.delegate && self.may_delegate(ino) {
                self.inodes.push(ino);
                fruitful = true;
            } else if earned.displace_below && self.displace(ino) {
                self.delegations.runs.displaced(dir);
                fruitful = true;
            } else {
                // An acknowledgement is all that is missing.
                fruitful |= self.coherence.unsettled_rights(self.cx, ino) != Rights::NONE;
            }
        }
        self.delegations.runs.swept(dir, fruitful);
    }

    /// The inode, if only other clients' rights and names could keep it from being delegated.
    fn candidate(&self, ino: Ino) -> Option<&Inode> {
        self.cx.store.inode(ino).filter(|inode| {
            inode.attrs.flags == Flags::NONE
                && !inode.is_removed()
                && !inode.has_job()
                && !self.coherence.holds.is_replicated(ino)
                // A delegate would not know of the fence that a change of the mode can start.
                && !inode.exposed
                && CacheModes::policy(self.cx, inode) != Policy::Revalidate
                && self.grants.readers(ino).chain(inode.writer).all(|it| it == self.client)
                && self.delegations.other_delegate(&self.cx.store, self.client, ino).is_none()
        })
    }

    fn may_delegate(&self, ino: Ino) -> bool {
        let Coherence { holds, modes, .. } = &*self.coherence;
        self.candidate(ino).is_some_and(|inode| modes.of(self.cx, inode) == CacheMode::Notify)
            && holds.has_rights(self.client, ino, Rights::ACCESS | Rights::STATUS)
            && is_sole_holder(holds, self.client, ino)
            && self.coherence.unsettled_rights(self.cx, ino) == Rights::NONE
            && !self.cx.parking.is_watched(ino)
    }

    /// Withdraws what others have on `ino`, if that would help. Returns whether they had anything.
    fn displace(&mut self, ino: Ino) -> bool {
        if self.candidate(ino).is_none() {
            return false;
        }
        let holds = self.coherence.holds.on(ino).iter();
        let notices =
            holds.filter(|it| it.client != self.client && !it.is_bare()).flat_map(|hold| {
                let mut names = hold.names();
                let status = if hold.rights.contains(Rights::ACCESS) {
                    Rights::STATUS
                } else {
                    Rights::NONE
                };
                let first = Touch { ino, rights: hold.rights | status, name: names.next() };
                let rest =
                    names.map(move |hash| Touch { ino, rights: Rights::NONE, name: Some(hash) });
                std::iter::once(first).chain(rest).map(|touch| (hold.client, touch))
            });
        let notices: Vec<_> = notices.take(MAX_DISPLACED - self.notices).collect();
        self.notices += notices.len();
        for &(holder, touch) in &notices {
            self.coherence.withdraw(self.cx, holder, touch);
        }
        !notices.is_empty()
    }
}
