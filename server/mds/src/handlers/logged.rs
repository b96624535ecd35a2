//! The changes in a client's log. Each is planned as the request that it stands for.

use super::changes::apply_edit;
use super::contents::{apply_release, as_written};
use super::links::Rename;
use super::parts::Parts;
use super::plan::{Planner, Step};
use super::profile::Operation;
use super::{attrs, create, links};
use crate::coherence::Cleared;
use crate::data::inline;
use crate::delegation::take_number;
use crate::namespace::Edit;
use crate::records::Inode;
use crate::store::require;
use kinfs_proto::limits::MAX_INLINE;
use kinfs_proto::meta::{inline_cost, Caller, Deferred, Notice, Place, RenameMode, Rights};
use kinfs_proto::{ClientId, Error, Flags, Ino, Position};

/// No message gives what a logged change gives, so any `GiveBack` that follows can end it.
const UNSENT: Position = Position(0);

/// What a logged change does. It is built and used up at once, and boxing it would only cost time.
#[allow(clippy::large_enum_variant)]
enum Action {
    Edit(Edit),
    Release {
        inode: Inode,
        writing: bool,
    },
    Fill {
        inode: Inode,
        bytes: Vec<u8>,
    },
    /// The client has lost the write grant on the file that it fills.
    Revoked(Ino),
    Nothing,
}

/// A planned change from a log.
pub struct Logged {
    action: Action,
    /// The bytes that a `Fill` uses up, even if it is ignored, for the client has counted them.
    cost: u64,
    /// The inodes that the client held before the server restarted, and holds again by this change.
    regained: Vec<Inode>,
}

pub fn operation(change: &Deferred<'_>) -> Operation {
    match change {
        Deferred::Create { .. } | Deferred::Link { .. } => Operation::Create,
        Deferred::Remove { .. } => Operation::Remove,
        Deferred::Rename { .. } => Operation::Rename,
        Deferred::SetAttrs { .. } => Operation::SetAttr,
        Deferred::Release { .. } => Operation::Grant,
        Deferred::Fill { .. } => Operation::Inline,
    }
}

/// Checks that the client may defer a change to each of `inodes`, and returns those it regains.
fn check_delegated(
    plan: &Planner<'_>,
    inodes: impl Iterator<Item = Ino>,
) -> Result<Vec<Inode>, Error> {
    let (client, mut regained, mut checked) = (plan.from.client, Vec::new(), Ok(()));
    plan.from.credential.privileged()?;
    // After a miss, the later inodes are fetched side by side with that one.
    for ino in inodes {
        let delegated =
            plan.is_replaying() || plan.parts.delegations.delegate_of(ino) == Some(client);
        checked = checked.and(plan.held(ino).and_then(|inode| {
            regained.extend((plan.is_replaying() && !plan.holds(ino)).then_some(inode));
            let writable = inode.writer.is_none_or(|writer| writer == client);
            require(delegated && writable && inode.attrs.flags == Flags::NONE, Error::NotPermitted)
        }));
    }
    checked.map(|()| regained)
}

/// Checks that a name leads where the client has seen it lead.
fn expect(plan: &Planner<'_>, place: Place<'_>, expected: Option<Ino>) -> Result<(), Error> {
    require(plan.tree.target(place)?.map(|target| target.ino) == expected, Error::Stale)
}

pub fn plan(plan: &mut Planner<'_>, change: &Deferred<'_>) -> Step<Logged> {
    plan.logged = true;
    require(!plan.from.credential.read_only, Error::ReadOnly)?;
    let regained = match *change {
        Deferred::Create { place, .. } => check_delegated(plan, [place.dir].into_iter())?,
        Deferred::Fill { .. } => Vec::new(),
        Deferred::Link { .. }
        | Deferred::Remove { .. }
        | Deferred::Rename { .. }
        | Deferred::SetAttrs { .. }
        | Deferred::Release { .. } => check_delegated(plan, change.inodes())?,
    };
    // Who is root matters only to a squashed host, and that never has a delegation.
    let at = |now| Caller { root: false, checked: None, now };
    let mut cost = 0;
    let action = match *change {
        Deferred::Create { now, place, inode, write, ino } => {
            let log = plan.parts.delegations.log(plan.from.client);
            require(log.begun.contains(ino) || log.fresh.contains(ino), Error::Invalid)?;
            Action::Edit(create::create(plan, at(now), place, &inode, write, Some(ino))?)
        }
        Deferred::Link { now, place, ino } => Action::Edit(links::link(plan, at(now), place, ino)?),
        Deferred::Remove { now, place, ino, directory } => {
            expect(plan, place, Some(ino))?;
            Action::Edit(links::remove(plan, at(now), place, ino, directory)?)
        }
        Deferred::Rename { now, from, to, moved, replaced } => {
            expect(plan, from, Some(moved)).and(expect(plan, to, replaced))?;
            require(from.dir == to.dir || !plan.held(moved)?.is_dir(), Error::Invalid)?;
            let rename = Rename { from, to, moved, replaced, mode: RenameMode::Replace };
            Action::Edit(links::rename(plan, at(now), rename)?)
        }
        Deferred::SetAttrs { now, ino, changes } => {
            require(changes.flags.is_none() && changes.policy.is_none(), Error::Invalid)?;
            Action::Edit(attrs::set_attrs(plan, at(now), ino, changes)?)
        }
        Deferred::Release { ino, written, writing } => {
            Action::Release { inode: as_written(plan, ino, written)?, writing }
        }
        Deferred::Fill { ino, offset, bytes } => {
            cost = inline_cost(bytes.len() as u64);
            require(cost <= plan.parts.delegations.log(plan.from.client).bytes, Error::NoSpace)?;
            fill(plan, ino, offset, bytes)?
        }
    };
    Ok(Logged { action, cost, regained })
}

fn fill(plan: &Planner<'_>, ino: Ino, offset: u32, new: &[u8]) -> Result<Action, Error> {
    let range = offset as usize..(offset as usize).saturating_add(new.len());
    require(range.end <= MAX_INLINE, Error::FileTooBig)?;
    let inode = plan.cx.store.inode(ino).filter(|inode| inode.writer == Some(plan.from.client));
    let Some(inode) = inode else { return Ok(Action::Revoked(ino)) };
    if new.is_empty() {
        return Ok(Action::Nothing);
    }
    require(inode.attrs.inline, Error::Invalid)?;
    let replaces_all = range.start == 0 && range.end >= inode.inline_len as usize;
    let old = if replaces_all { Ok(Vec::new()) } else { inline::read(plan.reader, inode) };
    let Ok(mut bytes) = old else { return Ok(Action::Nothing) };
    bytes.resize(bytes.len().max(range.end), 0);
    bytes[range].copy_from_slice(new);
    Ok(Action::Fill { inode: *inode, bytes })
}

/// Applies the change that has `number` in the log of `client`.
pub fn apply(parts: &mut Parts, client: ClientId, number: u64, logged: Logged) {
    for inode in &logged.regained {
        give_unsent(parts, client, inode, Rights::NONE);
    }
    let mut made = None;
    match logged.action {
        Action::Edit(edit) => {
            // A log names every inode that it removes.
            let edited = apply_edit(parts, Cleared::by_delegation(edit), |_| Some(client));
            if let Some(inode) = &edited.made {
                let listing = if inode.is_dir() { Rights::LISTING } else { Rights::NONE };
                give_unsent(parts, client, inode, Rights::ACCESS | Rights::STATUS | listing);
                parts.delegations.delegate(&mut parts.cx.store, client, inode.ino());
                made = Some(inode.ino());
            }
            for name in edited.names {
                parts.coherence.holds.give_name(client, name.held, UNSENT);
            }
        }
        Action::Release { inode, writing } => apply_release(parts, client, inode, writing, true),
        Action::Fill { mut inode, bytes } => {
            parts.jobs.replace_inline(&mut parts.cx, &mut inode, bytes);
            parts.cx.store.save(&inode);
        }
        // The notice comes ahead of `Applied`, so that the client keeps the bytes.
        Action::Revoked(ino) => _ = parts.cx.tell(client, Notice::Revoked { ino }),
        Action::Nothing => {}
    }
    parts.space.release(client, logged.cost);
    parts.delegations.update_log(&mut parts.cx.store, client, |log| {
        (log.applied, log.bytes) = (number, log.bytes - logged.cost);
        if let Some(ino) = made {
            take_number(log, ino);
        }
    });
    parts.cx.counters.deferred += 1;
}

/// Gives a hold that no message tells of. If that is before `Ready`, it ends there unless it is
/// kept.
fn give_unsent(parts: &mut Parts, client: ClientId, inode: &Inode, rights: Rights) {
    let Parts { cx, coherence, .. } = parts;
    coherence.holds.give(&mut cx.store, client, inode, rights, UNSENT);
    let keeping = !cx.sessions.is_ready(client);
    if let Some(unkept) = cx.sessions.unkept(client).filter(|_| keeping) {
        unkept.holds.insert(inode.ino());
        unkept.grants.extend((inode.writer == Some(client)).then_some(inode.ino()));
    }
}
