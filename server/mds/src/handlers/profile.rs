//! How the engine treats each kind of request, apart from what its handler does.

use crate::session::{Phase, WakePriority};
use kinfs_proto::meta::{Grant, Place, Request};
use kinfs_proto::{Ino, Position};

#[derive(Clone, Copy, PartialEq)]
pub enum Class {
    /// The request has no reply.
    OneWay,
    /// The reply reveals only the records that the plan reads and the inodes that it describes, so
    /// it need not wait for other changes to be stable.
    Read,
    /// The request must be applied exactly once.
    Change,
    Other,
}

/// What a request counts as in the statistics.
#[derive(Clone, Copy, PartialEq)]
pub enum Operation {
    Lookup,
    GetAttr,
    List,
    Create,
    Remove,
    Rename,
    SetAttr,
    Grant,
    Inline,
    Lock,
    Other,
}

/// What a request must not see or change while it is delegated to another client. The steps of a
/// path pass the gate as they are found.
#[derive(Clone, Copy)]
pub enum Gate {
    Open,
    Inode(Ino),
    /// The gate covers what the request names, and the inodes that its names lead to.
    Named,
    /// The gate covers this directory and its parent.
    Parent(Ino),
    /// The gate covers an inode that the client does not hold, and that may not exist yet.
    Number(Ino),
}

/// The names and inodes that a change names, and that its reply describes.
#[derive(Clone, Copy, Default)]
pub struct Named<'a> {
    pub places: [Option<Place<'a>>; 2],
    pub inodes: [Option<Ino>; 2],
}

pub struct Profile<'a> {
    pub class: Class,
    pub operation: Operation,
    pub gate: Gate,
    pub named: Named<'a>,
    /// The phases of a connection in which the request may come.
    pub phases: &'static [Phase],
    /// Whether the protocol counts on the request being handled before its client's next one.
    pub ordered: bool,
    pub priority: WakePriority,
    /// The length of the request's longest list.
    pub longest_list: usize,
    /// The last message that the client says it has seen.
    pub seen: Position,
}

impl<'a> Profile<'a> {
    fn new(class: Class, operation: Operation, gate: Gate) -> Self {
        Self {
            class,
            operation,
            gate,
            named: Named::default(),
            phases: &[Phase::Ready],
            ordered: false,
            priority: WakePriority::Normal,
            longest_list: 0,
            seen: Position(0),
        }
    }

    fn naming(self, place: Option<Place<'a>>, ino: Option<Ino>) -> Self {
        Self { named: Named { places: [place, None], inodes: [ino, None] }, ..self }
    }

    pub fn of(request: &Request<'a>) -> Self {
        use {Operation as Op, Request::*};
        let one_way = || Self::new(Class::OneWay, Op::Other, Gate::Open);
        let read = |operation, gate| Self::new(Class::Read, operation, gate);
        let change = |operation, gate| Self::new(Class::Change, operation, gate);
        let other = |operation, gate| Self::new(Class::Other, operation, gate);
        let (keeping, attached) = (&[Phase::Keeping], &[Phase::Keeping, Phase::Ready]);
        match *request {
            Attach { .. } => Self { phases: &[Phase::New], ..other(Op::Other, Gate::Open) },
            Keep { inodes } | Trace { inodes } => {
                Self { phases: keeping, ordered: true, longest_list: inodes.len(), ..one_way() }
            }
            Ready => Self { phases: keeping, ordered: true, ..one_way() },
            Batch { changes, .. } => {
                Self { phases: attached, ordered: true, longest_list: changes.len(), ..one_way() }
            }
            Promise { .. } => Self { phases: attached, ..one_way() },
            Ack { seen } => Self { seen, ..one_way() },
            GiveBack { seen, inodes, names, accessed } => {
                let longest_list = inodes.len().max(names.len()).max(accessed.len());
                Self { seen, longest_list, ..one_way() }
            }
            Report { opened, peer_stats } => {
                Self { longest_list: opened.len().max(peer_stats.len()), ..one_way() }
            }
            ReturnDelegation | CancelWait { .. } | Offer { .. } | Follow { .. } => one_way(),

            Renew => read(Op::Other, Gate::Open),
            Lookup { place } | Walk { place, .. } => read(Op::Lookup, Gate::Inode(place.dir)),
            List { dir, .. } | Prefetch { dir, .. } => read(Op::List, Gate::Inode(dir)),
            GetAttrs { ino, .. } => {
                Self { priority: WakePriority::First, ..read(Op::GetAttr, Gate::Inode(ino)) }
            }
            GetXattrs { ino } => read(Op::GetAttr, Gate::Inode(ino)),
            ReadLink { .. } => read(Op::GetAttr, Gate::Open),
            ReadInline { ahead, .. } => {
                Self { longest_list: ahead.len(), ..read(Op::Inline, Gate::Open) }
            }
            Locate { dir } => other(Op::Lookup, Gate::Parent(dir)),
            Open { ino } => other(Op::Lookup, Gate::Number(ino)),

            Create { place, .. } => change(Op::Create, Gate::Named).naming(Some(place), None),
            CreateUnnamed { dir, .. } => change(Op::Create, Gate::Inode(dir)),
            Link { place, ino, .. } => {
                change(Op::Create, Gate::Named).naming(Some(place), Some(ino))
            }
            Remove { place, ino, .. } => {
                change(Op::Remove, Gate::Named).naming(Some(place), Some(ino))
            }
            Rename { from, to, moved, replaced, .. } => {
                let named =
                    Named { places: [Some(from), Some(to)], inodes: [Some(moved), replaced] };
                Self { named, ..change(Op::Rename, Gate::Named) }
            }
            SetAttrs { ino, .. } | SetXattr { ino, .. } => {
                change(Op::SetAttr, Gate::Named).naming(None, Some(ino))
            }
            RenamePrincipal { .. } => change(Op::Other, Gate::Open),

            Acquire { ino, grant } => {
                let class = if grant == Grant::Read { Class::Read } else { Class::Other };
                Self { class, priority: WakePriority::Queued, ..other(Op::Grant, Gate::Inode(ino)) }
            }
            Publish { ino, .. } | Truncate { ino, .. } => {
                Self { ordered: true, ..change(Op::SetAttr, Gate::Open).naming(None, Some(ino)) }
            }
            Release { ino, written, .. } => {
                let class = if written.is_some() { Class::Change } else { Class::Other };
                Self {
                    class,
                    ordered: true,
                    ..other(Op::Grant, Gate::Open).naming(None, Some(ino))
                }
            }
            Spill { .. } => Self { ordered: true, ..other(Op::Inline, Gate::Open) },

            SetLock { .. } | TestLock { .. } => other(Op::Lock, Gate::Open),
            Intern { .. } | NameOf { .. } | ListPrincipals { .. } => other(Op::Other, Gate::Open),
            Detach | CountInodes | Explain { .. } => other(Op::Other, Gate::Open),
            Pin { .. } | Above { .. } => other(Op::Other, Gate::Open),
        }
    }
}
