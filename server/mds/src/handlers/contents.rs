//! Grants, what their holders report, and inline files.
//!
//! While a file has a writer, no other client has the right to cache its size and times. So what a
//! writer reports invalidates nothing, and waits for no client.

use super::changes::{describe, record};
use super::parts::Parts;
use super::plan::{answer, change, park_unless, Apply, Obstacle, Planned, Planner, Stop};
use super::profile::Profile;
use super::reply::Next;
use crate::data::{inline, NewGrant, Recall};
use crate::records::{Cut, Inode};
use crate::schedule::Task;
use crate::store::require;
use kinfs_proto::limits::{MAX_AHEAD_BYTES, MAX_AHEAD_FILES, MAX_FILE_SIZE};
use kinfs_proto::meta::{Fact, Grant, Outcome, Rights, Written};
use kinfs_proto::{ClientId, Error, Flags, Generation, Ino, Kind, List};

/// A regular file that the request names.
fn held_file(plan: &Planner<'_>, ino: Ino) -> Result<Inode, Error> {
    let inode = plan.held(ino)?;
    require(!inode.is_dir(), Error::IsDirectory)?;
    require(inode.attrs.kind == Kind::File, Error::Invalid).map(|()| inode)
}

/// A file on which the requester has the write grant.
fn being_written(plan: &Planner<'_>, ino: Ino) -> Result<Inode, Error> {
    let inode = plan.held(ino).ok();
    inode.filter(|inode| inode.writer == Some(plan.from.client)).ok_or(Error::Revoked)
}

/// The file, with what its writer has made of it if that has `written` anything.
pub fn as_written(plan: &Planner<'_>, ino: Ino, written: Option<Written>) -> Result<Inode, Error> {
    let Some(written) = written else { return plan.held(ino) };
    let mut inode = being_written(plan, ino)?;
    require(written.size <= MAX_FILE_SIZE, Error::FileTooBig)?;
    inode.attrs.publish(written);
    Ok(inode)
}

pub fn acquire(
    plan: &mut Planner<'_>,
    ino: Ino,
    grant: Grant,
) -> Planned<impl Apply<NewGrant>, NewGrant> {
    let (inode, write) = (held_file(plan, ino)?, grant == Grant::Write);
    match grant {
        Grant::Read => plan.from.credential.may_read(&inode.attrs)?,
        Grant::Write => plan.from.credential.may_rewrite(&inode.attrs)?,
    }
    (plan.notes.wait.file, plan.notes.contents_of) = (Some(ino), Some(ino));
    if plan.parts.grants.has(plan.from.client, ino) {
        return Err(Stop::Blocked(Obstacle::OwnGrant(ino)));
    }
    park_unless(!plan.cx.restart.in_grace())?;
    plan.await_drain(&inode)?;
    plan.await_earlier(ino)?;
    plan.notes.recall = Some(Recall { ino, readers: write, for_contents: true });
    change(NewGrant::new(inode, grant), move |mut reply, cleared| {
        let inode = reply.parts.granter().give(reply.from, cleared);
        if write {
            reply.parts.top_up(reply.from);
            reply.describe_with(&inode, |rights| rights | Rights::STATUS);
        } else {
            reply.describe(&inode);
        }
        reply.describe_grant(&inode, grant);
        reply.describe_peers(&inode, 0);
        reply.finish(Outcome::Inode { ino })
    })
}

pub fn publish(plan: &mut Planner<'_>, ino: Ino, written: Written) -> Planned<impl Apply> {
    let inode = as_written(plan, ino, Some(written))?;
    answer(move |mut reply| {
        reply.parts.cx.store.save(&inode);
        record(&mut reply, None);
        reply.describe(&inode);
        reply.finish(Outcome::Inode { ino })
    })
}

pub fn truncate(plan: &mut Planner<'_>, ino: Ino, written: Written) -> Planned<impl Apply> {
    let mut inode = as_written(plan, ino, Some(written))?;
    require(inode.attrs.flags == Flags::NONE, Error::NotPermitted)?;
    inode.attrs.size = written.size;
    answer(move |mut reply| {
        let cut = Cut { size: written.size, fence: Generation(0) };
        reply.parts.jobs.cut(&mut reply.parts.cx, &mut inode, cut);
        record(&mut reply, None);
        Next::Again
    })
}

pub fn release<'r>(
    plan: &mut Planner<'_>,
    profile: &'r Profile<'r>,
    ino: Ino,
    written: Option<Written>,
    writing: bool,
) -> Planned<impl Apply + 'r> {
    let inode = as_written(plan, ino, written)?;
    answer(move |mut reply| {
        apply_release(reply.parts, reply.from.client, inode, writing, false);
        if written.is_some() {
            record(&mut reply, None);
        }
        let outcome = describe(&mut reply, profile, &[], None);
        reply.finish(outcome)
    })
}

pub fn apply_release(
    parts: &mut Parts,
    client: ClientId,
    inode: Inode,
    writing: bool,
    logged: bool,
) {
    if let Some(written) = parts.granter().release(client, inode, writing, logged) {
        parts.peers.enter(&parts.cx, client, &written, None);
    }
}

pub fn read_inline(plan: &mut Planner<'_>, ino: Ino, ahead: List<'_, Ino>) -> Planned<impl Apply> {
    let (inode, from) = (held_file(plan, ino)?, plan.from);
    // A writer may read what it wrote, as its ticket would let it, whatever the mode has become.
    if inode.writer != Some(from.client) {
        from.credential.may_read(&inode.attrs)?;
    }
    let (mut others, mut room) = (Vec::new(), MAX_AHEAD_BYTES);
    for other in
        ahead.iter().take(MAX_AHEAD_FILES).filter_map(|ino| plan.parts.held(from.client, ino))
    {
        let wanted = (1..=room).contains(&(other.inline_len as usize))
            && other.writer.is_none()
            && from.credential.may_read(&other.attrs).is_ok()
            && !plan.parts.is_delegated_away(from.client, other.ino());
        if wanted {
            room -= other.inline_len as usize;
            let bytes = inline::read(plan.reader, other).ok();
            others.extend(bytes.map(|bytes| (other.ino(), other.attrs.generation, bytes)));
        }
    }
    let bytes = inline::read(plan.reader, &inode)?;
    answer(move |mut reply| {
        for &(ino, generation, ref bytes) in &others {
            reply.push(Fact::Contents { ino, generation, bytes });
        }
        reply.finish(if inode.attrs.inline {
            Outcome::Bytes { bytes: &bytes }
        } else {
            Outcome::Absent
        })
    })
}

pub fn spill(plan: &mut Planner<'_>, ino: Ino) -> Planned<impl Apply> {
    let inode = being_written(plan, ino)?;
    plan.await_file(inode.spilling.then_some(ino))?;
    let read = || {
        plan.parts.jobs.check_spill(ino, plan.from.seq)?;
        inline::read(plan.reader, &inode)
    };
    let bytes = inode.attrs.inline.then(read).transpose()?;
    answer(move |mut reply| {
        if let Some(bytes) = bytes {
            reply.parts.jobs.spill(&mut reply.parts.cx, inode, bytes);
            return Next::Again;
        }
        reply.describe(&inode);
        reply.push(Fact::Ticket { ino, write: reply.write_ticket(&inode) });
        reply.finish(Outcome::Inode { ino })
    })
}

/// Counts the inodes, once those that were removed before have been purged.
pub fn count_inodes(plan: &mut Planner<'_>) -> Planned<impl Apply> {
    let purged = |task| if let Task::Purge(ino) = task { Some(ino) } else { None };
    let removal = || plan.parts.jobs.removal_before(plan.from.seq);
    plan.await_file(plan.cx.tasks.pending().find_map(purged).or_else(removal))?;
    let count = plan.parts.layout.own_inodes(&plan.cx.store);
    answer(move |reply| reply.finish(Outcome::Count { count }))
}
