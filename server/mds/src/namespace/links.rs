//! Adding and removing names.

use crate::coherence::Touch;
use crate::engine::call::{require, Call, Step};
use crate::records::keys::{link_key, Key};
use crate::records::{Inode, Table};
use crate::session::access::STICKY;
use crate::Engine;
use kinfs_proto::limits::MAX_LINKS;
use kinfs_proto::meta::{Caller, Entry, HeldName, Notice, Place, Target};
use kinfs_proto::{Error, Ino, Time};

/// Refuses to act on `found` in place of `expected` where the client's own checks depended on it.
pub fn check_expectation(
    dir: &Inode,
    expected: Option<&Inode>,
    found: Option<&Inode>,
) -> Result<(), Error> {
    let same = expected.map(Inode::ino) == found.map(Inode::ino);
    let matters =
        dir.attrs.mode & STICKY != 0 || expected.into_iter().chain(found).any(Inode::is_dir);
    require(same || !matters, Error::Stale)
}

/// Refuses to remove `victim` as a `directory`, or as something else, if it is not that.
pub fn check_victim(victim: &Inode, directory: bool) -> Result<(), Error> {
    match (directory, victim.is_dir()) {
        (true, false) => Err(Error::NotDirectory),
        (false, true) => Err(Error::IsDirectory),
        _ => require(!directory || victim.attrs.size == 0, Error::NotEmpty),
    }
}

impl Engine {
    pub(crate) fn link(
        &mut self,
        call: &mut Call<'_>,
        caller: Caller,
        place: Place<'_>,
        ino: Ino,
    ) -> Step {
        self.check_same_rank(call, ino)?;
        let (dir, mut inode) = (self.searchable(call, place.dir)?, self.held(call, ino)?);
        require(self.target(place)?.is_none(), Error::Exists)?;
        let credential = call.from.credential.to_change(caller)?;
        credential.may_add(&dir)?;
        credential.may_link(&inode.attrs)?;
        require(!inode.is_dir(), Error::NotPermitted)?;
        require(!inode.is_removed() || inode.linkable, Error::NotFound)?;
        require(inode.attrs.nlink < MAX_LINKS, Error::TooManyLinks)?;
        self.room_in_store(call)?;
        let name = self.vacant(place)?;
        self.invalidate(call, &[Touch::entry(name), Touch::status(ino)])?;

        if inode.is_removed() {
            (inode.home, inode.linkable) = (name, false);
            self.db.remove(Table::Orphans.key([ino.0]));
        } else {
            self.db.put(link_key(ino, name), &name);
        }
        inode.attrs.linked(caller.now);
        self.save(&inode);
        Ok(self.add_entry(place, &inode, caller.now)?)
    }

    pub(crate) fn remove(
        &mut self,
        call: &mut Call<'_>,
        caller: Caller,
        place: Place<'_>,
        expected: Ino,
        directory: bool,
    ) -> Step {
        let credential = call.from.credential.to_change(caller)?;
        self.check_unpinned(expected)?;
        let (dir, expected) = (self.searchable(call, place.dir)?, self.held(call, expected)?);
        let victim = self.occupant(place)?.ok_or(Error::NotFound)?;
        check_expectation(&dir, Some(&expected), Some(&victim))?;
        credential.may_remove(&dir, &victim)?;
        check_victim(&victim, directory)?;
        let name = self.name_at(place);
        self.invalidate(call, &[Touch::entry(name), Touch::status(victim.ino())])?;

        self.remove_entry(name, &victim, caller.now)?;
        let named = victim.ino() == expected.ino();
        Ok(self.unlink(call, victim, name, named, caller.now)?)
    }

    pub(crate) fn occupant(&self, place: Place<'_>) -> Result<Option<Inode>, Error> {
        self.target(place)?.map(|target| self.load_at(place, target.ino)).transpose()
    }

    /// Where an absent name goes, unless another name has its hash.
    pub(crate) fn vacant(&self, place: Place<'_>) -> Result<HeldName, Error> {
        let name = self.name_at(place);
        require(self.db.bytes(&Key::entry(name))?.is_none(), Error::NoSpace).map(|()| name)
    }

    pub(crate) fn add_entry(
        &mut self,
        place: Place<'_>,
        child: &Inode,
        now: Time,
    ) -> Result<(), Error> {
        let target = Target { ino: child.ino(), kind: child.attrs.kind };
        let name = self.name_at(place);
        self.db.put(Key::entry(name), &Entry { name: place.name, target });
        self.count_entry(name, child, 1, now)
    }

    pub(crate) fn remove_entry(
        &mut self,
        name: HeldName,
        child: &Inode,
        now: Time,
    ) -> Result<(), Error> {
        self.db.remove(Key::entry(name));
        self.count_entry(name, child, -1, now)
    }

    fn count_entry(
        &mut self,
        name: HeldName,
        child: &Inode,
        step: i32,
        now: Time,
    ) -> Result<(), Error> {
        let mut dir = self.load(name.dir)?;
        self.count_in_fragment(&mut dir, name.hash, step)?;
        dir.attrs.count_entry(child.attrs.kind, step, now);
        self.save(&dir);
        Ok(())
    }

    /// Records in `inode` that one of its links has moved.
    pub(crate) fn relink(&mut self, mut inode: Inode, from: HeldName, to: HeldName, now: Time) {
        if inode.home == from {
            inode.home = to;
        } else {
            self.db.remove(link_key(inode.ino(), from));
            self.db.put(link_key(inode.ino(), to), &to);
        }
        inode.attrs.changed(now);
        self.save(&inode);
    }

    /// Records in `inode` that a link has gone. The reply describes it if the request `named` it.
    pub(crate) fn unlink(
        &mut self,
        call: &Call<'_>,
        mut inode: Inode,
        name: HeldName,
        named: bool,
        now: Time,
    ) -> Result<(), Error> {
        let ino = inode.ino();
        inode.attrs.unlinked(now);
        if inode.is_removed() {
            self.orphan(ino, name.dir)?;
            let holders = self.holds.on(ino).iter().map(|hold| hold.client);
            let others: Vec<_> =
                holders.filter(|&principal| !named || principal != call.from.client).collect();
            for client in others {
                self.tell(client, Notice::Gone { ino });
            }
        } else if inode.home == name {
            let other = self.db.some(&Table::Links.key([ino.0]), 1)?.pop();
            inode.home = other.ok_or_else(|| self.db.missing("a file's other link"))?;
            self.db.remove(link_key(ino, inode.home));
        } else {
            self.db.remove(link_key(ino, name));
        }
        self.save(&inode);
        Ok(())
    }
}
