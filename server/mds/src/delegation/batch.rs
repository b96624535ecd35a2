//! Applying a client's log. Each change goes through the handler of the request that it stands for.

use crate::engine::call::{require, Call, Origin, Step, Stop};
use crate::records::Inode;
use crate::{engine::intake::Rounds, Engine};
use kinfs_proto::meta::{Caller, Deferred, Notice, Place, RenameMode, Request, Rights};
use kinfs_proto::{Error, Flags, Ino, List, Position};

/// No message gives what a logged change gives, so any `GiveBack` that follows can end it.
const UNSENT: Position = Position(0);

/// The request that a change stands for. A `Fill` has none.
pub fn request_for<'a>(change: &Deferred<'a>) -> Option<Request<'a>> {
    // Who is root matters only to a squashed host, and that never owns anything.
    let at = |now| Caller { root: false, checked: None, now };
    Some(match *change {
        Deferred::Create { now, place, inode, write, .. } => {
            Request::Create { caller: at(now), place, inode, write }
        }
        Deferred::Link { now, place, ino } => Request::Link { caller: at(now), place, ino },
        Deferred::Remove { now, place, ino, directory } => {
            Request::Remove { caller: at(now), place, ino, directory }
        }
        Deferred::Rename { now, from, to, moved, replaced } => Request::Rename {
            caller: at(now),
            from,
            to,
            moved,
            replaced,
            mode: RenameMode::Replace,
        },
        Deferred::SetAttrs { now, ino, changes } => {
            Request::SetAttrs { caller: at(now), ino, changes }
        }
        Deferred::Release { ino, written, writing } => Request::Release { ino, written, writing },
        Deferred::Fill { .. } => return None,
    })
}

/// The names that a change touches, each with where it must lead beforehand.
fn expectations<'a>(change: &Deferred<'a>) -> impl Iterator<Item = (Place<'a>, Option<Ino>)> {
    let names = match *change {
        Deferred::Create { place, .. } | Deferred::Link { place, .. } => {
            [Some((place, None)), None]
        }
        Deferred::Remove { place, ino, .. } => [Some((place, Some(ino))), None],
        Deferred::Rename { from, to, moved, replaced, .. } => {
            [Some((from, Some(moved))), Some((to, replaced))]
        }
        _ => [None; 2],
    };
    names.into_iter().flatten()
}

impl Engine {
    /// False if the rest has to wait for the store. It then comes again, from its first change.
    pub(crate) fn batch(
        &mut self,
        from: &Origin,
        first: u64,
        changes: List<'_, Deferred<'_>>,
        rounds: &mut Rounds,
    ) -> Result<bool, Error> {
        let client = from.client;
        if !self.journal_admits(from) {
            return Ok(false);
        }
        for (index, change) in (0..).zip(changes.iter()) {
            let (log, number) = (self.log_of(client), first.checked_add(index));
            if log.delegation_revoked || number.is_some_and(|number| number <= log.applied) {
                continue;
            }
            if !self.cache_admits(rounds, || self.foresee_logged(from, &change)) {
                // So that their misses are fetched side by side.
                if rounds.take_look_ahead() {
                    for later in changes.iter().skip(index as usize + 1) {
                        self.is_cached(|| self.foresee_logged(from, &later));
                    }
                }
                return Ok(false);
            }
            let Some(number) = number.filter(|_| self.apply_logged(from, &change).is_ok()) else {
                return self.forfeit(client, "a deferred change is impossible").map(|()| true);
            };
            self.update_log(client, |log| log.applied = number);
            self.counters.deferred += 1;
            self.activity.logged(client, &change);
        }
        if self.is_ready(client) {
            self.top_up(from);
        }
        let log = self.log_of(client);
        self.tell(client, Notice::Applied { upto: log.applied });
        // Renames and links need no number, and would go on adding names to a full table.
        if log.owner && self.room_for_hold(from, None).is_err() {
            self.reclaim_from(client);
        }
        Ok(true)
    }

    fn apply_logged(&mut self, from: &Origin, change: &Deferred<'_>) -> Step {
        require(!from.credential.read_only, Error::ReadOnly)?;
        if let Deferred::Fill { ino, offset, bytes } = *change {
            return Ok(self.fill(from.client, ino, offset, bytes)?);
        }
        self.check_logged(from, change)?;
        let request = request_for(change).ok_or(Error::Invalid)?;
        let mut call = Call { logged: true, ..Call::new(*from, &request, &[]) };
        if let Deferred::Create { now, place, inode, write, ino } = *change {
            self.take_number(from.client, ino)?;
            let caller = Caller { root: false, checked: None, now };
            let made = self.create(&mut call, caller, place, &inode, write, Some(ino))?;
            made.map_err(|_| Stop::Failed(Error::Exists))?;
            self.give_made(from, &self.load(ino)?);
        } else {
            self.change(&mut call)?;
        }
        for (place, _) in expectations(change) {
            self.holds.give_name(from.client, (place.dir, self.name_at(place).hash), UNSENT, true);
        }
        Ok(())
    }

    /// Checks what is asked of a logged change and not of a request.
    fn check_logged(&mut self, from: &Origin, change: &Deferred<'_>) -> Result<(), Error> {
        from.credential.privileged()?;
        match *change {
            Deferred::Create { place, .. } => self.check_owned(from, place.dir)?,
            _ => change.inodes().try_for_each(|ino| self.check_owned(from, ino))?,
        }
        for (place, expected) in expectations(change) {
            require(self.target(place)?.map(|target| target.ino) == expected, Error::Stale)?;
        }
        let deferrable = match *change {
            Deferred::Rename { from, to, moved, .. } => {
                from.dir == to.dir || !self.load(moved)?.is_dir()
            }
            Deferred::SetAttrs { changes, .. } => {
                changes.flags.is_none() && changes.policy.is_none()
            }
            _ => true,
        };
        require(deferrable, Error::Invalid)
    }

    fn check_owned(&mut self, from: &Origin, ino: Ino) -> Result<(), Error> {
        let client = from.client;
        if !self.restart.owners.contains(&client) {
            require(self.owner(ino) == Some(client), Error::NotPermitted)?;
        } else if self.holds.held(client, ino).is_none() {
            // The log comes before the `Keep`s, and a restart has lost the holds.
            let inode = self.keepable(client, from.credential.view, ino)?.ok_or(Error::Stale)?;
            self.give_unsent(from, &inode, Rights::NONE);
        }
        let inode = self.holds.held(client, ino).ok_or(Error::Stale)?;
        let writable = inode.writer.is_none_or(|writer| writer == client);
        require(writable && inode.attrs.flags == Flags::NONE, Error::NotPermitted)
    }

    fn give_made(&mut self, from: &Origin, inode: &Inode) {
        let listing = if inode.is_dir() { Rights::LISTING } else { Rights::NONE };
        self.give_unsent(from, inode, Rights::ACCESS | Rights::STATUS | listing);
        self.entitle(from.client, inode.ino());
    }

    /// What is given before `Ready` ends there like anything older, unless it is kept.
    fn give_unsent(&mut self, from: &Origin, inode: &Inode, rights: Rights) {
        self.holds.give(from.client, inode, rights, UNSENT);
        let keeping = !self.is_ready(from.client);
        if let Some(client) = self.clients.get_mut(&from.client).filter(|_| keeping) {
            client.unkept_holds.insert(inode.ino());
            if inode.writer == Some(from.client) {
                client.unkept_grants.insert(inode.ino());
            }
        }
    }
}
