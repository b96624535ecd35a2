//! Deciding whether a change may be made here.
//!
//! Whatever the server might refuse is not deferred but asked for, so that the server gives the error.

use super::Delegation;
use crate::base::Memory;
use crate::coherence::{Inodes, Names, Node};
use kinfs_proto::limits::{MAX_LINKS, MAX_LOG_BATCH, MAX_PATH};
use kinfs_proto::meta::{Deferred, NewInode, Place, Request};
use kinfs_proto::{encoded_len, Attrs, Ino, Instant, Kind, Rank};

/// The change to log for `request`, if the `delegation` from `rank` allows it and it is sure to succeed.
pub(crate) fn plan<'a, M: Memory>(
    request: &Request<'a>,
    rank: Rank,
    delegation: &Delegation,
    inodes: &Inodes<M>,
    names: &mut Names<M>,
    now: Instant,
) -> Option<Deferred<'a>> {
    let change = Deferred::of(request, delegation.next_ino())?;
    let new = if let Deferred::Create { ino, .. } = change { Some(ino) } else { None };
    let mut check = Check { nodes: [None; 4], names, now };
    for (place, ino) in check.nodes.iter_mut().zip(change.inodes()) {
        *place = inodes.get(ino);
        let ours =
            |node: &Node| node.rank() == rank && delegation.covers(node) && node.may_change();
        let fit = if Some(ino) == new { place.is_none() } else { place.is_some_and(ours) };
        fit.then_some(())?;
    }
    let possible = check.is_as_checked(request)
        && encoded_len(&change) <= MAX_LOG_BATCH
        && check.is_possible(&change)?;
    possible.then_some(change)
}

fn is_well_formed(&NewInode { kind, mode, target, .. }: &NewInode<'_>) -> bool {
    let lengths = if kind == Kind::Symlink { 1..=MAX_PATH } else { 0..=0 };
    mode <= 0o7777 && lengths.contains(&target.len()) && !target.contains(&0)
}

/// The checks that the server would make. Each gives `None` if the cache does not know.
struct Check<'a, M: Memory> {
    /// The inodes of the change, each looked up once.
    nodes: [Option<&'a Node>; 4],
    names: &'a mut Names<M>,
    now: Instant,
}

impl<'a, M: Memory> Check<'a, M> {
    fn node(&self, ino: Ino) -> Option<&'a Node> {
        self.nodes.into_iter().flatten().find(|node| node.ino() == ino)
    }

    fn attrs(&self, ino: Ino) -> Option<&'a Attrs> {
        self.node(ino).map(Node::attrs)
    }

    /// Whether the inodes of `request` are as they were when its permissions were checked.
    fn is_as_checked(&self, request: &Request<'_>) -> bool {
        let digest = |ino| self.attrs(ino).map(Attrs::access_digest);
        request.checked().is_none_or(|(checked, inodes)| Some(checked) == inodes.map(digest).sum())
    }

    /// Whether `place` leads to `ino`, in a directory that still exists.
    fn leads_to(&mut self, place: Place<'_>, ino: Option<Ino>) -> Option<bool> {
        let dir = self.node(place.dir)?;
        let found = self.names.resolve(dir, place.name, self.now)?.target.map(|target| target.ino);
        Some(found == ino && dir.attrs().kind == Kind::Directory && dir.attrs().nlink > 0)
    }

    fn is_removable(&self, ino: Ino, directory: bool) -> Option<bool> {
        let attrs = self.attrs(ino)?;
        Some((attrs.kind == Kind::Directory) == directory && (!directory || attrs.size == 0))
    }

    fn is_possible(&mut self, change: &Deferred<'_>) -> Option<bool> {
        Some(match *change {
            Deferred::Create { place, inode, .. } => {
                is_well_formed(&inode) && self.leads_to(place, None)?
            }
            Deferred::Link { place, ino, .. } => {
                let Attrs { kind, nlink, .. } = *self.attrs(ino)?;
                kind != Kind::Directory
                    && (1..MAX_LINKS).contains(&nlink)
                    && self.leads_to(place, None)?
            }
            Deferred::Remove { place, ino, directory, .. } => {
                self.is_removable(ino, directory)? && self.leads_to(place, Some(ino))?
            }
            Deferred::Rename { from, to, moved, replaced, .. } => {
                // Only the server knows whether a directory would come to lie within itself.
                let directory = self.attrs(moved)?.kind == Kind::Directory;
                (!directory || from.dir == to.dir)
                    && replaced != Some(moved)
                    && replaced.map_or(Some(true), |ino| self.is_removable(ino, directory))?
                    && self.leads_to(from, Some(moved))?
                    && self.leads_to(to, replaced)?
            }
            Deferred::SetAttrs { changes, .. } => changes.mode.is_none_or(|mode| mode <= 0o7777),
            Deferred::Release { ino, .. } => self.node(ino)?.grant.is_write(),
            Deferred::Fill { .. } => false,
        })
    }
}
