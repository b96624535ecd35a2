//! Whether a reply can be the answer to its request. The server is input like any other.

use crate::{Cache, Map, Memory};
use kinfs_proto::meta::{Fact, Grant, Outcome, Reply, Request, Target};
use kinfs_proto::{Ino, Kind};

/// Whether `reply` has an outcome that `request` can have, and the facts that must come with that.
pub(crate) fn answers(request: &Request<'_>, reply: &Reply<'_>) -> bool {
    use Request::*;
    let any = |wanted: &dyn Fn(Fact<'_>) -> bool| reply.facts.iter().any(wanted);
    let describes =
        |ino| any(&|fact| matches!(fact, Fact::Inode { attrs, .. } if attrs.ino == ino));
    let confirms = |of| any(&|fact| matches!(fact, Fact::Current { ino, .. } if ino == of));
    let grants = |file| any(&|fact| matches!(fact, Fact::Granted { ino, .. } if ino == file));
    match (*request, reply.outcome) {
        (_, Outcome::Failed { .. }) => reply.facts.is_empty(),
        (_, Outcome::Elsewhere { .. }) => false,
        (Lookup { .. } | Walk { .. } | Create { .. }, Outcome::Pinned { ino, .. }) => ino != Ino(0),
        (Pin { .. } | RenamePrincipal { .. }, Outcome::Done) => true,
        (ListPrincipals { .. }, Outcome::Bytes { .. } | Outcome::Absent) => true,
        (Attach { .. }, Outcome::Attached { .. }) => true,
        (Renew | Detach | Remove { .. } | Rename { .. } | Prefetch { .. }, Outcome::Done) => true,
        (Lookup { .. } | Walk { .. } | ReadInline { .. }, Outcome::Absent) => true,
        (Lookup { .. } | Walk { .. }, Outcome::Inode { ino }) => describes(ino),
        (Create { .. } | CreateUnnamed { .. }, Outcome::Inode { ino }) => describes(ino),
        (Create { .. }, Outcome::Exists { ino }) => describes(ino),
        (GetAttrs { ino, .. }, Outcome::Inode { ino: found }) => {
            found == ino && (confirms(ino) || describes(ino))
        }
        (Acquire { ino, .. }, Outcome::Inode { ino: found }) => {
            found == ino && describes(ino) && grants(ino)
        }
        (
            Open { ino }
            | Link { ino, .. }
            | SetAttrs { ino, .. }
            | SetXattr { ino, .. }
            | Publish { ino, .. }
            | Truncate { ino, .. }
            | Release { ino, .. }
            | Spill { ino },
            Outcome::Inode { ino: found },
        ) => found == ino && describes(ino),
        // A listing that stops short and brings nothing would never end.
        (List { to, .. }, Outcome::Entries { entries, next, .. }) => {
            next == to || (next < to && !entries.is_empty())
        }
        (Prefetch { .. }, Outcome::Fragments { .. }) => true,
        (ReadLink { .. } | ReadInline { .. } | NameOf { .. }, Outcome::Bytes { .. }) => true,
        (Explain { .. }, Outcome::Bytes { .. }) => reply.facts.is_empty(),
        (GetXattrs { ino }, Outcome::Xattrs { .. }) => describes(ino),
        (Locate { dir }, Outcome::Located { place }) => {
            let parent = |fact: Fact<'_>| match fact {
                Fact::Inode { attrs, .. } => {
                    (attrs.ino, attrs.kind) == (place.dir, Kind::Directory)
                }
                _ => false,
            };
            place.dir != dir && any(&parent)
        }
        (CountInodes, Outcome::Count { .. }) | (Intern { .. }, Outcome::PrincipalId { .. }) => true,
        (SetLock { .. } | TestLock { .. }, Outcome::Done | Outcome::Conflict { .. }) => true,
        _ => false,
    }
}

impl<M: Memory> Cache<M> {
    /// Whether a name can lead to `target`. An inode's type never changes.
    pub(crate) fn may_exist(&self, Target { ino, kind }: Target) -> bool {
        ino != Ino(0) && self.nodes.get(&ino).is_none_or(|node| node.attrs.kind == kind)
    }

    /// Whether `request` asks for this `grant` on `file`.
    pub(crate) fn asked_for(&self, request: &Request<'_>, file: Ino, grant: Grant) -> bool {
        let asked = match *request {
            Request::Acquire { ino, grant: wanted } => (ino, wanted) == (file, grant),
            Request::Create { write, .. } => write && grant == Grant::Write,
            _ => false,
        };
        asked && self.may_exist(Target { ino: file, kind: Kind::File })
    }
}
