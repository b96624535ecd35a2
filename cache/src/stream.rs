//! Following the connection: what is sent, what comes back, and breaks.

use crate::chores::Pending;
use crate::node::Node;
use crate::seals::Subject;
use crate::{Cache, Map, Memory, OutOfMemory};
use core::time::Duration;
use kinfs_proto::limits::{MAX_FILE_SIZE, MAX_LEASE, MIN_LEASE};
use kinfs_proto::meta::{
    Disturbance, Fact, Grant, HeldName, Kept, Notice, Outcome, Regime, Reply, Request, Rights,
    Session,
};
use kinfs_proto::{data::Mac, Attrs, Ino, Instant, Position};

/// The cache could not follow the server. Close the connection, and call [`Cache::disconnected`]
/// before the cache is used again. The request is still unanswered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Broken {
    /// The server said something impossible.
    Protocol,
    /// There was no memory for what it said.
    Memory,
}

impl From<OutOfMemory> for Broken {
    fn from(_: OutOfMemory) -> Self {
        Self::Memory
    }
}

impl<M: Memory> Cache<M> {
    /// Call once for each request that expects a reply, before it can leave. Not for a repeat.
    pub fn sending(&mut self, request: &Request<'_>) {
        for disturbance in request.disturbs() {
            match disturbance {
                Disturbance::Inode(ino, rights) => {
                    self.pin(ino);
                    self.lose(ino, rights);
                }
                Disturbance::Name(place) => self.doubt_name(self.key_of(place)),
            }
        }
        self.count_changes(request, 1);
        match *request {
            Request::Renew => self.lease.renewing = true,
            Request::Release { ino, .. } => self.releasing(ino),
            Request::Acquire { ino, .. } => _ = self.pin(ino),
            Request::SetAttrs { ino, changes, .. } if changes.atime.is_some() => {
                self.nodes.get_mut(&ino).into_iter().for_each(|node| node.read_at = None);
            }
            _ => {}
        }
    }

    fn count_changes(&mut self, request: &Request<'_>, step: i16) {
        for disturbance in request.disturbs() {
            let Disturbance::Inode(ino, rights) = disturbance else { continue };
            let Some(node) = self.nodes.get_mut(&ino) else { continue };
            node.changing = node.changing.saturating_add_signed(step);
            if rights.contains(Rights::ACCESS) {
                node.changing_access = node.changing_access.saturating_add_signed(step);
            }
        }
    }

    /// Takes in the reply to `request`, which first left at `sent`. The inodes that the reply
    /// describes stay pinned, and its grant in use, until [`Self::finished`].
    pub fn replied(
        &mut self,
        request: &Request<'_>,
        reply: &Reply<'_>,
        sent: Instant,
    ) -> Result<(), Broken> {
        self.seen.0 += 1;
        self.count_changes(request, -1);
        if let Err(broken) = self.learn(request, reply) {
            self.count_changes(request, 1);
            return Err(broken);
        }
        if !matches!(request, Request::Attach { .. }) {
            self.renew(sent);
        }
        self.conclude(request);
        Ok(())
    }

    /// `request` will never be answered.
    pub fn failed(&mut self, request: &Request<'_>) {
        self.count_changes(request, -1);
        self.conclude(request);
    }

    fn conclude(&mut self, request: &Request<'_>) {
        for disturbance in request.disturbs() {
            if let Disturbance::Inode(ino, _) = disturbance {
                self.unpin(ino);
            }
        }
        match *request {
            Request::Renew => self.lease.renewing = false,
            Request::Acquire { ino, .. } => {
                self.cancel_acquire(ino);
                self.unpin(ino);
            }
            _ => {}
        }
    }

    /// The caller is done with a reply that [`Self::replied`] took in.
    pub fn finished(&mut self, reply: &Reply<'_>) {
        self.let_go(reply, reply.facts.len());
    }

    fn let_go(&mut self, reply: &Reply<'_>, count: usize) {
        for fact in reply.facts.iter().take(count) {
            if let Fact::Granted { ino, .. } = fact {
                self.end_turn(ino, false);
            }
        }
        for fact in reply.facts.iter().take(count) {
            if let Fact::Inode { attrs: Attrs { ino, .. }, .. } = fact {
                self.unpin(ino);
            }
        }
    }

    fn learn(&mut self, request: &Request<'_>, reply: &Reply<'_>) -> Result<(), Broken> {
        match (*request, reply.outcome) {
            (Request::Attach { root, .. }, Outcome::Attached { session }) => {
                self.attached(&session, root)?;
            }
            (Request::List { dir, from, .. }, Outcome::Entries { entries, next, held }) => {
                self.learn_entries(dir, (from, next), entries, held)?;
            }
            (Request::SetLock { ino, .. }, Outcome::Done) => {
                self.nodes.get_mut(&ino).into_iter().for_each(|node| node.locks = true);
            }
            (_, Outcome::Inode { .. }) => self.published(request),
            _ => {}
        }
        for (index, fact) in reply.facts.iter().enumerate() {
            self.learn_fact(request, fact).inspect_err(|_| self.let_go(reply, index))?;
        }
        Ok(())
    }

    fn attached(&mut self, session: &Session, root: Option<Ino>) -> Result<(), Broken> {
        let lease = Duration::from_millis(session.lease_ms.into());
        let moved = root.is_some_and(|root| root != session.root || self.key != session.key);
        if moved || !(MIN_LEASE..=MAX_LEASE).contains(&lease) {
            return Err(Broken::Protocol);
        }
        self.key = session.key;
        self.lease.set_span(lease);
        Ok(())
    }

    fn learn_fact(&mut self, request: &Request<'_>, fact: Fact<'_>) -> Result<(), Broken> {
        let own_grant = matches!(request, Request::Acquire { grant: Grant::Write, .. });
        match fact {
            Fact::Inode { attrs, rights, regime, exact, read } => {
                self.learn_attrs(attrs, read)?;
                self.learn_terms(attrs.ino, rights, regime, exact.then_some(own_grant));
            }
            Fact::Current { ino, rights, regime, exact } => {
                self.learn_terms(ino, rights, regime, exact.then_some(own_grant));
            }
            Fact::Name { place, target, held } => {
                self.make_room_for_names();
                match self.nodes.get(&place.dir) {
                    Some(dir) if held && dir.changing == 0 => self.bind(place, target, true)?,
                    Some(_) => {}
                    None => self.returns.inode(place.dir),
                }
            }
            Fact::Empty { dir } => self.learn_empty(dir),
            Fact::Granted { ino, grant, write } => {
                self.granted(ino, grant, write).then_some(()).ok_or(Broken::Protocol)?;
            }
        }
        Ok(())
    }

    fn learn_attrs(&mut self, attrs: Attrs, read: Mac) -> Result<(), Broken> {
        let sane = attrs.ino.0 != 0 && attrs.generation.0 != 0 && attrs.size <= MAX_FILE_SIZE;
        match self.nodes.get_mut(&attrs.ino) {
            _ if !sane || attrs.mode > 0o7777 => return Err(Broken::Protocol),
            Some(node) if node.attrs.kind != attrs.kind => return Err(Broken::Protocol),
            Some(node) => {
                if node.attrs.atime != attrs.atime {
                    node.read_at = None;
                }
                if node.attrs.version != attrs.version {
                    self.seals.spoil(Subject::Status(attrs.ino));
                    // The server ignores an access time that comes with an old version.
                    if let Some(atime) = node.read_at {
                        self.returns.accessed(attrs.ino, attrs.version, atime);
                    }
                }
                (node.attrs, node.read) = (attrs, read);
            }
            None => {
                self.nodes.insert(attrs.ino, Node::new(attrs, read))?;
                if self.returns.keep_inode(attrs.ino) {
                    self.release_dropped_grant(attrs.ino);
                }
            }
        }
        self.pin(attrs.ino);
        Ok(())
    }

    /// `exact` is there if the status is, and says whether our own grant raised the generation.
    fn learn_terms(&mut self, ino: Ino, rights: Rights, regime: Regime, exact: Option<bool>) {
        let Some(node) = self.nodes.get_mut(&ino) else { return self.returns.inode(ino) };
        node.regime = regime;
        node.gain(if exact.is_some() { rights } else { rights.without(Rights::STATUS) });
        if let Some(own_grant) = exact {
            node.settle(own_grant);
        }
    }

    /// Takes in a notice. Afterwards look at [`Self::take_ack`] and for surrenders and chores.
    pub fn notice(&mut self, notice: Notice) {
        self.seen.0 += 1;
        match notice {
            Notice::Invalidate { ino, rights, name } => {
                self.owes_ack = true;
                self.lose(ino, rights);
                if let Some(hash) = name {
                    self.invalidate_name(HeldName { dir: ino, hash });
                }
                self.return_if_unknown(ino);
            }
            Notice::Recall { ino } if self.nodes.get(&ino).is_none() => {
                self.returns.granted_inode(ino);
            }
            Notice::Recall { ino } => self.recall(ino),
            Notice::Revoked { ino } => self.revoke(ino),
            Notice::Gone { ino } => {
                self.nodes.get_mut(&ino).into_iter().for_each(|node| node.attrs.nlink = 0);
                self.add_chore(ino, Pending::EVICT);
                self.return_if_unknown(ino);
            }
            Notice::Trim { count } => self.chores.trim = count,
            Notice::LockFreed { ino } => self.wake_lock_waiters(ino),
            Notice::LocksLost { ino } => {
                self.nodes.get_mut(&ino).into_iter().for_each(|node| node.locks = false);
                self.add_chore(ino, Pending::LOCKS_LOST);
            }
        }
    }

    fn return_if_unknown(&mut self, ino: Ino) {
        if self.nodes.get(&ino).is_none() {
            self.returns.inode(ino);
        }
    }

    fn wake_lock_waiters(&mut self, ino: Ino) {
        if let Some(node) = self.nodes.get_mut(&ino) {
            node.lock_events = node.lock_events.wrapping_add(1);
        }
    }

    /// Whether [`Self::take_ack`] has something.
    pub fn owes_ack(&self) -> bool {
        self.owes_ack
    }

    /// The `Ack` that the server is waiting for, if it is.
    pub fn take_ack(&mut self) -> Option<Request<'static>> {
        core::mem::take(&mut self.owes_ack).then_some(Request::Ack { seen: self.seen })
    }

    /// The connection has broken, and notices may have been lost with it. Versions and generations
    /// stay, so that one small question each brings the inodes and their pages back.
    pub fn disconnected(&mut self) {
        self.end_lease();
        self.names = Default::default();
        self.for_each_node(|cache, ino| {
            if let Some(node) = cache.nodes.get_mut(&ino) {
                (node.rights, node.gaps) = (Rights::NONE, 0);
            }
            cache.drop_listing(ino);
            cache.wake_lock_waiters(ino);
        });
        self.seals.spoil_all();
        self.returns = Default::default();
        (self.seen, self.owes_ack) = (Position(0), false);
    }

    /// For `Keep`: the first inode in use from `ino` on.
    pub fn kept_from(&mut self, ino: Ino) -> Option<Kept> {
        let ino = self.nodes.first_from(&ino)?;
        let node = self.nodes.get(&ino)?;
        let grant = node.tenure.grant().filter(|_| !node.tenure.lost);
        Some(Kept { ino, grant, generation: node.settled.generation, locks: node.locks })
    }
}
