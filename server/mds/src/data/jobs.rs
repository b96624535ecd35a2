//! Work on files' contents: cuts, spills and removals. Each is journalled first, and redone after a
//! restart. The I/O server does all but the cuts of inline files.
//!
//! A file has at most one job at the I/O server, so that an earlier cut cannot land after a later
//! one's answer has let somebody write again.
//!
//! When the I/O server keeps failing, the requests that wait get its error. A spill is then given
//! up. A cut has been decided and cannot be, so its file stays closed until an attempt succeeds.

use super::inline;
use crate::context::Context;
use crate::records::{Cut, Inode, Scope, Table};
use crate::schedule::{Task, Timer};
use crate::session::{Credential, Seq};
use crate::store::Reader;
use kinfs_proto::data::{Reply, Request};
use kinfs_proto::{limits::MAX_FILE_SIZE, meta::inline_cost, Error, Generation, Ino};
use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

/// How many removals are under way at once. They must not crowd out the cuts.
const MAX_REMOVALS: usize = 64;
/// How long after a failure a job is tried again.
const RETRY: Duration = Duration::from_secs(1);
/// How many failures in a row no client hears of.
const SILENT_FAILURES: u8 = 2;

/// A job that has failed for good, as far as the requests up to `last` are concerned.
#[derive(Clone, Copy)]
struct Refusal {
    ino: Ino,
    last: Seq,
    error: Error,
}

fn check(refusal: Option<Refusal>, ino: Ino, seq: Seq) -> Result<(), Error> {
    refusal.filter(|it| it.ino == ino && seq <= it.last).map_or(Ok(()), |it| Err(it.error))
}

#[derive(Clone, Copy, PartialEq)]
enum Job {
    Cut(Cut),
    Remove,
    Put,
    /// A `Put` whose file has changed since it was sent.
    OutdatedPut,
}

/// Saves a file whose job has ended.
fn save_idle(cx: &mut Context, inode: &Inode) {
    cx.store.save(inode);
    cx.parking.wake(inode.ino());
    cx.review_orphan(inode);
}

fn clear_cut(cx: &mut Context, inode: &mut Inode) {
    if inode.cut.take().is_some() {
        cx.store.remove(Table::Cuts.key([inode.ino().0]));
        cx.parking.wake(inode.ino());
    }
}

#[derive(Default)]
pub struct Jobs {
    /// The file of each job that has not been answered.
    asked: BTreeMap<u64, Ino>,
    /// Each file's job, which has been sent or is about to be.
    under_way: BTreeMap<Ino, Job>,
    /// The removals under way, each with the last request from before it, unless it has failed.
    removals: BTreeMap<Ino, Option<Seq>>,
    waiting_removals: VecDeque<Ino>,
    /// How often in a row each of the jobs under way has failed.
    failures: BTreeMap<Ino, u8>,
    failed_spill: Option<Refusal>,
    failed_cut: Option<Refusal>,
}

impl Jobs {
    /// Starts the journalled jobs again, and makes their files resident.
    pub fn load(reader: &Reader<'_>, cx: &mut Context) -> Result<Self, Error> {
        let mut jobs = Self::default();
        let load = |ino: Ino| {
            let inode = reader.get::<Inode>(&Table::Inodes.key([ino.0]))?;
            inode.ok_or_else(|| reader.lacks(ino, "its attributes"))
        };
        for ino in reader.all(Table::Cuts.key([]))? {
            let inode = load(ino)?;
            cx.store.restore(inode);
            jobs.start_cut(cx, &inode, inode.cut.ok_or_else(|| reader.missing("a pending cut"))?);
        }
        for ino in reader.all(Table::Spills.key([]))? {
            cx.store.restore(load(ino)?);
            jobs.under_way.insert(ino, Job::Put);
            cx.tasks.add(Task::Spill(ino));
        }
        jobs.waiting_removals = reader.all(Table::Removals.key([]))?.into();
        jobs.send_removals(cx);
        Ok(jobs)
    }

    /// The files that have a job.
    pub fn files<'a>(&'a self, cx: &'a Context) -> impl Iterator<Item = Ino> + 'a {
        let inline = |task| if let Task::CutInline(ino) = task { Some(ino) } else { None };
        self.under_way.keys().copied().chain(cx.tasks.pending().filter_map(inline))
    }

    /// Fails a request that was waiting for a cut of `ino` which keeps failing.
    pub fn check_cut(&self, ino: Ino, seq: Seq) -> Result<(), Error> {
        check(self.failed_cut, ino, seq)
    }

    /// Fails a request that was waiting for a spill of `ino` which has been given up.
    pub fn check_spill(&self, ino: Ino, seq: Seq) -> Result<(), Error> {
        check(self.failed_spill, ino, seq)
    }

    /// A removal that began before the request `seq`, unless there is a backlog of them.
    pub fn removal_before(&self, seq: Seq) -> Option<Ino> {
        let earlier = self.removals.iter().find(|(_, since)| since.is_some_and(|it| it <= seq));
        earlier.map(|(&ino, _)| ino).filter(|_| self.waiting_removals.is_empty())
    }

    /// Saves `inode` with `cut` pending, along with any earlier cut.
    pub fn cut(&mut self, cx: &mut Context, inode: &mut Inode, cut: Cut) {
        let (ino, earlier) = (inode.ino(), inode.cut.unwrap_or(cut));
        let cut = Cut { size: cut.size.min(earlier.size), fence: cut.fence.max(earlier.fence) };
        if inode.attrs.inline {
            // Only a cut that keeps some of the bytes has to read them.
            if cut.size == 0 && inode.inline_len > 0 {
                self.replace_inline(cx, inode, Vec::new());
            }
            inode.attrs.allocated = inline_cost(cut.size.min(inode.inline_len.into()));
            if cut.size >= inode.inline_len.into() {
                cx.review_orphan(inode);
                return cx.store.save(inode);
            }
        }
        inode.cut = Some(cut);
        cx.store.save(inode);
        cx.store.put(Table::Cuts.key([ino.0]), &ino);
        self.start_cut(cx, inode, cut);
    }

    fn start_cut(&mut self, cx: &mut Context, inode: &Inode, cut: Cut) {
        let (ino, stored) = (inode.ino(), inode.attrs.has_objects());
        if inode.attrs.inline {
            self.outdate_put(ino);
            cx.tasks.add(Task::CutInline(ino));
        } else if !self.under_way.contains_key(&ino) {
            let request = Request::Cut { ino, size: cut.size, fence: cut.fence, stored };
            self.send(cx, ino, Job::Cut(cut), request, Vec::new());
        }
    }

    /// Ends the cut of an inline file. `kept` has the bytes that stay, unless they are damaged.
    pub fn finish_inline_cut(&mut self, cx: &mut Context, mut inode: Inode, kept: Option<Vec<u8>>) {
        match kept {
            Some(bytes) => self.replace_inline(cx, &mut inode, bytes),
            None => clear_cut(cx, &mut inode),
        }
        save_idle(cx, &inode);
    }

    /// Saves `inode` with a fence pending, if it needs one. Returns whether it has done so.
    ///
    /// A ticket outlives its grant, since a fence costs the I/O server a flush. That gives a
    /// squashed host nothing that it could not ask for again, until the file's mode or owner shuts
    /// the host out. Then the file is fenced, as soon as it has no writer.
    pub fn fence_if_needed(&mut self, cx: &mut Context, inode: &mut Inode) -> bool {
        let squashed = Credential::new(Scope { squashed: true, ..Scope::WHOLE }, false);
        if !inode.exposed || inode.writer.is_some() || squashed.may_rewrite(&inode.attrs).is_ok() {
            return false;
        }
        inode.exposed = false;
        let fence = Generation(inode.attrs.generation.0 + 1);
        self.cut(cx, inode, Cut { size: MAX_FILE_SIZE, fence });
        true
    }

    /// Replaces the bytes of an inline file, which the caller saves. That makes any pending cut.
    pub fn replace_inline(&mut self, cx: &mut Context, inode: &mut Inode, bytes: Vec<u8>) {
        self.outdate_put(inode.ino());
        clear_cut(cx, inode);
        inline::replace(cx, inode, bytes);
    }

    fn outdate_put(&mut self, ino: Ino) {
        if let Some(job @ Job::Put) = self.under_way.get_mut(&ino) {
            *job = Job::OutdatedPut;
        }
    }

    /// Saves `inode` with its `bytes` on their way to the I/O server.
    pub fn spill(&mut self, cx: &mut Context, mut inode: Inode, bytes: Vec<u8>) {
        // A spill that has failed may have left bytes behind.
        if bytes.is_empty() && !inode.written {
            return self.finish_spill(cx, inode, 0);
        }
        (inode.spilling, inode.written) = (true, true);
        cx.store.save(&inode);
        cx.store.put(Table::Spills.key([inode.ino().0]), &inode.ino());
        self.send_spill(cx, inode, Some(bytes));
    }

    /// Sends the `bytes` of a file that is spilling, or gives up if they are damaged.
    pub fn send_spill(&mut self, cx: &mut Context, inode: Inode, bytes: Option<Vec<u8>>) {
        let ino = inode.ino();
        match bytes {
            Some(payload) => self.send(cx, ino, Job::Put, Request::Put { ino }, payload),
            None => self.abandon_spill(cx, inode, Error::Io),
        }
    }

    /// Saves `inode` as a file whose bytes take up `allocated` on the I/O server.
    fn finish_spill(&mut self, cx: &mut Context, mut inode: Inode, allocated: u64) {
        self.replace_inline(cx, &mut inode, Vec::new());
        (inode.attrs.inline, inode.spilling, inode.written) = (false, false, true);
        // The writer is about to get a ticket.
        let writer = inode.writer.and_then(|writer| cx.sessions.get(writer));
        inode.exposed |= writer.is_some_and(|writer| writer.scope.squashed);
        inode.attrs.allocated = allocated;
        inode.attrs.version.0 += 1;
        save_idle(cx, &inode);
    }

    /// Leaves the file inline, and refuses the requests that wait for its spill.
    fn abandon_spill(&mut self, cx: &mut Context, inode: Inode, error: Error) {
        let ino = inode.ino();
        self.under_way.remove(&ino);
        self.failures.remove(&ino);
        self.failed_spill = Some(Refusal { ino, last: cx.last_arrival(), error });
        cx.store.remove(Table::Spills.key([ino.0]));
        save_idle(cx, &Inode { spilling: false, ..inode });
    }

    /// Drops the contents of an inode that is being deleted.
    pub fn remove_contents(&mut self, cx: &mut Context, mut inode: Inode) {
        inline::replace(cx, &mut inode, Vec::new());
        if inode.written {
            cx.store.put(Table::Removals.key([inode.ino().0]), &inode.ino());
            self.waiting_removals.push_back(inode.ino());
            self.send_removals(cx);
        }
    }

    fn send_removals(&mut self, cx: &mut Context) {
        while self.removals.len() < MAX_REMOVALS {
            let Some(ino) = self.waiting_removals.pop_front() else { return };
            self.removals.insert(ino, Some(cx.last_arrival()));
            self.send(cx, ino, Job::Remove, Request::Remove { ino }, Vec::new());
        }
    }

    fn send(&mut self, cx: &mut Context, ino: Ino, job: Job, request: Request, payload: Vec<u8>) {
        self.asked.insert(cx.ask_io_server(request, payload), ino);
        self.under_way.insert(ino, job);
    }

    pub fn retry(&mut self, cx: &mut Context, ino: Ino) {
        match (self.under_way.get(&ino).copied(), cx.store.inode(ino).copied()) {
            (Some(Job::Cut(cut)), Some(inode)) => {
                self.under_way.remove(&ino);
                self.start_cut(cx, &inode, cut);
            }
            (Some(Job::Remove), _) => {
                self.send(cx, ino, Job::Remove, Request::Remove { ino }, Vec::new())
            }
            (Some(Job::Put | Job::OutdatedPut), _) => cx.tasks.add(Task::Spill(ino)),
            (Some(Job::Cut(_)) | None, _) => {}
        }
    }

    /// Takes in the I/O server's answer to `number`, if that is one of these jobs. Returns the file
    /// whose cut keeps failing, if there is one: its writer must not go on writing.
    pub fn answered(&mut self, cx: &mut Context, number: u64, reply: Reply) -> Option<Ino> {
        let ino = self.asked.remove(&number)?;
        let (job, inode) = (*self.under_way.get(&ino)?, cx.store.inode(ino).copied());
        let failures = self.failures.remove(&ino).unwrap_or(0);
        let full = reply == Reply::Failed { error: Error::NoSpace };
        let error = if full { Error::NoSpace } else { Error::Io };
        let lasting = failures >= SILENT_FAILURES;
        if let (Job::Remove, Reply::Done) = (job, reply) {
            self.under_way.remove(&ino);
            self.removals.remove(&ino);
            cx.store.remove(Table::Removals.key([ino.0]));
            cx.parking.wake(ino);
            self.send_removals(cx);
        } else if let (Some(inode), Reply::Accepted { allocated }) = (inode, reply) {
            self.finish(cx, job, inode, allocated);
        } else if matches!(job, Job::Put | Job::OutdatedPut) && (full || lasting) {
            self.abandon_spill(cx, inode?, error);
        } else {
            self.failures.insert(ino, failures.saturating_add(1));
            cx.timers.arm(Timer::Retry(ino), cx.now + RETRY);
            if self.removals.get_mut(&ino).and_then(Option::take).is_some() {
                cx.parking.wake(ino);
            } else if lasting && matches!(job, Job::Cut(_)) {
                self.failed_cut = Some(Refusal { ino, last: cx.last_arrival(), error });
                cx.parking.wake(ino);
                return Some(ino);
            }
        }
        None
    }

    /// Goes on from a cut or a spill that the I/O server has done.
    fn finish(&mut self, cx: &mut Context, job: Job, mut inode: Inode, allocated: u64) {
        let ino = inode.ino();
        if job == Job::OutdatedPut {
            return cx.tasks.add(Task::Spill(ino));
        }
        self.under_way.remove(&ino);
        if job == Job::Put {
            cx.store.remove(Table::Spills.key([ino.0]));
            self.finish_spill(cx, inode, allocated);
        } else if let Some(further) = inode.cut.filter(|&cut| job != Job::Cut(cut)) {
            self.start_cut(cx, &inode, further);
        } else {
            clear_cut(cx, &mut inode);
            inode.attrs.allocated = allocated;
            inode.attrs.version.0 += 1;
            save_idle(cx, &inode);
        }
    }
}
