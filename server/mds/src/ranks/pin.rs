//! Getting a subtree ready to leave.
//!
//! What only this server's memory knows cannot go along. So every owner yields, every grant in the
//! subtree is recalled, and its jobs end. Meanwhile nobody gets more of those there. Then the engine
//! closes its connections, and takes no more. The `Pin` comes again after the transfer, as every
//! other unanswered request does, and then finds that there is nothing left to do.

use crate::engine::call::{park_unless, require, Answer, Call, Step, Stop};
use crate::records::{Inode, View};
use crate::session::parking::Ticket;
use crate::Engine;
use kinfs_proto::limits::MAX_PINS;
use kinfs_proto::meta::Outcome;
use kinfs_proto::{Error, Ino, Rank};
use std::collections::BTreeSet;

/// A subtree that is to move.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Export {
    /// Its top.
    pub top: Ino,
    /// Where it goes.
    pub to: Rank,
}

struct Drain {
    /// The `Pin`, which is parked.
    ticket: Ticket,
    top: Ino,
    /// Files that had a grant or a job when we last looked.
    busy: Vec<Ino>,
}

#[derive(Default)]
pub struct Pinning {
    drain: Option<Drain>,
    export: Option<Export>,
    /// Why the transfer before this start has not taken place.
    pub refused: Option<(Ino, Error)>,
}

impl Engine {
    /// The subtree that is ready to leave. The engine is then to be stopped, with its journal stable.
    pub fn pending_export(&self) -> Option<Export> {
        self.layout.pinning.export
    }

    pub(crate) fn pin<'a>(&mut self, call: &mut Call<'a>, top: Ino, rank: Rank) -> Answer<'a> {
        let credential = call.from.credential;
        require(!credential.read_only, Error::ReadOnly)?;
        require(credential.view == View::WHOLE, Error::NotPermitted)?;
        let dir = self.held(call, top)?;
        require(dir.is_dir(), Error::NotDirectory)?;
        require(!dir.is_removed(), Error::NotFound)?;
        if rank == self.config.rank {
            return Ok(Outcome::Done);
        }
        if let Some((_, error)) = self.layout.pinning.refused.take_if(|refused| refused.0 == top) {
            return Err(error.into());
        }
        require(self.layout.served.contains(rank), Error::NoRank)?;
        self.check_pin(top)?;
        self.drain(call, top)?;
        // One that goes from one rank to another is passed on by the root's.
        let to = if self.is_root_rank() { rank } else { Rank::ROOT };
        self.layout.pinning.export = Some(Export { top, to });
        Err(Stop::Parked)
    }

    fn check_pin(&self, top: Ino) -> Result<(), Error> {
        let pins = &self.layout.pins;
        if !self.is_root_rank() {
            return require(pins.contains_key(&top), Error::Boundary);
        }
        require(top != Ino::ROOT, Error::Invalid)?;
        pins.keys().try_for_each(|&pin| require(!self.is_within(pin, top)?, Error::Boundary))?;
        require(pins.len() < MAX_PINS, Error::TooMany)
    }

    fn drain(&mut self, call: &mut Call<'_>, top: Ino) -> Step {
        park_unless(!self.restart.in_grace())?;
        let ticket = call.from.ticket;
        let drain =
            self.layout.pinning.drain.get_or_insert(Drain { ticket, top, busy: Vec::new() });
        park_unless(drain.ticket == ticket)?;
        let mut busy = std::mem::take(&mut drain.busy);
        self.wait_for_all_owners(call)?;
        loop {
            while let Some(&ino) = busy.last() {
                if !self.recall_all(ino)? {
                    call.wait.file = Some(ino);
                    self.layout.pinning.drain = Some(Drain { ticket, top, busy });
                    return Err(Stop::Parked);
                }
                busy.pop();
            }
            // Files may have been moved in meanwhile.
            busy = self.busy_within(top)?;
            if busy.is_empty() {
                return Ok(());
            }
            busy.iter().try_for_each(|&ino| self.recall_all(ino).map(drop))?;
        }
    }

    fn busy_within(&self, top: Ino) -> Result<Vec<Ino>, Error> {
        let granted = self.clients.values().flat_map(|client| client.grants.iter().copied());
        let mut busy = Vec::new();
        for ino in BTreeSet::from_iter(granted.chain(self.jobs.files())) {
            if self.find(ino)?.map_or(Ok(false), |file| self.is_below(&file, top))? {
                busy.push(ino);
            }
        }
        Ok(busy)
    }

    /// An inode that has no name stays behind.
    fn is_below(&self, inode: &Inode, top: Ino) -> Result<bool, Error> {
        Ok(!inode.is_removed() && self.reaches(View { top, squashed: false }, inode)?)
    }

    pub(crate) fn is_draining(&self) -> bool {
        self.layout.pinning.drain.is_some()
    }

    /// Holds up a grant on `inode`, or on a new file in it, while it is about to leave.
    pub(crate) fn await_drain(&self, inode: &Inode) -> Step {
        let drain = self.layout.pinning.drain.as_ref();
        park_unless(!drain.map_or(Ok(false), |drain| self.is_below(inode, drain.top))?)
    }

    /// Acts on the end of a drain, be it complete, refused or abandoned.
    pub(crate) fn review_drain(&mut self) {
        if self.pending_export().is_some() {
            let mut conns = Vec::from_iter(self.conns.keys().copied());
            conns.sort_unstable();
            conns.into_iter().for_each(|conn| self.close(conn, "a subtree is moving"));
        } else if self.layout.pinning.drain.take_if(|it| !self.parking.has(it.ticket)).is_some() {
            self.parking.wake_all();
        }
    }
}
