//! Changes that a client has made in its own cache, and tells the server of afterwards.
//!
//! # Delegations
//! A client has a *delegation* of the inodes that [`Fact::Delegated`](super::Fact::Delegated)
//! names, and of the inodes that it makes by [`Deferred::Create`]. The delegation of a directory
//! covers the names in it. No other client has any right, name or grant on a delegated inode, and a
//! request of theirs that would see or change one waits until the client has sent
//! `ReturnDelegation`, which returns *all* its delegations. The client keeps its holds and rights.
//!
//! A client may defer a change if every inode that the change names is delegated to it, it has
//! `ACCESS` and `STATUS` on each, none has flags, and no request of its own that changes one is
//! unanswered. Both sides then change the attributes by the methods of [`Attrs`](crate::Attrs), in
//! the same order, and so agree without another word, versions included. The client holds the names
//! that it changes, and has `ACCESS`, `STATUS` and for a directory `LISTING` on what it makes.
//!
//! # The log
//! Deferred changes have rising numbers, and leave in `Batch`es, before any request that is made
//! after them. The server applies them in order and without waiting, journals the last number with
//! them, and skips those that it has applied. After `Attach`, and before `Keep`, a client sends
//! again all that `Applied` has not covered. `Ready` then returns all delegations.
//!
//! If a client's lease ends while another waits, or a change in its log is impossible, its
//! delegations are *revoked*: the server closes its connection, revokes its write grants on inline
//! files, and says so at its next `Attach`. The client then drops the rest of its log.

use super::change::undisturbing_request;
use super::{Caller, Changes, NewInode, Place, RenameMode, Request, Written};
use crate::{Ino, Kind, Time};

wire_enum! {
    /// A change in a client's log. Each but `Fill` does what the request of its name does.
    pub enum Deferred<'a>: Nested {
        /// `ino` is reserved for the client, and above all that it has used.
        1 => Create { now: Time, place: Place<'a>, inode: NewInode<'a>, write: bool, ino: Ino },
        2 => Link { now: Time, place: Place<'a>, ino: Ino },
        3 => Remove { now: Time, place: Place<'a>, ino: Ino, directory: bool },
        /// A directory stays in its parent.
        4 => Rename { now: Time, from: Place<'a>, to: Place<'a>, moved: Ino, replaced: Option<Ino> },
        /// Sets neither flags nor policy.
        5 => SetAttrs { now: Time, ino: Ino, changes: Changes },
        /// Releases a write grant. The client keeps `STATUS`.
        6 => Release { ino: Ino, written: Option<Written>, writing: bool },
        /// Writes into an inline file, below [`crate::limits::MAX_INLINE`], and changes no
        /// attribute. It takes [`inline_cost`] of the client's reserved bytes. It needs the write
        /// grant, without which it is answered by `Revoked` and dropped, and no delegation.
        7 => Fill { ino: Ino, offset: u32, bytes: &'a [u8] },
    }
}

/// The space that `len` bytes of an inline file take up.
pub const fn inline_cost(len: u64) -> u64 {
    len.next_multiple_of(512)
}

impl<'a> Deferred<'a> {
    /// The form in which `request` is logged, if it has one. A new inode gets the number `next`.
    pub fn of(request: &Request<'a>, next: Option<Ino>) -> Option<Self> {
        Some(match *request {
            Request::Create { caller: Caller { now, .. }, place, inode, write } => {
                let write = write && inode.kind == Kind::File;
                Self::Create { now, place, inode, write, ino: next? }
            }
            Request::Link { caller, place, ino } => Self::Link { now: caller.now, place, ino },
            Request::Remove { caller, place, ino, directory } => {
                Self::Remove { now: caller.now, place, ino, directory }
            }
            Request::Rename { caller, from, to, moved, replaced, mode }
                if matches!(
                    (mode, replaced),
                    (RenameMode::Replace, _) | (RenameMode::NoReplace, None)
                ) =>
            {
                Self::Rename { now: caller.now, from, to, moved, replaced }
            }
            Request::SetAttrs { caller, ino, changes }
                if changes.flags.is_none() && changes.policy.is_none() =>
            {
                Self::SetAttrs { now: caller.now, ino, changes }
            }
            Request::Release { ino, written, writing } => Self::Release { ino, written, writing },
            Request::CreateUnnamed { .. }
            | Request::Rename { .. }
            | Request::SetAttrs { .. }
            | Request::SetXattr { .. }
            | undisturbing_request!() => return None,
        })
    }

    /// The inodes that the change names. One may come twice.
    pub fn inodes(&self) -> impl Iterator<Item = Ino> + use<> {
        let inodes = match *self {
            Self::Create { place, ino, .. }
            | Self::Link { place, ino, .. }
            | Self::Remove { place, ino, .. } => [Some(place.dir), Some(ino), None, None],
            Self::Rename { from, to, moved, replaced, .. } => {
                [Some(from.dir), Some(to.dir), Some(moved), replaced]
            }
            Self::SetAttrs { ino, .. } | Self::Release { ino, .. } | Self::Fill { ino, .. } => {
                [Some(ino), None, None, None]
            }
        };
        inodes.into_iter().flatten()
    }
}
