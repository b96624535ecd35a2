//! The second phase of a handler: what its reply tells the client, and the holds and rights that
//! come with that.

use super::parts::Parts;
use crate::context::frame;
use crate::namespace::Name;
use crate::records::Inode;
use crate::session::{Origin, Wait};
use kinfs_proto::limits::MAX_BODY;
use kinfs_proto::meta::{self, CacheMode, Fact, Grant, Outcome, Place, Rights};
use kinfs_proto::{append, data::Mac, Error, Ino, List, Position};

/// Peer hints are added to a reply while that stays below this size, which leaves room for them.
const ROOM_FOR_HINTS: usize = MAX_BODY - (4 << 10);

/// What has come of an attempt at a request.
pub enum Next {
    /// Send this reply.
    Send(Vec<u8>),
    /// Send a refusal.
    Refuse(Error),
    /// Plan the request again at once.
    Again,
    /// Park the request.
    Park,
    /// Try the request again when the store has fetched a record, or has room for a change.
    AwaitStore,
    /// The request has been handled, and has no reply.
    Done,
}

/// How far a client may trust what it is told of an inode.
struct Trust {
    rights: Rights,
    cache_mode: CacheMode,
    exact: bool,
}

/// A reply in the making. No notice may be sent to the requester once the reply has a fact, because
/// holds record the position that the reply is going to have.
pub struct Reply<'a> {
    pub parts: &'a mut Parts,
    pub from: &'a Origin,
    /// What the request waits for, if it is parked after all.
    pub wait: &'a mut Wait,
    /// The facts are encoded as they come, so that they borrow nothing.
    facts: Vec<u8>,
    count: u32,
}

impl<'a> Reply<'a> {
    pub fn new(parts: &'a mut Parts, from: &'a Origin, wait: &'a mut Wait) -> Self {
        Self { parts, from, wait, facts: Vec::new(), count: 0 }
    }

    pub fn finish(self, outcome: Outcome<'_>) -> Next {
        let (facts, clock) = (List::encoded(self.count, &self.facts), self.parts.cx.time_of_day);
        Next::Send(frame(self.from.id, &meta::Reply { outcome, facts, clock }))
    }

    pub fn push(&mut self, fact: Fact<'_>) {
        append(&fact, &mut self.facts);
        self.count += 1;
    }

    /// The position that the reply is going to have.
    pub fn position(&self) -> Position {
        self.parts.cx.sessions.next_position(self.from.conn)
    }

    /// Gives the requester a hold on `inode`, with the rights that `adjust` makes of those that it
    /// may have now.
    fn give_rights(&mut self, inode: &Inode, adjust: fn(Rights) -> Rights) -> Trust {
        let (client, ino, position) = (self.from.client, inode.ino(), self.position());
        // A `Release` does not wait at the gate, even if it is late or repeated.
        let delegated = self.parts.is_delegated_away(client, ino);
        let Parts { cx, coherence, .. } = self.parts;
        let (cache_mode, exact) = (coherence.modes.of(cx, inode), inode.is_exact_for(client));
        let status = exact && (cache_mode == CacheMode::Notify || inode.writer == Some(client));
        let all = if status { Rights::ACCESS | Rights::STATUS } else { Rights::ACCESS };
        let settled = all.without(coherence.unsettled_rights(cx, ino));
        let rights = if delegated { Rights::NONE } else { adjust(settled) };
        cx.store.observe(ino);
        coherence.holds.give(&mut cx.store, client, inode, rights, position);
        Trust { rights, cache_mode, exact }
    }

    pub fn describe(&mut self, inode: &Inode) {
        self.describe_with(inode, |rights| rights);
    }

    /// Describes `inode`, with the rights that `adjust` makes of the usual ones.
    pub fn describe_with(&mut self, inode: &Inode, adjust: fn(Rights) -> Rights) {
        let Trust { rights, cache_mode, exact } = self.give_rights(inode, adjust);
        let read = self.parts.cx.read_ticket(self.from.conn, &inode.attrs);
        self.push(Fact::Inode { attrs: inode.attrs, rights, cache_mode, exact, read });
    }

    /// Says that the requester's version of `inode` is the current one.
    pub fn describe_current(&mut self, inode: &Inode) {
        let Trust { rights, cache_mode, exact } = self.give_rights(inode, |rights| rights);
        self.push(Fact::Current { ino: inode.ino(), rights, cache_mode, exact });
    }

    /// Names the peer servers of `inode`, in a reply that is going to have up to `more` other
    /// bytes.
    pub fn describe_peers(&mut self, inode: &Inode, more: usize) {
        if self.facts.len() + more < ROOM_FOR_HINTS {
            let Parts { cx, coherence, peers, .. } = self.parts;
            for hint in peers.hints(cx, coherence, inode, self.from.client) {
                self.push(Fact::PeerHint { hint });
            }
        }
    }

    pub fn describe_name(&mut self, place: Place<'_>, name: Name) {
        let (client, position) = (self.from.client, self.position());
        let Parts { cx, coherence, .. } = self.parts;
        let max = cx.config.max_holds;
        let room = coherence.holds.total() < max.saturating_add(max / 4)
            || coherence.holds.get(client, place.dir).is_some_and(|it| it.has_name(name.held.hash));
        let held = room
            && !coherence.is_unsettled(cx, name.held)
            && coherence.holds.give_name(client, name.held, position);
        self.push(Fact::Name { place, target: name.target, held });
    }

    pub fn describe_grant(&mut self, inode: &Inode, grant: Grant) {
        let (ino, ticket) = (inode.ino(), grant == Grant::Write && !inode.attrs.inline);
        let write = if ticket { self.write_ticket(inode) } else { Mac::default() };
        self.push(Fact::Granted { ino, grant, write });
    }

    pub fn write_ticket(&self, inode: &Inode) -> Mac {
        self.parts.cx.sign(self.from.conn, inode.ino(), inode.attrs.generation)
    }

    /// Gives `LISTING`, unless a name in `dir` is about to change. Returns whether it has.
    pub fn give_listing(&mut self, dir: Ino) -> bool {
        let position = self.position();
        let Parts { cx, coherence, .. } = self.parts;
        let settled = !coherence.unsettled_rights(cx, dir).contains(Rights::LISTING);
        coherence.holds.listed(self.from.client, dir, settled.then_some(position))
    }
}
