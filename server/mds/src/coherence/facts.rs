//! What a reply tells its client, and the holds and rights that come with that.

use crate::coherence::policy::SWEEP;
use crate::engine::call::{park_unless, require, Answer, Call, Origin};
use crate::records::Inode;
use crate::session::timers::Timer;
use crate::{session::client::Conn, ConnId, Engine};
use arrayvec::ArrayVec;
use kinfs_proto::data::Mac;
use kinfs_proto::meta::{CacheMode, Fact, Grant, Outcome, Place, Request, Rights, Target};
use kinfs_proto::{Attrs, Error, Generation, Ino, Kind, Policy, Position};

impl Engine {
    /// An inode that a request names.
    pub(crate) fn held(&self, call: &Call<'_>, ino: Ino) -> Result<Inode, Error> {
        self.holds.held(call.from.client, ino).copied().ok_or(Error::Stale)
    }

    /// Refuses a hold on `ino`, or on an inode to be made, that the table has no room for.
    pub(crate) fn room_for_hold(&self, from: &Origin, ino: Option<Ino>) -> Result<(), Error> {
        let held = || ino.is_some_and(|ino| self.holds.held(from.client, ino).is_some());
        let room = self.holds.total() / 2 < self.config.max_holds;
        require(room || held() || self.is_below_share(from), Error::TooMany)
    }

    /// Those who have filled the table must not keep out a client that has little of it.
    fn is_below_share(&self, from: &Origin) -> bool {
        let max = self.config.max_holds;
        self.holds.count(from.client) < max / self.clients.len().max(1)
            && self.holds.total() / 5 < max
    }

    /// Whether there is room for a hold that a client had before it attached again.
    ///
    /// After a restart, those who came back first may have filled the table. Refusing would take
    /// open files from the rest, so there is as much room again as the last life could have given.
    pub(crate) fn room_to_keep(&self, from: &Origin, ino: Ino) -> bool {
        self.holds.total() / 4 < self.config.max_holds
            || self.holds.held(from.client, ino).is_some()
            || self.is_below_share(from)
    }

    pub(crate) fn reply_position(&self, call: &Call<'_>) -> Position {
        Position(self.conns.get(&call.from.conn).map_or(0, |conn| conn.sent.0) + 1)
    }

    /// The policy that is in force for `inode`, which may be to choose.
    pub(crate) fn policy_of(&self, inode: &Inode) -> Policy {
        match inode.attrs.policy {
            Policy::Adaptive => self.config.policy,
            pinned => pinned,
        }
    }

    /// Tells the chooser that `ino` is about to change, and how many were `told`.
    pub(crate) fn note_update(&mut self, ino: Ino, told: usize) {
        let inode = self.holds.inode(ino).filter(|inode| self.policy_of(inode) == Policy::Adaptive);
        if inode.is_some_and(|inode| self.chooser.update(ino, inode.attrs.version, told, self.now))
        {
            self.timers.arm(Timer::Policy, self.now + SWEEP);
        }
    }

    pub(crate) fn cache_mode(&self, inode: &Inode) -> CacheMode {
        match self.policy_of(inode) {
            _ if self.sharing.is_shared(inode, self.now) => CacheMode::Shared,
            Policy::Revalidate => CacheMode::Revalidate,
            Policy::Adaptive if self.chooser.revalidates(inode.ino()) => CacheMode::Revalidate,
            _ => CacheMode::Notify,
        }
    }

    /// Gives the requester a hold on `inode`, with every right that it may have now.
    fn give_rights(&mut self, call: &Call<'_>, inode: &Inode) -> (Rights, CacheMode, bool) {
        let client = call.from.client;
        self.db.observe(inode.ino());
        let (cache_mode, exact) = (self.cache_mode(inode), inode.is_exact_for(client));
        let status = exact && (cache_mode == CacheMode::Notify || inode.writer == Some(client));
        let rights = if status { Rights::ACCESS | Rights::STATUS } else { Rights::ACCESS };
        let rights = match call.request {
            Request::Attach { .. } => Rights::NONE,
            // A `Release` does not wait at the gate, even if it is late or repeated.
            _ if self.possible_owner(client, inode.ino()).is_some() => Rights::NONE,
            Request::Acquire { grant: Grant::Write, .. } => {
                rights.without(self.unsettled.rights(inode.ino())) | Rights::STATUS
            }
            _ => rights.without(self.unsettled.rights(inode.ino())),
        };
        self.holds.give(client, inode, rights, self.reply_position(call));
        (rights, cache_mode, exact)
    }

    pub(crate) fn sign(&self, call: &Call<'_>, ino: Ino, generation: Generation) -> Mac {
        let conn = self.conns.get(&call.from.conn);
        conn.map(|conn| self.signer.sign(&conn.host.id, ino, generation)).unwrap_or_default()
    }

    /// What signs the ticket for reading a file, if the credential of `conn` allows that.
    pub(crate) fn read_ticket(&self, conn: ConnId, attrs: &Attrs) -> Mac {
        let readable =
            |conn: &&Conn| attrs.kind == Kind::File && conn.credential.may_read(attrs).is_ok();
        let conn = self.conns.get(&conn).filter(readable);
        conn.map(|conn| self.signer.sign(&conn.host.id, attrs.ino, Generation(0)))
            .unwrap_or_default()
    }

    pub(crate) fn describe(&mut self, call: &mut Call<'_>, inode: &Inode) {
        let (rights, cache_mode, exact) = self.give_rights(call, inode);
        let (attrs, read) = (inode.attrs, self.read_ticket(call.from.conn, &inode.attrs));
        call.facts.push(Fact::Inode { attrs, rights, cache_mode, exact, read });
    }

    pub(crate) fn describe_current(&mut self, call: &mut Call<'_>, inode: &Inode) {
        let (rights, cache_mode, exact) = self.give_rights(call, inode);
        call.facts.push(Fact::Current { ino: inode.ino(), rights, cache_mode, exact });
    }

    pub(crate) fn describe_name(
        &mut self,
        call: &mut Call<'_>,
        place: Place<'_>,
        target: Option<Target>,
    ) {
        let (hash, position) = (self.name_at(place).hash, self.reply_position(call));
        let max = self.config.max_holds;
        let room = self.holds.total() < max.saturating_add(max / 4);
        let held = !self.unsettled.has_name(place.dir, hash)
            && self.holds.give_name(call.from.client, (place.dir, hash), position, room);
        call.facts.push(Fact::Name { place, target, held });
    }

    pub(crate) fn describe_grant(&mut self, call: &mut Call<'_>, inode: &Inode, grant: Grant) {
        self.db.observe(inode.ino());
        let write = match grant {
            Grant::Write if !inode.attrs.inline => {
                self.sign(call, inode.ino(), inode.attrs.generation)
            }
            _ => Mac::default(),
        };
        call.facts.push(Fact::Granted { ino: inode.ino(), grant, write });
    }

    /// The grant that came with a new file.
    pub(crate) fn describe_first_grant(
        &mut self,
        call: &mut Call<'_>,
        ino: Ino,
    ) -> Result<(), Error> {
        let inode = self.held(call, ino)?;
        if inode.writer.is_some() {
            self.describe_grant(call, &inode, Grant::Write);
        }
        Ok(())
    }

    /// The reply to a change that has been applied, just now or before, with facts as of now.
    pub(crate) fn describe_change<'a>(
        &mut self,
        call: &mut Call<'a>,
        made: Option<Ino>,
    ) -> Answer<'a> {
        let (places, inodes, subject) = match *call.request {
            Request::Create { place, .. } => ([Some(place), None], [made, None], made),
            Request::Link { place, ino, .. } => ([Some(place), None], [Some(ino), None], Some(ino)),
            Request::Remove { place, ino, .. } => ([Some(place), None], [Some(ino), None], None),
            Request::Rename { from, to, moved, replaced, .. } => {
                ([Some(from), Some(to)], [Some(moved), replaced], None)
            }
            Request::Truncate { ino, .. } => {
                call.wait.file = Some(ino);
                park_unless(self.held(call, ino)?.cut.is_none())?;
                ([None; 2], [Some(ino), None], Some(ino))
            }
            Request::SetAttrs { ino, .. }
            | Request::SetXattr { ino, .. }
            | Request::Publish { ino, .. }
            | Request::Release { ino, .. } => ([None; 2], [Some(ino), None], Some(ino)),
            _ => ([None; 2], [made, None], made),
        };
        let child = made.map(|ino| self.find(ino)?.ok_or(Error::Stale)).transpose()?;
        let mut described = ArrayVec::<Ino, 4>::new();
        let dirs = places.iter().flatten().map(|place| place.dir);
        for ino in dirs.chain(inodes.into_iter().flatten()) {
            let inode = child.filter(|child| child.ino() == ino).or(self.held(call, ino).ok());
            if let Some(inode) = inode.filter(|_| !described.contains(&ino)) {
                self.describe(call, &inode);
                described.push(ino);
            }
        }
        require(subject.is_none_or(|ino| described.contains(&ino)), Error::Stale)?;
        for place in places.into_iter().flatten() {
            if self.searchable(call, place.dir).is_ok() {
                let target = self.target(place)?;
                self.describe_name(call, place, target);
            }
        }
        if let Some(dir) = child.filter(|child| child.is_dir() && child.attrs.size == 0) {
            if self.give_listing(call, dir.ino()) {
                call.facts.push(Fact::Empty { dir: dir.ino() });
            }
        }
        Ok(subject.map_or(Outcome::Done, |ino| Outcome::Inode { ino }))
    }

    /// Gives `LISTING`, unless a name in `dir` is about to change.
    pub(crate) fn give_listing(&mut self, call: &Call<'_>, dir: Ino) -> bool {
        let (given, settled) =
            (self.reply_position(call), !self.unsettled.rights(dir).contains(Rights::LISTING));
        let Some(hold) = self.holds.get_mut(call.from.client, dir) else { return false };
        hold.unlisted = 0;
        if settled {
            (hold.rights, hold.given) = (hold.rights | Rights::LISTING, given);
        }
        settled
    }
}
