//! Whether a reply can be the answer to its request. The server is input like any other.

use kinfs_proto::meta::{Fact, Grant, Outcome, Reply, Request};
use kinfs_proto::{Ino, Kind};

/// Whether `reply` has an outcome that `request` can have, and the facts that must come with that.
pub(super) fn answers(request: &Request<'_>, reply: &Reply<'_>) -> bool {
    use Request::*;
    let outcome = reply.outcome;
    if let Outcome::Failed { .. } = outcome {
        return reply.facts.is_empty();
    }
    let any = |wanted: &dyn Fn(Fact<'_>) -> bool| reply.facts.iter().any(wanted);
    let describes =
        |ino| any(&|fact| matches!(fact, Fact::Inode { attrs, .. } if attrs.ino == ino));
    let confirms = |of| any(&|fact| matches!(fact, Fact::Current { ino, .. } if ino == of));
    let grants = |file| any(&|fact| matches!(fact, Fact::Granted { ino, .. } if ino == file));
    let found = if let Outcome::Inode { ino } = outcome { Some(ino) } else { None };
    let gives = |ino| found == Some(ino) && describes(ino);
    let pinned = matches!(outcome, Outcome::Pinned { ino, .. } if ino != Ino(0));
    let done = matches!(outcome, Outcome::Done);
    let absent = matches!(outcome, Outcome::Absent);
    let bytes = matches!(outcome, Outcome::Bytes { .. });
    match *request {
        Attach { .. } => matches!(outcome, Outcome::Attached { .. }),
        Renew | Detach | Remove { .. } | Rename { .. } => done,
        Pin { .. } | RenamePrincipal { .. } => done,
        Lookup { .. } | Walk { .. } => pinned || absent || found.is_some_and(describes),
        Create { .. } => {
            let exists = matches!(outcome, Outcome::Exists { ino } if describes(ino));
            pinned || exists || found.is_some_and(describes)
        }
        CreateUnnamed { .. } => found.is_some_and(describes),
        GetAttrs { ino, .. } => found == Some(ino) && (confirms(ino) || describes(ino)),
        Acquire { ino, .. } => gives(ino) && grants(ino),
        Open { ino } | Link { ino, .. } | SetAttrs { ino, .. } | SetXattr { ino, .. } => gives(ino),
        Publish { ino, .. } | Truncate { ino, .. } | Release { ino, .. } | Spill { ino } => {
            gives(ino)
        }
        List { to, .. } => {
            let Outcome::Entries { entries, next, .. } = outcome else { return false };
            // A listing that stops short and brings nothing would never end.
            next == to || (next < to && !entries.is_empty())
        }
        Prefetch { .. } => done || matches!(outcome, Outcome::Fragments { .. }),
        ReadInline { .. } | ListPrincipals { .. } => bytes || absent,
        ReadLink { .. } | NameOf { .. } => bytes,
        Explain { .. } => bytes && reply.facts.is_empty(),
        GetXattrs { ino } => matches!(outcome, Outcome::Xattrs { .. }) && describes(ino),
        Locate { dir } => {
            let Outcome::Located { place } = outcome else { return false };
            let parent = (place.dir, Kind::Directory);
            place.dir != dir
                && any(
                    &|fact| matches!(fact, Fact::Inode { attrs, .. } if (attrs.ino, attrs.kind) == parent),
                )
        }
        CountInodes => matches!(outcome, Outcome::Count { .. }),
        Intern { .. } => matches!(outcome, Outcome::PrincipalId { .. }),
        SetLock { .. } | TestLock { .. } => done || matches!(outcome, Outcome::Conflict { .. }),
        // A client expects no reply to these.
        Keep { .. } | Trace { .. } | Ready | Ack { .. } | GiveBack { .. } | Batch { .. } => false,
        ReturnDelegation | CancelWait { .. } | Promise { .. } | Offer { .. } => false,
        Report { .. } | Above { .. } | Follow { .. } => false,
    }
}

/// Whether `request` asks for this `grant` on `file`.
pub(super) fn asks_for(request: &Request<'_>, file: Ino, grant: Grant) -> bool {
    matches!(*request, Request::Acquire { ino, grant: wanted } if (ino, wanted) == (file, grant))
        || (matches!(request, Request::Create { write: true, .. }) && grant == Grant::Write)
}
