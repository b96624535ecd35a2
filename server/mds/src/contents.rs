//! Work for the I/O server: cuts and removals. Each is journalled first, and redone after a restart.
//!
//! A file has at most one job under way, so that an earlier cut cannot land after a later one's
//! answer has let somebody write again.

use crate::records::{Cut, Inode, Table};
use crate::timers::Timer;
use crate::{Effect, Engine};
use kinfs_proto::{data, Error, Ino};
use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

/// Removals under way at once. Nobody waits for them, and they must not crowd out the cuts.
const MAX_REMOVALS: usize = 64;
/// How long after a failure a job is tried again.
const RETRY: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Jobs {
    /// The file of each job that has not been answered.
    asked: BTreeMap<u64, Ino>,
    last: u64,
    /// Each file's job, asked or about to be retried. `None` is a removal.
    under_way: BTreeMap<Ino, Option<Cut>>,
    removals: usize,
    waiting_removals: VecDeque<Ino>,
}

impl Engine {
    /// Saves `inode` with `cut` pending, along with any earlier one.
    pub(crate) fn start_cut(&mut self, inode: &mut Inode, cut: Cut) {
        let (ino, earlier) = (inode.ino(), inode.cut.unwrap_or(cut));
        inode.cut =
            Some(Cut { size: cut.size.min(earlier.size), fence: cut.fence.max(earlier.fence) });
        self.save(inode);
        self.db.put(Table::Cuts.key([ino.0]), &ino);
        if !self.jobs.under_way.contains_key(&ino) {
            self.ask(ino, inode.cut);
        }
    }

    pub(crate) fn start_removal(&mut self, ino: Ino) {
        self.db.put(Table::Removals.key([ino.0]), &ino);
        self.jobs.waiting_removals.push_back(ino);
        self.ask_for_removals();
    }

    pub(crate) fn resume_jobs(&mut self) -> Result<(), Error> {
        for ino in self.db.all(&Table::Cuts.key([]))? {
            let cut = self.load(ino)?.cut.ok_or_else(|| self.db.missing("a pending cut"))?;
            self.ask(ino, Some(cut));
        }
        self.jobs.waiting_removals = self.db.all(&Table::Removals.key([]))?.into();
        self.ask_for_removals();
        Ok(())
    }

    fn ask_for_removals(&mut self) {
        while self.jobs.removals < MAX_REMOVALS {
            let Some(ino) = self.jobs.waiting_removals.pop_front() else { return };
            self.jobs.removals += 1;
            self.ask(ino, None);
        }
    }

    fn ask(&mut self, ino: Ino, cut: Option<Cut>) {
        let request = match cut {
            Some(Cut { size, fence }) => data::Request::Cut { ino, size, fence },
            None => data::Request::Remove { ino },
        };
        self.jobs.last += 1;
        self.jobs.asked.insert(self.jobs.last, ino);
        self.jobs.under_way.insert(ino, cut);
        self.effects.push(Effect::Store { job: self.jobs.last, request });
    }

    pub(crate) fn retry_job(&mut self, ino: Ino) {
        if let Some(&cut) = self.jobs.under_way.get(&ino) {
            self.ask(ino, cut);
        }
    }

    pub(crate) fn stored(&mut self, job: u64, reply: data::Reply) -> Result<(), Error> {
        let Some(ino) = self.jobs.asked.remove(&job) else { return Ok(()) };
        match (self.jobs.under_way.get(&ino), reply) {
            (Some(&Some(cut)), data::Reply::Stored { allocated }) => {
                self.jobs.under_way.remove(&ino);
                self.finish_cut(ino, cut, allocated)?;
            }
            (Some(None), data::Reply::Done) => {
                self.jobs.under_way.remove(&ino);
                self.db.remove(Table::Removals.key([ino.0]));
                self.jobs.removals -= 1;
                self.ask_for_removals();
            }
            _ => self.timers.arm(Timer::Retry(ino), self.now + RETRY),
        }
        Ok(())
    }

    fn finish_cut(&mut self, ino: Ino, done: Cut, allocated: u64) -> Result<(), Error> {
        let mut inode = self.load(ino)?;
        if let Some(further) = inode.cut.filter(|&cut| cut != done) {
            self.ask(ino, Some(further));
            return Ok(());
        }
        inode.cut = None;
        inode.attrs.allocated = allocated;
        inode.attrs.version.0 += 1;
        self.save(&inode);
        self.db.remove(Table::Cuts.key([ino.0]));
        self.parking.wake(ino);
        self.orphans.review(&inode);
        Ok(())
    }
}
