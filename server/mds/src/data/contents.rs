//! Work for the I/O server: cuts, spills and removals. Each is journalled first, and redone after
//! a restart.
//!
//! A file has at most one job under way, so that an earlier cut cannot land after a later one's
//! answer has let somebody write again.
//!
//! When the I/O server keeps failing, those who wait get its error. A spill is then given up. A cut
//! has been decided and cannot be, so its file stays closed to all until an attempt succeeds.

use crate::engine::call::{park_unless, Answer, Call};
use crate::records::{Cut, Inode, Table};
use crate::session::outbox::Needs;
use crate::session::parking::Ticket;
use crate::session::timers::Timer;
use crate::{Effect, Engine};
use kinfs_proto::{data, meta::Outcome, Error, Ino};
use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

/// Removals under way at once. They must not crowd out the cuts.
const MAX_REMOVALS: usize = 64;
/// How long after a failure a job is tried again.
const RETRY: Duration = Duration::from_secs(1);
/// The failures in a row that nobody hears of.
const PATIENCE: u8 = 2;

/// The file whose job has last failed, the last request from before that, and the cause.
#[derive(Default)]
pub struct Refusal(Option<(Ino, Ticket, Error)>);

impl Refusal {
    /// Fails a request that was waiting for that job.
    pub fn admits(&self, ino: Ino, ticket: Ticket) -> Result<(), Error> {
        match self.0 {
            Some((file, last, error)) if file == ino && ticket <= last => Err(error),
            _ => Ok(()),
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Job {
    Cut(Cut),
    Remove,
    /// It is `outdated` if the file's bytes have changed since it was asked.
    Put {
        outdated: bool,
    },
}

#[derive(Default)]
pub struct Jobs {
    /// The file of each job that has not been answered.
    asked: BTreeMap<u64, Ino>,
    last: u64,
    /// Each file's job, asked or about to be retried.
    under_way: BTreeMap<Ino, Job>,
    /// The removals under way, each with the last request from before it, unless it has failed.
    removals: BTreeMap<Ino, Option<Ticket>>,
    waiting_removals: VecDeque<Ino>,
    /// How often in a row each of the jobs under way has failed.
    failures: BTreeMap<Ino, u8>,
    pub unspilled: Refusal,
    pub uncut: Refusal,
}

impl Jobs {
    pub fn files(&self) -> impl Iterator<Item = Ino> + '_ {
        self.under_way.keys().copied()
    }

    /// The bytes of an inline file have changed.
    pub fn outdate(&mut self, ino: Ino) {
        if let Some(Job::Put { outdated }) = self.under_way.get_mut(&ino) {
            *outdated = true;
        }
    }
}

impl Engine {
    /// Saves `inode` with `cut` made if it is inline, or else pending along with any earlier one.
    pub(crate) fn cut(&mut self, inode: &mut Inode, cut: Cut) -> Result<(), Error> {
        if inode.attrs.inline {
            return self.cut_inline(inode, cut.size);
        }
        let (ino, earlier) = (inode.ino(), inode.cut.unwrap_or(cut));
        let cut = Cut { size: cut.size.min(earlier.size), fence: cut.fence.max(earlier.fence) };
        inode.cut = Some(cut);
        self.save(inode);
        self.db.put(Table::Cuts.key([ino.0]), &ino);
        if !self.jobs.under_way.contains_key(&ino) {
            self.ask_to_cut(inode, cut);
        }
        Ok(())
    }

    /// Saves `inode` with its bytes on their way to the I/O server.
    pub(crate) fn start_spill(&mut self, inode: &mut Inode) -> Result<(), Error> {
        let ino = inode.ino();
        (inode.spilling, inode.written) = (true, true);
        self.save(inode);
        self.db.put(Table::Spills.key([ino.0]), &ino);
        self.ask_to_put(ino)
    }

    pub(crate) fn start_removal(&mut self, ino: Ino) {
        self.db.put(Table::Removals.key([ino.0]), &ino);
        self.jobs.waiting_removals.push_back(ino);
        self.ask_for_removals();
    }

    pub(crate) fn count_inodes<'a>(&mut self, call: &mut Call<'a>) -> Answer<'a> {
        self.reclaim_orphans()?;
        call.wait.file = self.orphans.fetching();
        park_unless(call.wait.file.is_none())?;
        let earlier = |since: Option<Ticket>| since.is_some_and(|since| since <= call.from.ticket);
        let removal = self.jobs.removals.iter().find(|(_, &since)| earlier(since));
        call.wait.file = removal.map(|(&ino, _)| ino);
        park_unless(removal.is_none() || !self.jobs.waiting_removals.is_empty())?;
        Ok(Outcome::Count { count: self.own_inodes() })
    }

    pub(crate) fn resume_jobs(&mut self) -> Result<(), Error> {
        for ino in self.db.all(&Table::Cuts.key([]))? {
            let inode = self.load(ino)?;
            self.ask_to_cut(&inode, inode.cut.ok_or_else(|| self.db.missing("a pending cut"))?);
        }
        for ino in self.db.all(&Table::Spills.key([]))? {
            self.ask_to_put(ino)?;
        }
        self.jobs.waiting_removals = self.db.all(&Table::Removals.key([]))?.into();
        self.ask_for_removals();
        Ok(())
    }

    fn ask_for_removals(&mut self) {
        while self.jobs.removals.len() < MAX_REMOVALS {
            let Some(ino) = self.jobs.waiting_removals.pop_front() else { return };
            self.jobs.removals.insert(ino, Some(Ticket(self.counters.messages_in)));
            self.ask_to_remove(ino);
        }
    }

    fn ask_to_cut(&mut self, inode: &Inode, cut: Cut) {
        let (ino, stored) = (inode.ino(), inode.attrs.has_objects());
        let request = data::Request::Cut { ino, size: cut.size, fence: cut.fence, stored };
        self.ask(ino, Job::Cut(cut), request, Vec::new());
    }

    fn ask_to_remove(&mut self, ino: Ino) {
        self.ask(ino, Job::Remove, data::Request::Remove { ino }, Vec::new());
    }

    fn ask_to_put(&mut self, ino: Ino) -> Result<(), Error> {
        let Some(payload) = self.intact_bytes(&self.load(ino)?) else {
            return self.abandon_spill(ino, Error::Io);
        };
        self.ask(ino, Job::Put { outdated: false }, data::Request::Put { ino }, payload);
        Ok(())
    }

    fn ask(&mut self, ino: Ino, job: Job, request: data::Request, payload: Vec<u8>) {
        let number = self.ask_io_server(request, payload);
        self.jobs.asked.insert(number, ino);
        self.jobs.under_way.insert(ino, job);
    }

    /// Gives the number that the answer will have.
    pub(crate) fn ask_io_server(&mut self, request: data::Request, payload: Vec<u8>) -> u64 {
        self.jobs.last += 1;
        self.outbox
            .push(Needs::Everything, Effect::Store { job: self.jobs.last, request, payload });
        self.jobs.last
    }

    pub(crate) fn retry_job(&mut self, ino: Ino) -> Result<(), Error> {
        match self.jobs.under_way.get(&ino) {
            Some(&Job::Cut(cut)) => self.ask_to_cut(&self.load(ino)?, cut),
            Some(Job::Remove) => self.ask_to_remove(ino),
            Some(Job::Put { .. }) => self.ask_to_put(ino)?,
            None => {}
        }
        Ok(())
    }

    pub(crate) fn stored(&mut self, job: u64, reply: data::Reply) -> Result<(), Error> {
        let Some(ino) = self.jobs.asked.remove(&job) else {
            self.space_answered(job, reply);
            self.promise_answered(job, reply);
            return Ok(());
        };
        let failures = self.jobs.failures.remove(&ino).unwrap_or(0);
        let lasting = failures >= PATIENCE;
        match (self.jobs.under_way.get(&ino), reply) {
            (Some(&Job::Cut(cut)), data::Reply::Stored { allocated }) => {
                self.jobs.under_way.remove(&ino);
                self.finish_cut(ino, cut, allocated)?;
            }
            (Some(Job::Put { outdated: true }), data::Reply::Stored { .. }) => {
                self.ask_to_put(ino)?
            }
            (Some(Job::Put { .. }), data::Reply::Stored { allocated }) => {
                self.jobs.under_way.remove(&ino);
                self.db.remove(Table::Spills.key([ino.0]));
                self.finish_spill(&mut self.load(ino)?, allocated);
            }
            (Some(Job::Put { .. }), data::Reply::Failed { error: Error::NoSpace }) => {
                self.abandon_spill(ino, Error::NoSpace)?
            }
            (Some(Job::Put { .. }), _) if lasting => self.abandon_spill(ino, Error::Io)?,
            (Some(Job::Remove), data::Reply::Done) => {
                self.jobs.under_way.remove(&ino);
                self.db.remove(Table::Removals.key([ino.0]));
                self.jobs.removals.remove(&ino);
                self.parking.wake(ino);
                self.ask_for_removals();
            }
            (job, _) => {
                if lasting && matches!(job, Some(Job::Cut(_))) {
                    self.report_failed_cut(ino, reply)?;
                }
                self.jobs.failures.insert(ino, failures.saturating_add(1));
                if self.jobs.removals.get_mut(&ino).and_then(Option::take).is_some() {
                    self.parking.wake(ino);
                }
                self.timers.arm(Timer::Retry(ino), self.now + RETRY);
            }
        }
        Ok(())
    }

    fn refusal(&self, ino: Ino, error: Error) -> Refusal {
        Refusal(Some((ino, Ticket(self.counters.messages_in), error)))
    }

    fn report_failed_cut(&mut self, ino: Ino, reply: data::Reply) -> Result<(), Error> {
        // Or it would go on writing, and the cut would later drop that.
        if let Some(writer) = self.load(ino)?.writer {
            self.revoke(writer, ino)?;
        }
        let full = reply == data::Reply::Failed { error: Error::NoSpace };
        self.jobs.uncut = self.refusal(ino, if full { Error::NoSpace } else { Error::Io });
        self.parking.wake(ino);
        Ok(())
    }

    /// The file stays inline, and whoever waits for its spill is refused.
    fn abandon_spill(&mut self, ino: Ino, error: Error) -> Result<(), Error> {
        self.jobs.under_way.remove(&ino);
        self.jobs.failures.remove(&ino);
        let inode = Inode { spilling: false, ..self.load(ino)? };
        self.save(&inode);
        self.db.remove(Table::Spills.key([ino.0]));
        self.jobs.unspilled = self.refusal(ino, error);
        self.parking.wake(ino);
        self.orphans.review(&inode);
        Ok(())
    }

    fn finish_cut(&mut self, ino: Ino, done: Cut, allocated: u64) -> Result<(), Error> {
        let mut inode = self.load(ino)?;
        if let Some(further) = inode.cut.filter(|&cut| cut != done) {
            self.ask_to_cut(&inode, further);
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
