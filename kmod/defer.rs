// SPDX-License-Identifier: GPL-2.0

//! Changes that need not wait for the server, and waiting for them after all.

use crate::clock;
use crate::mount::Mount;
use crate::net::{Answer, Meta, Priority};
use crate::vfs::stats::Count;
use crate::SuperBlock;
use kinfs_client::{Deferral, Made};
use kinfs_proto::meta::{Outcome, Request};
use sys::prelude::*;

/// A change that has been made. The inode that it made stays in the cache, and its grant in use,
/// until this is dropped.
pub(crate) enum Change<'a> {
    Deferred(Logged<'a>),
    Answered(Answer<'a>),
}

/// A change that is in the log.
pub(crate) struct Logged<'a> {
    meta: &'a Meta,
    made: Option<Made>,
}

impl Drop for Logged<'_> {
    fn drop(&mut self) {
        self.made.inspect(|&made| self.meta.update(|cache| cache.finished_with(made)));
    }
}

impl Change<'_> {
    pub(crate) fn outcome(&self) -> Outcome<'_> {
        match self {
            Self::Deferred(Logged { made: Some(made), .. }) => Outcome::Inode { ino: made.ino },
            Self::Deferred(_) => Outcome::Done,
            Self::Answered(answer) => answer.outcome(),
        }
    }
}

impl Mount {
    /// Makes the change that `request` asks for here, if this host may.
    pub(crate) fn defer<'a>(
        self: &'a SuperBlock,
        request: &Request<'_>,
    ) -> Result<Option<Logged<'a>>> {
        if self.is_synchronous() {
            return Ok(None);
        }
        self.mount().log(Priority::Normal, |cache| cache.defer(request, clock::now()))
    }

    /// Makes a change, here or else through the server.
    pub(crate) fn change<'a>(
        self: &'a SuperBlock,
        request: Request<'_>,
        priority: Priority,
    ) -> Result<Change<'a>> {
        match self.defer(&request)? {
            Some(logged) => Ok(Change::Deferred(logged)),
            None => self.mount().meta().call(request, priority).map(Change::Answered),
        }
    }
}

impl Mount {
    /// Has `add` put something in the log, once there is room. None if that is refused.
    pub(crate) fn log(
        &self,
        priority: Priority,
        mut add: impl FnMut(&mut crate::heap::Cache) -> Deferral,
    ) -> Result<Option<Logged<'_>>> {
        let meta = self.meta();
        let deferral = meta.wait_as(priority, |cache| {
            Some(add(cache)).filter(|deferral| *deferral != Deferral::Wait)
        })?;
        let Deferral::Done(made) = deferral else { return Ok(None) };
        self.stats().count(Count::Deferred);
        Ok(Some(Logged { meta, made }))
    }

    /// Waits until all that is in the logs is on stable storage, or lost.
    pub(crate) fn store_log(&self, priority: Priority) -> Result {
        self.meta().peek(|cache| cache.links.ranks()).iter().try_for_each(|rank| {
            let mut mark = None;
            self.meta().wait_as(priority, |cache| {
                let mark = *mark.get_or_insert_with(|| cache.links.flush_log(rank));
                cache.links.has_stored(mark).then_some(())
            })
        })
    }
}
