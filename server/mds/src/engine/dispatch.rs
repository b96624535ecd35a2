//! From a message to its handler, and from the handler to a reply or the parking lot.

use crate::data::peers::Offer;
use crate::engine::call::{Answer, Call, Origin, Stop, Wait};
use crate::engine::changes::is_change;
use crate::engine::intake::{keeps_its_place, Arrival, Rounds};
use crate::locks::normal;
use crate::records::View;
use crate::session::admission::admit;
use crate::session::client::Phase;
use crate::session::outbox::Needs;
use crate::session::parking::{Parked, Ticket, Turn};
use crate::Engine;
use kinfs_proto::meta::{Grant, Outcome, Reply, Request};
use kinfs_proto::{decode, Error, List};

/// Whether its reply reveals only the records that it reads and the inodes that it describes.
fn is_plain_read(request: &Request<'_>) -> bool {
    use Request::*;
    matches!(
        request,
        Renew
            | Lookup { .. }
            | Walk { .. }
            | List { .. }
            | Prefetch { .. }
            | GetAttrs { .. }
            | GetXattrs { .. }
            | ReadLink { .. }
            | ReadInline { .. }
            | Acquire { grant: Grant::Read, .. }
    )
}

impl Engine {
    /// False if it has to wait for the store, ahead of all else on its connection.
    pub(crate) fn message(&mut self, arrival: &mut Arrival) -> Result<bool, Error> {
        let &mut Arrival { conn, id, ref body, ticket, ref mut rounds } = arrival;
        let state = self.conns.get(&conn).filter(|state| state.phase != Phase::Detached);
        let Some(state) = state else { return Ok(true) };
        let from = Origin { conn, id, client: state.client, credential: state.credential, ticket };
        let admitted = decode(body)
            .map_err(|_| "a request is malformed")
            .and_then(|request| admit(&request, id, state).map(|()| request));
        match admitted.and_then(|request| self.heard(&from, &request).map(|()| request)) {
            Ok(request) => return self.route(from, &request, body, rounds),
            Err(reason) => self.close(conn, reason),
        }
        Ok(true)
    }

    fn route(
        &mut self,
        from: Origin,
        request: &Request<'_>,
        body: &[u8],
        rounds: &mut Rounds,
    ) -> Result<bool, Error> {
        self.db.begin(from.ticket);
        if keeps_its_place(request) && !self.cache_admits(rounds, || self.foresee(&from, request)) {
            return Ok(false);
        }
        match *request {
            Request::Keep { .. } | Request::Trace { .. }
                if from.credential.view != View::WHOLE && self.await_replicas().is_err() =>
            {
                self.close(from.conn, "what its credential reaches is in doubt for now")
            }
            Request::Keep { inodes } => {
                inodes.iter().try_for_each(|kept| self.keep(&from, kept))?
            }
            Request::Trace { inodes } => {
                inodes.iter().try_for_each(|kept| self.trace(&from, kept))?
            }
            Request::Ready => self.ready(&from)?,
            Request::Ack { seen } => self.acknowledged(from.client, seen),
            Request::GiveBack { seen, inodes, names, accessed } => {
                accessed.iter().for_each(|accessed| self.note_access(&from, accessed));
                self.give_back(from.client, seen, inodes, names)?;
            }
            Request::Batch { first, changes } => return self.batch(&from, first, changes, rounds),
            Request::ReturnDelegation => self.yielded(from.client),
            Request::Promise { held, needed, wanted } => {
                self.promise_stated(&from, held, needed, wanted)
            }
            Request::Offer { key, port, clear } => {
                let offer = Some(Offer { key, port, clear });
                self.conns.entry(from.conn).and_modify(|conn| conn.offer = offer);
            }
            Request::Report { opened, peer_stats } => self.reported(&from, opened, peer_stats),
            Request::Follow { ino, access, size } => self.follow(&from, ino, access, size),
            Request::CancelWait { ino, lock } => {
                self.locks.cancel_wait(ino, from.client, normal(lock))
            }
            _ => {
                self.counters.requests += 1;
                self.activity.requested(from.client, request);
                if let Some(wait) = self.attempt(from, request, &Wait::default()) {
                    self.park_or_refuse(from, request, body, wait);
                }
            }
        }
        Ok(true)
    }

    fn park_or_refuse(&mut self, from: Origin, request: &Request<'_>, body: &[u8], wait: Wait) {
        let Some(host) = self.conns.get(&from.conn).map(|conn| conn.host.id) else { return };
        if !self.parking.has_room(&host, body) {
            let outcome = Outcome::Failed { error: Error::TooMany };
            let reply = Reply { outcome, facts: List::default(), clock: self.time_of_day };
            self.send(from.conn, from.id, &reply, Needs::Everything);
            return;
        }
        let turn = match request {
            Request::GetAttrs { .. } => Turn::Question,
            Request::Acquire { .. } => Turn::Acquire,
            _ => Turn::Other,
        };
        self.park(Parked { from, host, body: body.to_vec(), turn, wait });
    }

    pub(crate) fn retry(&mut self, ticket: Ticket) {
        let Some(parked) = self.unpark(ticket) else { return };
        let request = decode(&parked.body).expect("it was decoded before it was parked");
        let wait = self.attempt(parked.from, &request, &parked.wait);
        if wait.as_ref().is_none_or(|wait| wait.claims != parked.wait.claims) {
            self.parking.wake_those_behind(&parked.wait);
        }
        if let Some(wait) = wait {
            self.park(Parked { wait, ..parked });
        }
    }

    /// Answers a request, or else says what it waits for.
    fn attempt(&mut self, from: Origin, request: &Request<'_>, last: &Wait) -> Option<Wait> {
        self.db.begin(from.ticket);
        let mut rounds = last.rounds;
        let admitted = keeps_its_place(request)
            || (self.cache_admits(&mut rounds, || self.foresee(&from, request))
                && (!is_change(request) || self.journal_admits(&from)));
        if !admitted {
            // With its claims, or readers could starve it.
            return Some(Wait { claims: last.claims.clone(), rounds, ..Wait::default() });
        }
        let mut scratch = Vec::new();
        let mut call = Call::new(from, request, &last.claims);
        self.db.tolerate(true);
        let mut answer = self.run(&mut call, &mut scratch);
        self.db.tolerate(false);
        if let (Err(Stop::Parked), Some(ino)) = (&answer, call.wait.file) {
            answer = self.jobs.uncut.admits(ino, from.ticket).map_err(Stop::from).and(answer);
        }
        let (outcome, facts) = match answer {
            Ok(outcome) => (outcome, call.facts.list()),
            Err(Stop::Failed(error)) => (Outcome::Failed { error }, List::default()),
            Err(Stop::Parked) => return Some(call.wait),
        };
        let reply = Reply { outcome, facts, clock: self.time_of_day };
        // Refusals and permissions can rest on anything, and are not tracked.
        let failed = matches!(reply.outcome, Outcome::Failed { .. });
        let tracked = is_plain_read(request) && !failed && !from.credential.view.squashed;
        let needs = if tracked { Needs::UpTo(self.db.observed()) } else { Needs::Everything };
        self.send(from.conn, from.id, &reply, needs);
        None
    }

    /// `scratch` is for whatever the reply borrows that the request does not have.
    fn run<'a>(&mut self, call: &mut Call<'a>, scratch: &'a mut Vec<u8>) -> Answer<'a> {
        if let Some(rank) = self.referral(&call.from, call.request)? {
            return Ok(Outcome::Elsewhere { rank });
        }
        self.gate(call)?;
        match *call.request {
            Request::Attach { path, root } => self.attach(call, path, root),
            Request::Renew => Ok(Outcome::Done),
            Request::Detach => self.detach(call),
            Request::Lookup { place } => self.lookup(call, place, &[]),
            Request::Walk { place, rest } => {
                self.lookup(call, place, rest).inspect(|_| self.counters.walks += 1)
            }
            Request::Prefetch { dir, at, most } => self.prefetch(call, dir, at, most, scratch),
            Request::ReadInline { ino, ahead } => self.read_inline(call, ino, ahead, scratch),
            Request::Spill { ino } => self.spill(call, ino),
            Request::GetAttrs { ino, version, status, contents, hits } => {
                self.get_attrs(call, (ino, version), status, contents, hits)
            }
            Request::List { dir, from, to } => self.list(call, dir, from..to, scratch),
            Request::ReadLink { ino } => self.read_link(call, ino, scratch),
            Request::GetXattrs { ino } => self.get_xattrs(call, ino, scratch),
            Request::Locate { dir } => self.locate(call, dir, scratch),
            Request::Open { ino } => self.open_by_number(call, ino),
            Request::CountInodes => self.count_inodes(call),
            Request::Intern { realm, name } => self.intern(call, realm, name),
            Request::NameOf { realm, principal } => self.name_of(realm, principal, scratch),
            Request::ListPrincipals { realm, page } => self.list_principals(realm, page, scratch),
            Request::Acquire { ino, grant } => self.acquire(call, ino, grant),
            Request::Release { ino, written: None, writing } => {
                self.release(call, ino, None, writing)?;
                self.describe_change(call, None)
            }
            Request::SetLock { ino, lock, wait } => self.set_lock(call, ino, lock, wait),
            Request::TestLock { ino, lock } => self.test_lock(call, ino, lock),
            Request::Pin { dir, rank } => self.pin(call, dir, rank),
            Request::Above { rank } => self.above(call, rank, scratch),
            Request::Explain { ino } => self.explain(call, ino, scratch),
            _ => self.change_once(call),
        }
    }
}
