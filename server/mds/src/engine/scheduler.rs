//! When each request and each task is attempted, and what happens to one that has to wait.

use super::activity::Activity;
use super::admission;
use super::attempt::Attempt;
use super::dispatch::dispatch;
use super::queue::{Arrival, InputQueue, Message, Progress};
use crate::context::frame;
use crate::handlers::profile::{Class, Profile};
use crate::handlers::{background, sessions, Next, Parts};
use crate::interface::ConnId;
use crate::records::Applied;
use crate::schedule::{Needs, Task};
use crate::session::{Origin, Parked, Phase, Seq, Wait};
use crate::store::{Db, Rounds};
use crate::touch::Touch;
use kinfs_proto::meta::{Outcome, Reply, Request};
use kinfs_proto::{decode, Error, List};

/// The number under which tasks fetch. No message has it.
const TASKS: Seq = Seq(u64::MAX);

/// A request that has to wait.
struct Waiting {
    wait: Wait,
    for_store: bool,
}

/// The engine's state, borrowed for handling one input.
pub struct Scheduler<'a> {
    pub db: &'a mut Db,
    pub parts: &'a mut Parts,
    pub queue: &'a mut InputQueue,
    pub activity: &'a mut Activity,
    /// The heads of backlogs and the parked requests that wait for room in the journal.
    pub throttled: &'a mut Vec<Seq>,
}

impl Scheduler<'_> {
    pub fn receive(&mut self, conn: ConnId, message: Message) {
        let cx = &mut self.parts.cx;
        let Some(message) = self.queue.push(conn, message) else {
            cx.sessions.renew_lease(conn, cx.now + cx.config.lease);
            return;
        };
        let head = self.number(conn, message);
        self.work_off(head);
    }

    fn number(&mut self, conn: ConnId, message: Message) -> Arrival {
        self.parts.cx.counters.messages_in += 1;
        Arrival { conn, message, seq: self.parts.cx.last_arrival(), progress: Progress::default() }
    }

    /// Handles `head` and the messages behind it, until one has to wait for the store.
    fn work_off(&mut self, mut head: Arrival) {
        let conn = head.conn;
        while self.handle(&mut head) {
            let Some(message) = self.queue.pop(conn) else {
                if self.queue.remove(conn) {
                    self.parts.cx.sessions.set_backlogged(conn, false);
                }
                return;
            };
            self.settle();
            head = self.number(conn, message);
        }
        self.parts.cx.sessions.set_backlogged(conn, true);
        self.queue.set_head(head);
    }

    /// Returns false if the message has to wait for the store, ahead of all else on its connection.
    fn handle(&mut self, arrival: &mut Arrival) -> bool {
        let &mut Arrival { conn, message: Message { id, ref body }, seq, ref mut progress } =
            arrival;
        let cx = &mut self.parts.cx;
        let Some(state) = cx.sessions.conn(conn).filter(|state| state.phase != Phase::Detached)
        else {
            return true;
        };
        let from = Origin { conn, id, client: state.client, credential: state.credential, seq };
        let Ok(request) = decode(body) else {
            cx.close(conn, "a request is malformed");
            return true;
        };
        let (profile, host) = (Profile::of(&request), state.host.id);
        if let Err(reason) = admission::check(cx, state, &from, &profile) {
            cx.close(conn, reason);
            return true;
        }
        cx.sessions.renew_lease(conn, cx.now + cx.config.lease);
        self.parts.cx.counters.replays += u64::from(applied(self.parts, &from, &profile).is_some());
        let waiting = self.attempt(&from, &request, &profile, &[], progress);
        if profile.ordered && waiting.as_ref().is_some_and(|waiting| waiting.for_store) {
            return false;
        }
        if profile.class != Class::OneWay {
            self.parts.cx.counters.requests += 1;
            self.activity.requested(from.client, &request, profile.operation);
        }
        match waiting {
            Some(_) if !self.parts.cx.parking.has_room(&host, body) => {
                self.refuse(&from, Error::TooMany)
            }
            Some(Waiting { wait, .. }) => self.park(Parked {
                from,
                host,
                body: body.clone(),
                priority: profile.priority,
                wait,
            }),
            None => {}
        }
        true
    }

    /// Parks a request, unless its own attempt has closed its connection.
    fn park(&mut self, parked: Parked) {
        if self.parts.cx.sessions.conn(parked.from.conn).is_some() {
            self.parts.cx.parking.park(parked);
        }
    }

    fn retry(&mut self, seq: Seq) {
        let Some(parked) = self.parts.cx.parking.unpark(seq) else { return };
        let request = decode(&parked.body).expect("it was decoded before it was parked");
        let (last, profile) = (&parked.wait, Profile::of(&request));
        let progress = &mut Progress { rounds: last.rounds, looks_ahead: 0 };
        let waiting = self.attempt(&parked.from, &request, &profile, &last.claims, progress);
        if waiting.as_ref().is_none_or(|waiting| waiting.wait.claims != last.claims) {
            self.parts.cx.parking.wake_those_behind(last);
        }
        if let Some(Waiting { wait, .. }) = waiting {
            self.park(Parked { wait, ..parked });
        }
    }

    /// Handles a request and sends its reply, or else says what it waits for.
    fn attempt(
        &mut self,
        from: &Origin,
        request: &Request<'_>,
        profile: &Profile<'_>,
        claimed: &[Touch],
        progress: &mut Progress,
    ) -> Option<Waiting> {
        let Self { db, parts, activity, throttled, .. } = self;
        db.begin(&mut parts.cx.store, from.seq.0);
        let wait = Wait::default();
        let mut attempt = Attempt {
            db,
            parts,
            activity,
            throttled,
            from,
            request,
            profile,
            claimed,
            progress,
            wait,
        };
        let throttles = profile.class == Class::Change && !profile.ordered;
        let mut next =
            if throttles && !attempt.journal_has_room() { Next::AwaitStore } else { Next::Again };
        while let Next::Again = next {
            next = match applied(attempt.parts, from, profile) {
                Some(Applied { made, .. }) => attempt.repeat(made),
                None => dispatch(&mut attempt),
            };
        }
        let Attempt { wait, .. } = attempt;
        match next {
            Next::Send(frame) => {
                // What a squashed host is allowed can rest on anything, and is not tracked.
                let tracked = profile.class == Class::Read && !from.credential.scope.squashed;
                let observed = tracked.then(|| self.db.observed(&mut self.parts.cx.store));
                self.parts.cx.send(
                    from.conn,
                    frame,
                    observed.map_or(Needs::Everything, Needs::UpTo),
                );
            }
            Next::Refuse(error) => self.refuse(from, error),
            Next::Park => {
                match wait.file.map_or(Ok(()), |ino| self.parts.jobs.check_cut(ino, from.seq)) {
                    Ok(()) => return Some(Waiting { wait, for_store: false }),
                    Err(error) => self.refuse(from, error),
                }
            }
            Next::AwaitStore => {
                // The request keeps its claims, or readers could starve it.
                let claims = claimed.iter().copied().collect();
                let wait = Wait { claims, rounds: progress.rounds, ..Wait::default() };
                return Some(Waiting { wait, for_store: true });
            }
            Next::Again | Next::Done => {}
        }
        None
    }

    fn refuse(&mut self, from: &Origin, error: Error) {
        let (cx, outcome) = (&mut self.parts.cx, Outcome::Failed { error });
        let reply = Reply { outcome, facts: List::default(), clock: cx.time_of_day };
        // A refusal can rest on anything.
        cx.send(from.conn, frame(from.id, &reply), Needs::Everything);
    }

    fn run_task(&mut self, task: Task, mut rounds: Rounds) {
        self.db.begin(&mut self.parts.cx.store, TASKS.0);
        match self.db.plan(&mut rounds, |reader| background::plan(self.parts, reader, task)) {
            Some(planned) => background::apply(self.parts, planned),
            None => return self.parts.cx.tasks.await_fetch(task, rounds),
        }
        if let Task::Purge(ino) = task {
            self.parts.cx.parking.wake(ino);
        }
    }

    /// Does all that an input has made possible, and ends its transaction.
    pub fn settle(&mut self) {
        loop {
            self.parts.exporter.review(&mut self.parts.cx);
            while let Some(closed) = self.parts.cx.next_closed() {
                self.queue.remove(closed.conn);
                sessions::connection_ended(self.parts, &closed);
            }
            if let Some(seq) = self.parts.cx.parking.pop_woken() {
                self.retry(seq);
            } else if let Some((task, rounds)) = self.parts.cx.tasks.pop() {
                self.run_task(task, rounds);
            } else {
                break;
            }
        }
        background::upkeep(self.parts);
        if let Some(last) = self.db.commit(&mut self.parts.cx.store) {
            self.parts.cx.outbox.commit(last);
        }
    }

    /// Tries again what the store has been holding up. Returns false if there was nothing.
    pub fn resume(&mut self) -> bool {
        let mut woken = Vec::from_iter(std::iter::from_fn(|| self.db.next_fetched().map(Seq)));
        if !self.db.maps().is_congested() {
            woken.append(self.throttled);
        }
        for &seq in &woken {
            match self.queue.take_head(seq) {
                Some(head) => self.work_off(head),
                None if seq == TASKS => self.parts.cx.tasks.fetched(),
                None => self.retry(seq),
            }
            // Each has a transaction of its own, so that the journal's filling up stops the rest.
            self.settle();
        }
        !woken.is_empty()
    }
}

/// The record of the change that `from` asks for, if that has been applied before.
fn applied(parts: &Parts, from: &Origin, profile: &Profile<'_>) -> Option<Applied> {
    let session =
        (profile.class == Class::Change).then(|| parts.cx.sessions.get(from.client))??;
    session.applied(from.id.slot()).filter(|last| last.id == from.id)
}
