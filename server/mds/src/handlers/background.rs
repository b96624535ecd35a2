//! Work that no request asks for: tasks, timers, the I/O server's answers, and upkeep.

use super::parts::Parts;
use super::sessions::{end_grace, end_if_abandoned};
use crate::data::inline;
use crate::namespace::{Orphans, Tree};
use crate::ranks::Refresh;
use crate::records::Inode;
use crate::schedule::{Task, Timer};
use crate::store::Reader;
use kinfs_proto::{data, Ino};

/// A planned task. Where it has no bytes, they are damaged.
pub enum Planned {
    Nothing,
    Refresh(Refresh),
    CutInline {
        inode: Inode,
        kept: Option<Vec<u8>>,
    },
    Spill {
        inode: Inode,
        bytes: Option<Vec<u8>>,
    },
    Purge(Inode),
    /// A client may know of this orphan without holding it.
    Postpone(Ino),
}

pub fn plan(parts: &Parts, reader: &Reader<'_>, task: Task) -> Planned {
    let (cx, tree) = (&parts.cx, Tree { reader, store: &parts.cx.store });
    let bytes = |inode| inline::read(reader, inode).ok();
    let planned = match task {
        Task::RefreshReplicas => {
            reader.insist(parts.upstream.plan_refresh(cx, tree)).ok().map(Planned::Refresh)
        }
        Task::CutInline(ino) => {
            (cx.store.inode(ino).filter(|it| it.attrs.inline && it.cut.is_some()))
                .map(|inode| Planned::CutInline { inode: *inode, kept: bytes(inode) })
        }
        Task::Spill(ino) => {
            cx.store.inode(ino).map(|inode| Planned::Spill { inode: *inode, bytes: bytes(inode) })
        }
        // Whatever ends the use of an orphan has it looked at again.
        Task::Purge(ino) if cx.store.inode(ino).is_some() => None,
        Task::Purge(ino) if parts.grants.readers(ino).next().is_some() => None,
        Task::Purge(ino) if parts.orphans.may_be_known(cx, ino) => Some(Planned::Postpone(ino)),
        Task::Purge(ino) => {
            let unused = |it: &Inode| it.is_removed() && it.writer.is_none() && !it.has_job();
            tree.find(ino).unwrap_or_default().filter(unused).map(Planned::Purge)
        }
    };
    planned.unwrap_or(Planned::Nothing)
}

pub fn apply(parts: &mut Parts, planned: Planned) {
    let Parts { cx, jobs, locks, orphans, upstream, layout, .. } = parts;
    match planned {
        Planned::Nothing => {}
        Planned::Refresh(refresh) => upstream.refresh(cx, layout, refresh),
        Planned::CutInline { inode, kept } => jobs.finish_inline_cut(cx, inode, kept),
        Planned::Spill { inode, bytes } => jobs.send_spill(cx, inode, bytes),
        Planned::Postpone(ino) => orphans.postpone(cx, ino),
        Planned::Purge(inode) => {
            Orphans::delete(cx, &inode);
            locks.remove_file(cx, inode.ino());
            jobs.remove_contents(cx, inode);
        }
    }
}

pub fn ring(parts: &mut Parts, timer: Timer) {
    let cx = &mut parts.cx;
    match timer {
        Timer::Unacked(client) => parts.coherence.expire_notices(cx, client),
        Timer::Recall(ino) => cx.parking.wake(ino),
        Timer::Locks(ino) => parts.locks.review_waits(cx, ino),
        Timer::Retry(ino) => parts.jobs.retry(cx, ino),
        Timer::Resent(client) => parts.orphans.stop_expecting_repeats(cx, client),
        Timer::Linger(client) => end_if_abandoned(parts, client),
        Timer::Delegate(client) => cx.parking.wake_for_delegate(client),
        Timer::Upkeep => {}
        Timer::Upstream => parts.upstream.tend(cx),
        Timer::Grace => end_grace(parts),
        Timer::Policy => parts.coherence.modes.sweep(cx),
    }
}

/// Takes in the I/O server's answer to `job`.
pub fn stored(parts: &mut Parts, job: u64, reply: data::Reply) {
    parts.space.answered(&mut parts.cx, job, reply);
    parts.promises.answered(&mut parts.cx, job, reply);
    let Some(uncut) = parts.jobs.answered(&mut parts.cx, job, reply) else { return };
    // The writer would otherwise go on writing, and the cut would later drop that.
    let mut granter = parts.granter();
    if let Some(writer) = granter.writer(uncut) {
        granter.revoke(writer, uncut);
    }
}

/// Does what is due after every input.
pub fn upkeep(parts: &mut Parts) {
    let Parts { cx, coherence, followers, trimmer, peers, space, promises, .. } = parts;
    cx.store.review_saved(|old, new| {
        followers.note_change(&coherence.holds, old, &new.attrs);
        peers.note_change(new);
    });
    followers.tell(cx, &mut coherence.holds);
    trimmer.trim(cx, &coherence.holds);
    space.adjust(cx);
    promises.adjust(cx);
}
