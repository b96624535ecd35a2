//! Applying each change exactly once, however often its request comes.

use crate::engine::call::{require, Answer, Call, Origin, Stop};
use crate::namespace::rename::Rename;
use crate::records::{Applied, Table};
use crate::Engine;
use kinfs_proto::meta::{Outcome, Request};
use kinfs_proto::{AccessDigest, Error, Ino};

/// Whether a request must be applied exactly once.
pub fn is_change(request: &Request<'_>) -> bool {
    use Request::*;
    matches!(
        request,
        Create { .. }
            | CreateUnnamed { .. }
            | Link { .. }
            | Remove { .. }
            | Rename { .. }
            | SetAttrs { .. }
            | SetXattr { .. }
            | RenamePrincipal { .. }
            | Publish { .. }
            | Truncate { .. }
            | Release { written: Some(_), .. }
    )
}

impl Engine {
    /// Applies a change unless its slot says that it has been, and describes the result.
    ///
    /// A change that failed did nothing, so it is not recorded: its repeat is its first time.
    pub(crate) fn change_once<'a>(&mut self, call: &mut Call<'a>) -> Answer<'a> {
        let Origin { client, id, .. } = call.from;
        let last = self.clients.get(&client).and_then(|client| client.applied.get(&id.slot()));
        if let Some(&Applied { made, .. }) = last.filter(|last| last.id == id) {
            if let Some(ino) = made {
                self.pass_gate(call, ino)?;
            }
            // A `Truncate` also comes this way when its cut has been stored.
            return self.describe_change(call, made);
        }
        self.check_unchanged(call)?;
        let made = match *call.request {
            Request::Create { caller, place, inode, write } => {
                match self.create(call, caller, place, &inode, write, None)? {
                    Ok(made) => Some(made),
                    Err(ino) => {
                        self.describe_existing(call, place, ino)?;
                        return Ok(self.unless_pinned(ino, Outcome::Exists { ino }));
                    }
                }
            }
            Request::CreateUnnamed { caller, dir, inode } => {
                Some(self.create_unnamed(call, caller, dir, &inode)?)
            }
            _ => self.change(call).map(|()| None)?,
        };
        self.record(&call.from, made);
        if made.is_some() {
            self.top_up(&call.from);
        }
        let outcome = self.describe_change(call, made)?;
        if let (Request::Create { write: true, .. }, Some(ino)) = (call.request, made) {
            self.describe_first_grant(call, ino)?;
        }
        self.offer_ownership(call, made)?;
        Ok(outcome)
    }

    /// Refuses a change whose permissions were checked against inodes that have changed since.
    fn check_unchanged(&self, call: &Call<'_>) -> Result<(), Error> {
        let Some((checked, inodes)) = call.request.checked() else { return Ok(()) };
        let digest = |ino| {
            let inode = self.holds.held(call.from.client, ino).filter(|it| it.away.is_none());
            inode.map(|inode| inode.attrs.access_digest())
        };
        // The handler has the right error for an inode that is not held, or is another rank's.
        let present: Option<AccessDigest> = inodes.map(digest).sum();
        require(present.is_none_or(|present| present == checked), Error::Stale)
    }

    pub(crate) fn change(&mut self, call: &mut Call<'_>) -> Result<(), Stop> {
        match *call.request {
            Request::Link { caller, place, ino } => self.link(call, caller, place, ino),
            Request::Remove { caller, place, ino, directory } => {
                self.remove(call, caller, place, ino, directory)
            }
            Request::Rename { caller, from, to, moved, replaced, mode } => {
                self.rename(call, caller, Rename { from, to, moved, replaced, mode })
            }
            Request::SetAttrs { caller, ino, changes } => {
                self.set_attrs(call, caller, ino, changes)
            }
            Request::SetXattr { caller, ino, name, value, mode, permissions } => {
                self.set_xattr(call, caller, ino, (name, value, mode), permissions)
            }
            Request::RenamePrincipal { realm, renaming } => {
                Ok(self.rename_principal(call, realm, renaming)?)
            }
            Request::Publish { ino, written } => self.publish(call, ino, written),
            Request::Truncate { ino, written } => self.truncate(call, ino, written),
            Request::Release { ino, written, writing } => self.release(call, ino, written, writing),
            _ => Err(Error::Invalid.into()),
        }
    }

    /// Journals a change's outcome along with the change.
    fn record(&mut self, from: &Origin, made: Option<Ino>) {
        let Some(client) = self.clients.get_mut(&from.client) else { return };
        let (applied, slot) = (Applied { id: from.id, made }, from.id.slot());
        self.db.put(Table::Slots.key([from.client.0, slot as u64]), &applied);
        if let Some(ino) = client.applied.insert(slot, applied).and_then(|last| last.made) {
            self.orphans.unpin(ino);
        }
    }
}
