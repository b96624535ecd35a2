//! The first phase of a handler, and what it returns.

use super::parts::Parts;
use super::reply::{Next, Reply};
use crate::coherence::{Change, Cleared};
use crate::context::Context;
use crate::data::Recall;
use crate::namespace::{Editor, Tree};
use crate::records::{Inode, Scope};
use crate::session::{Origin, Wait};
use crate::store::{require, Reader};
use kinfs_proto::{ClientId, Error, Ino, Rank, Time};

/// Something that has to be cleared away before a request can be planned.
pub enum Obstacle {
    /// This client has a delegation that the request needs.
    Delegation(ClientId),
    /// The requester says that it has no grant on this file, and so would ignore a recall.
    OwnGrant(Ino),
    /// The requester's session is evicted, or was started with other rights.
    OwnSession,
}

/// Why there is no plan.
pub enum Stop {
    Failed(Error),
    /// This rank is to answer the request.
    Elsewhere(Rank),
    Blocked(Obstacle),
    /// The request waits for what [`Notes::wait`] says.
    Parked,
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

pub type Step<T = ()> = Result<T, Stop>;

pub fn park_unless(clear: bool) -> Step {
    clear.then_some(()).ok_or(Stop::Parked)
}

/// The second phase of a handler. It gets the change back once that may be made.
pub trait Apply<C = ()>: FnOnce(Reply<'_>, Cleared<C>) -> Next {}

impl<C, F: FnOnce(Reply<'_>, Cleared<C>) -> Next> Apply<C> for F {}

pub struct Plan<A, C> {
    pub change: C,
    pub apply: A,
}

pub type Planned<A, C = ()> = Step<Plan<A, C>>;

/// Makes the plan for a `change` that other clients may have to be told of first.
pub fn change<C: Change, A>(change: C, apply: A) -> Planned<A, C>
where
    A: FnOnce(Reply<'_>, Cleared<C>) -> Next,
{
    Ok(Plan { change, apply })
}

/// Makes the plan of a request that makes nothing untrue.
pub fn answer(apply: impl FnOnce(Reply<'_>) -> Next) -> Planned<impl Apply> {
    change((), |reply, _| apply(reply))
}

/// What the engine is to act on after a plan, whether that has been finished or not.
#[derive(Default)]
pub struct Notes {
    /// What the request waits for, if it is parked.
    pub wait: Wait,
    /// The inodes at whose gate the request has met another client's delegation or run of changes.
    pub visited: Vec<Ino>,
    /// The file whose contents the requester wants.
    pub contents_of: Option<Ino>,
    /// The grants that have to end before the plan is applied.
    pub recall: Option<Recall>,
}

/// What a plan can see.
pub struct Planner<'a> {
    pub parts: &'a Parts,
    pub cx: &'a Context,
    pub reader: &'a Reader<'a>,
    pub tree: Tree<'a>,
    pub from: &'a Origin,
    /// Whether the change is from a client's log. Then it has been promised its room.
    pub logged: bool,
    pub notes: Notes,
}

impl<'a> Planner<'a> {
    pub fn new(parts: &'a Parts, reader: &'a Reader<'a>, from: &'a Origin) -> Self {
        let (cx, tree) = (&parts.cx, Tree { reader, store: &parts.cx.store });
        Self { parts, cx, reader, tree, from, logged: false, notes: Notes::default() }
    }

    /// Starts an edit whose timestamps get `time`.
    pub fn editor(&self, time: Time) -> Editor<'a> {
        Editor::new(self.tree, &self.parts.heat, &self.parts.orphans, time, self.cx.now)
    }

    pub fn holds(&self, ino: Ino) -> bool {
        self.parts.coherence.holds.get(self.from.client, ino).is_some()
    }

    /// An inode that the request names.
    pub fn held(&self, ino: Ino) -> Result<Inode, Error> {
        match self.parts.held(self.from.client, ino) {
            Some(inode) => Ok(*inode),
            // The log comes before the `Keep`s, and a restart has lost the holds.
            None if self.is_replaying() => {
                self.keepable(self.from.credential.scope, ino)?.ok_or(Error::Stale)
            }
            None => Err(Error::Stale),
        }
    }

    /// Whether the change is from a log that its client began before the server restarted.
    pub fn is_replaying(&self) -> bool {
        self.logged && self.parts.delegations.unknown().contains(&self.from.client)
    }

    /// An inode that the client says it was using, if that may be believed of one with `scope`.
    pub fn keepable(&self, scope: Scope, ino: Ino) -> Result<Option<Inode>, Error> {
        let Some(inode) = self.tree.find_own(ino)? else { return Ok(None) };
        let had = self.cx.has_scope(self.from.client, scope)
            && (self.holds(ino) || inode.writer == Some(self.from.client));
        Ok((had || self.tree.reaches(scope, &inode)?).then_some(inode))
    }

    /// A directory in which the request uses a name.
    pub fn searchable(&self, dir: Ino) -> Result<Inode, Error> {
        let dir = self.held(dir)?;
        require(dir.is_dir(), Error::NotDirectory)?;
        self.from.credential.may_search(&dir.attrs).map(|()| dir)
    }

    /// Refuses a hold on `ino`, or on an inode to be made, that the table has no room for.
    pub fn check_room_for_hold(&self, ino: Option<Ino>) -> Result<(), Error> {
        require(self.logged || self.parts.has_room_for_hold(self.from.client, ino), Error::TooMany)
    }

    /// Refuses to add to a store that is short of space.
    pub fn check_room_in_store(&self) -> Result<(), Error> {
        require(self.logged || !self.cx.store.is_short(), Error::NoSpace)
    }

    /// Refuses a change whose second directory, or whose file, another rank has.
    pub fn check_same_rank(&self, ino: Ino) -> Result<(), Error> {
        let here = self.parts.layout.is_alone() || self.tree.find_own(ino)?.is_some();
        require(here, Error::CrossRank)
    }

    /// Lets the request through once the replicas can be trusted.
    pub fn await_replicas(&self) -> Step {
        park_unless(self.parts.upstream.trusts_replicas(self.cx))
    }

    /// Holds up a grant on `inode`, or on a new file in it, while that is about to leave this rank.
    pub fn await_drain(&self, inode: &Inode) -> Step {
        park_unless(self.logged || !self.parts.exporter.is_leaving(self.tree, inode)?)
    }

    /// Lets the request through once no earlier one is going to change `ino` or get a grant on it.
    pub fn await_earlier(&mut self, ino: Ino) -> Step {
        self.notes.wait.behind = Some(ino);
        park_unless(!self.cx.parking.has_earlier(ino, self.from.seq))
    }

    /// Parks the request until something has happened to `file`, if there is one.
    pub fn await_file(&mut self, file: Option<Ino>) -> Step {
        self.notes.wait.file = file;
        park_unless(file.is_none())
    }
}
