//! The inodes that one rank has delegated to this client, and what it has reserved for them.

use crate::base::{Broken, Memory};
use crate::coherence::{Inodes, Node};
use core::{ops::Range, time::Duration};
use kinfs_proto::{meta::inline_cost, Ino, Instant, List, Rank};

/// A client that has changed nothing for this long returns its delegation along with its next renewal.
/// Other clients then need not wait for it, alive or dead.
const IDLE: Duration = Duration::from_secs(1);

/// The delegation from one rank. It ends with the connection.
#[derive(Default)]
pub struct Delegation {
    /// How often a delegation has been returned. An inode is delegated if it was given in this term.
    term: u32,
    has_inodes: bool,
    returning: bool,
    last_used: Instant,
    /// The numbers that are reserved for new inodes.
    numbers: [Range<u64>; 2],
    /// The space that is reserved for inline files.
    bytes: u64,
}

impl Delegation {
    pub(crate) fn term(&self) -> u32 {
        self.term
    }

    pub(crate) fn covers(&self, node: &Node) -> bool {
        node.is_delegated_in(self.term)
    }

    /// `rank` has delegated the `given` inodes in `term`, at about the time `now`.
    pub(crate) fn extend(
        &mut self,
        inodes: &mut Inodes<impl Memory>,
        rank: Rank,
        term: u32,
        given: List<'_, Ino>,
        now: Instant,
    ) {
        if term != self.term {
            return;
        }
        (self.has_inodes, self.last_used) = (true, now);
        for ino in given.iter() {
            if let Some(node) = inodes.get_mut(ino).filter(|node| node.rank() == rank) {
                node.delegate(term);
            }
        }
    }

    pub(crate) fn reserved(&mut self, first: Ino, count: u32, bytes: u32) -> Result<(), Broken> {
        self.bytes = self.bytes.saturating_add(bytes.into());
        if count > 0 {
            let end = first.0.checked_add(count.into()).filter(|_| first > Ino::ROOT);
            let [older, newer] = &mut self.numbers;
            *older = core::mem::replace(newer, first.0..end.ok_or(Broken::Protocol)?);
        }
        Ok(())
    }

    pub(super) fn next_ino(&self) -> Option<Ino> {
        self.numbers.iter().find(|range| !range.is_empty()).map(|range| Ino(range.start))
    }

    /// A change has been logged. If it `creates` an inode, it has taken the next number.
    pub(crate) fn used(&mut self, creates: bool, now: Instant) {
        self.last_used = now;
        if creates {
            self.numbers.iter_mut().find_map(Iterator::next);
        }
    }

    pub(crate) fn has_space_for(&self, len: usize) -> bool {
        self.bytes >= inline_cost(len as u64)
    }

    pub(crate) fn use_space(&mut self, len: usize) {
        self.bytes = self.bytes.saturating_sub(inline_cost(len as u64));
    }

    pub(crate) fn is_idle(&self, now: Instant) -> bool {
        self.has_inodes && self.last_used + IDLE <= now
    }

    /// Ends `term`. False if it was over already.
    pub(crate) fn end(&mut self, term: u32) -> bool {
        let current = term == self.term;
        if current {
            (self.term, self.has_inodes, self.returning) = (term.wrapping_add(1), false, true);
        }
        current
    }

    /// Whether a `ReturnDelegation` is due, or will be once the log has been sent.
    pub fn owes_return(&self) -> bool {
        self.returning
    }

    pub(crate) fn take_return(&mut self) -> bool {
        core::mem::take(&mut self.returning)
    }
}
