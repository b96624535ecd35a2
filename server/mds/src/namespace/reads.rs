//! Requests that change nothing in the namespace.

use crate::engine::call::{park_unless, require, Answer, Call, Step};
use crate::records::keys::Key;
use crate::records::{Inode, Table, View};
use crate::Engine;
use kinfs_proto::limits::{MAX_BATCH, MAX_LISTING, MAX_WALK};
use kinfs_proto::meta::{Entry, HeldName, Outcome, Place, Target};
use kinfs_proto::{append, encoded_len, Error, Ino, Kind, List, Name, NameHash, Version};
use std::ops::Range;

impl Engine {
    pub(crate) fn name_at(&self, place: Place<'_>) -> HeldName {
        HeldName { dir: place.dir, hash: self.superblock.key.hash(place.name) }
    }

    /// Where a name leads.
    pub(crate) fn target(&self, place: Place<'_>) -> Result<Option<Target>, Error> {
        let key = Key::entry(self.name_at(place));
        let Some(bytes) = self.db.bytes(&key)? else { return Ok(None) };
        let entry: Entry = self.db.parse(&bytes)?;
        Ok((entry.name == place.name).then_some(entry.target))
    }

    /// A directory in which a request uses a name.
    pub(crate) fn searchable(&self, call: &Call<'_>, dir: Ino) -> Result<Inode, Error> {
        let dir = self.held(call, dir)?;
        require(dir.is_dir(), Error::NotDirectory)?;
        call.from.credential.may_search(&dir.attrs).map(|()| dir)
    }

    /// Answers for `place`, and describes as much of the path `rest` below it as there is.
    pub(crate) fn lookup<'a>(
        &mut self,
        call: &mut Call<'a>,
        place: Place<'a>,
        rest: &'a [u8],
    ) -> Answer<'a> {
        let steps = self.resolve(call, place, rest)?;
        let first = steps.first().and_then(|&(_, target)| target);
        if let Some(Target { ino, .. }) = first {
            self.room_for_hold(&call.from, Some(ino))?;
        }
        for (place, target) in steps {
            match target {
                Some(Target { ino, .. }) if self.room_for_hold(&call.from, Some(ino)).is_err() => {
                    break
                }
                Some(Target { ino, .. }) => self.describe_existing(call, place, ino)?,
                None => self.describe_name(call, place, None),
            }
        }
        let found = |Target { ino, .. }| self.unless_pinned(ino, Outcome::Inode { ino });
        Ok(first.map_or(Outcome::Absent, found))
    }

    /// The `outcome` for a name that leads to `ino`, unless another rank has that.
    pub(crate) fn unless_pinned<'a>(&self, ino: Ino, outcome: Outcome<'a>) -> Outcome<'a> {
        self.pinned(ino).map_or(outcome, |rank| Outcome::Pinned { ino, rank })
    }

    /// Each step of a path, once all of them have passed the gate.
    fn resolve<'a>(
        &mut self,
        call: &mut Call<'_>,
        mut place: Place<'a>,
        rest: &'a [u8],
    ) -> Step<Vec<(Place<'a>, Option<Target>)>> {
        self.searchable(call, place.dir)?;
        let names = rest.split(|&byte| byte == b'/').map_while(|name| Name::new(name).ok());
        let (mut names, mut steps) = (names.take(MAX_WALK - 1), Vec::new());
        loop {
            let target = self.target(place)?;
            steps.push((place, target));
            let Some(Target { ino, kind }) = target else { return Ok(steps) };
            self.pass_gate(call, ino)?;
            let enters = kind == Kind::Directory && self.pinned(ino).is_none();
            let Some(name) = names.next().filter(|_| enters) else {
                return Ok(steps);
            };
            if call.from.credential.may_search(&self.load_at(place, ino)?.attrs).is_err() {
                return Ok(steps);
            }
            place = Place { dir: ino, name };
        }
    }

    pub(crate) fn describe_existing(
        &mut self,
        call: &mut Call<'_>,
        place: Place<'_>,
        ino: Ino,
    ) -> Result<(), Error> {
        self.room_for_hold(&call.from, Some(ino))?;
        let inode = self.load_at(place, ino)?;
        if inode.away.is_none() {
            self.describe(call, &inode);
            self.describe_holders(call, &inode, 0);
        }
        self.describe_name(call, place, Some(Target { ino, kind: inode.attrs.kind }));
        Ok(())
    }

    pub(crate) fn get_attrs<'a>(
        &mut self,
        call: &mut Call<'a>,
        (ino, version): (Ino, Version),
        status: bool,
        contents: bool,
        hits: u16,
    ) -> Answer<'a> {
        let inode = self.held(call, ino)?;
        if contents {
            self.sharing.used(&inode, call.from.client, self.now);
        }
        if status && !inode.is_exact_for(call.from.client) {
            park_unless(self.recall_writer(call, &inode, contents)?)?;
        }
        let current = version == inode.attrs.version;
        self.counters.revalidations += 1;
        if status {
            self.chooser.question(ino, version, current, hits, self.now);
        }
        // The client may have come back with another credential, and then needs another ticket.
        let stored = inode.attrs.kind == Kind::File && !inode.attrs.inline;
        if current && !(stored && self.holds.is_untold(call.from.client, ino)) {
            self.describe_current(call, &inode);
        } else {
            self.describe(call, &inode);
            self.describe_holders(call, &inode, 0);
        }
        Ok(Outcome::Inode { ino })
    }

    pub(crate) fn list<'a>(
        &mut self,
        call: &mut Call<'a>,
        dir: Ino,
        range: Range<NameHash>,
        scratch: &'a mut Vec<u8>,
    ) -> Answer<'a> {
        let inode = self.held(call, dir)?;
        require(inode.is_dir(), Error::NotDirectory)?;
        require(range.start <= range.end, Error::Invalid)?;
        call.from.credential.may_read(&inode.attrs)?;
        scratch.clear();
        let (mut count, mut next) = (0, range.end);
        let key = |hash: NameHash| Table::Entries.key([dir.0, hash.0]);
        self.db.scan(&key(range.start), &key(range.end), |entry| {
            let entry = self.db.parse::<Entry>(entry)?;
            if count == MAX_BATCH || scratch.len() + encoded_len(&entry) > MAX_LISTING {
                next = self.superblock.key.hash(entry.name);
                return Ok(false);
            }
            append(&entry, scratch);
            count += 1;
            Ok(true)
        })?;
        let entries = List::encoded(count as u32, scratch);
        Ok(Outcome::Entries { entries, next, held: self.give_listing(call, dir) })
    }

    pub(crate) fn read_link<'a>(
        &mut self,
        call: &Call<'a>,
        ino: Ino,
        scratch: &'a mut Vec<u8>,
    ) -> Answer<'a> {
        require(self.held(call, ino)?.attrs.kind == Kind::Symlink, Error::Invalid)?;
        let target = self.db.bytes(&Table::Targets.key([ino.0]))?;
        *scratch = target.ok_or_else(|| self.db.missing("a symlink's target"))?.to_vec();
        Ok(Outcome::Bytes { bytes: scratch })
    }

    pub(crate) fn locate<'a>(
        &mut self,
        call: &mut Call<'a>,
        dir: Ino,
        scratch: &'a mut Vec<u8>,
    ) -> Answer<'a> {
        let inode = if self.pinned(dir).is_some() { self.load(dir) } else { self.held(call, dir) }?;
        require(inode.is_dir(), Error::NotDirectory)?;
        // Waiting for later changes too would let a busy directory starve this.
        call.wait.behind = Some(dir);
        park_unless(!self.parking.has_earlier(dir, call.from.ticket))?;
        let root = self.conns.get(&call.from.conn).map_or(dir, |conn| conn.root);
        let confined = root != Ino::ROOT || call.from.credential.view != View::WHOLE;
        if confined {
            self.await_replicas()?;
        }
        let home = inode.home;
        require(!inode.is_removed() && dir != root, Error::NotFound)?;
        // The client drops a directory that is not found, so this must not rest on doubtful replicas.
        let reached = !confined
            || (self.is_within(home.dir, root)?
                && self.reaches_into(call.from.credential.view, home.dir)?);
        require(reached, Error::NotFound)?;
        self.room_for_hold(&call.from, Some(home.dir))?;
        let entry = self.db.bytes(&Key::entry(home))?;
        *scratch = entry.ok_or_else(|| self.db.missing("a directory's entry"))?.to_vec();
        let Entry { name, .. } = self.db.parse(scratch)?;
        let parent = self.load(home.dir)?;
        self.describe(call, &parent);
        Ok(Outcome::Located { place: Place { dir: home.dir, name } })
    }

    pub(crate) fn open_by_number<'a>(&mut self, call: &mut Call<'a>, ino: Ino) -> Answer<'a> {
        let inode = self.find(ino)?.ok_or(Error::Stale)?;
        if self.held(call, ino).is_err() {
            if call.from.credential.view != View::WHOLE {
                self.await_replicas()?;
            }
            let reached = !inode.is_removed() && self.reaches(call.from.credential.view, &inode)?;
            require(reached, Error::Stale)?;
            self.room_for_hold(&call.from, Some(ino))?;
        }
        self.describe(call, &inode);
        self.describe_holders(call, &inode, 0);
        Ok(Outcome::Inode { ino })
    }
}
