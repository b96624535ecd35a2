//! What this client may change without asking: the inodes that it owns, and what is reserved for it.

use crate::coherence::node::Node;
use crate::{session::links::Link, Broken, Cache, Map, Memory};
use core::{ops::Range, time::Duration};
use kinfs_proto::meta::{Request, Rights};
use kinfs_proto::{Flags, Ino, Instant, List, Rank};

/// An owner that has changed nothing for this long yields along with its next renewal. Others then
/// need not wait for it, alive or dead.
const IDLE: Duration = Duration::from_secs(1);

/// It all ends with the connection.
#[derive(Default)]
pub(crate) struct Delegation {
    /// How often the client has yielded. An inode is owned if it was given in this term.
    pub(crate) term: u32,
    owns_any: bool,
    yielding: bool,
    pub(crate) last_used: Instant,
    inodes: [Range<u64>; 2],
    /// For inline files.
    pub(crate) bytes: u64,
}

impl Delegation {
    /// Whether `node` is owned, and as the server will have it when a change that is made now comes.
    pub(crate) fn may_change(&self, node: &Node) -> bool {
        node.owned == Some(self.term)
            && node.rights.contains(Rights::ACCESS | Rights::STATUS)
            && node.attrs.flags == Flags::NONE
            && (node.changing, node.asking, node.tenure.lost) == (0, 0, false)
    }

    pub(crate) fn next_ino(&self) -> Option<Ino> {
        self.inodes.iter().find(|range| !range.is_empty()).map(|range| Ino(range.start))
    }

    pub(crate) fn use_ino(&mut self) {
        self.inodes.iter_mut().find_map(Iterator::next);
    }

    pub(crate) fn reserved(&mut self, first: Ino, count: u32, bytes: u32) -> Result<(), Broken> {
        self.bytes = self.bytes.saturating_add(bytes.into());
        if count > 0 {
            let end = first.0.checked_add(count.into()).filter(|_| first > Ino::ROOT);
            let [older, newer] = &mut self.inodes;
            *older = core::mem::replace(newer, first.0..end.ok_or(Broken::Protocol)?);
        }
        Ok(())
    }
}

impl<M: Memory> Cache<M> {
    pub(crate) fn learn_owned(&mut self, rank: Rank, term: u32, inodes: List<'_, Ino>) {
        let Link { ownership, lease, .. } = self.links.at(rank);
        if term != ownership.term {
            return;
        }
        (ownership.owns_any, ownership.last_used) = (true, lease.renewed());
        for ino in inodes.iter() {
            let node = self.nodes.get_mut(&ino).filter(|node| node.rank == rank);
            node.into_iter().for_each(|node| node.owned = Some(term));
        }
    }

    /// Whether `ino` is owned.
    pub fn is_delegated(&self, ino: Ino) -> bool {
        let owned = |node: &Node| node.owned == Some(self.links.get(node.rank).ownership.term);
        self.nodes.get(&ino).is_some_and(owned)
    }

    pub(crate) fn end_term(&mut self, rank: Rank, term: u32) {
        let Link { ownership, log, .. } = self.links.at(rank);
        if term == ownership.term {
            ownership.term = term.wrapping_add(1);
            (ownership.owns_any, ownership.yielding) = (false, true);
            log.hurry();
        }
    }

    /// Whether [`Self::take_delegation_return`] has something, or will have once the log has been sent.
    pub fn owes_delegation_return(&self, rank: Rank) -> bool {
        self.links.get(rank).ownership.yielding
    }

    /// A `ReturnDelegation`, if one is due and the log has been sent. Ask after sending `Renew`.
    pub fn take_delegation_return(&mut self, rank: Rank, now: Instant) -> Option<Request<'static>> {
        let link = self.links.get(rank);
        let Delegation { term, owns_any, last_used, .. } = link.ownership;
        if owns_any && link.lease.renewing && last_used + IDLE <= now {
            self.end_term(rank, term);
        }
        let due = !self.has_unsent_changes(rank)
            && core::mem::take(&mut self.links.at(rank).ownership.yielding);
        due.then_some(Request::ReturnDelegation)
    }
}
