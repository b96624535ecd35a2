//! Messages that wait for the store: for a fetch, or for room in its journal.
//!
//! Most requests are parked, and hold up nothing. One that later messages must not overtake heads
//! its connection's *backlog* instead, which is to the client as if the network were slow.

use crate::engine::call::Origin;
use crate::session::parking::Ticket;
use crate::{ConnId, Engine};
use kinfs_proto::meta::Request;
use kinfs_proto::{Error, RequestId};
use rustc_hash::FxHashMap;
use std::collections::VecDeque;

/// Waits for fetches that get a message no further. After these it reads in place, so that it ends
/// even if the cache loses one entry while the next is fetched.
const MAX_FUTILE_ROUNDS: u8 = 4;
/// How often the later changes of one batch are fetched ahead. A cache that has lost them so often is
/// too small for them, and fetching them all again for each change would take quadratic time.
const MAX_LOOKS_AHEAD: u8 = 16;

/// What has come of a message's waits for fetches.
#[derive(Clone, Copy, Default)]
pub struct Rounds {
    /// The most reads that one look has found cached.
    farthest: u32,
    futile: u8,
    looks_ahead: u8,
}

impl Rounds {
    /// Whether the rest of a batch may be fetched ahead once more.
    pub fn take_look_ahead(&mut self) -> bool {
        self.looks_ahead = self.looks_ahead.saturating_add(1);
        self.looks_ahead <= MAX_LOOKS_AHEAD
    }
}

/// A message that has been given its place in the order of arrival.
pub struct Arrival {
    pub conn: ConnId,
    pub id: RequestId,
    pub body: Vec<u8>,
    pub ticket: Ticket,
    pub rounds: Rounds,
}

type Queued = (RequestId, Vec<u8>);

#[derive(Default)]
pub struct Intake {
    /// The message at the head of each backlog.
    heads: FxHashMap<Ticket, Arrival>,
    /// Each backlog's head, and the messages behind it.
    backlogs: FxHashMap<ConnId, (Ticket, VecDeque<Queued>)>,
    /// Heads and parked requests that wait for room in the journal.
    throttled: Vec<Ticket>,
    /// The sum over the messages behind heads.
    pub bytes: usize,
}

fn cost(body: &[u8]) -> usize {
    size_of::<Queued>() + body.len()
}

impl Intake {
    pub fn has_backlog(&self, conn: ConnId) -> bool {
        self.backlogs.contains_key(&conn)
    }

    /// What has not been handled is lost with the connection.
    pub fn forget(&mut self, conn: ConnId) {
        if let Some((head, behind)) = self.backlogs.remove(&conn) {
            self.heads.remove(&head);
            self.bytes -= behind.iter().map(|(_, body)| cost(body)).sum::<usize>();
        }
    }
}

/// Whether the protocol counts on `request` being handled before what its client sends next.
pub fn keeps_its_place(request: &Request<'_>) -> bool {
    use Request::*;
    matches!(
        request,
        Keep { .. }
            | Trace { .. }
            | Ready
            | Batch { .. }
            | Publish { .. }
            | Truncate { .. }
            | Release { .. }
            | Spill { .. }
    )
}

impl Engine {
    pub(crate) fn receive(
        &mut self,
        conn: ConnId,
        id: RequestId,
        body: Vec<u8>,
    ) -> Result<(), Error> {
        let Some((_, behind)) = self.intake.backlogs.get_mut(&conn) else {
            let arrival = self.arrive(conn, id, body);
            return self.try_head(arrival);
        };
        self.intake.bytes += cost(&body);
        behind.push_back((id, body));
        self.renew_lease(conn);
        Ok(())
    }

    fn arrive(&mut self, conn: ConnId, id: RequestId, body: Vec<u8>) -> Arrival {
        self.counters.messages_in += 1;
        let (ticket, rounds) = (Ticket(self.counters.messages_in), Rounds::default());
        Arrival { conn, id, body, ticket, rounds }
    }

    /// Handles `head` and those behind it, until one has to wait.
    fn try_head(&mut self, mut head: Arrival) -> Result<(), Error> {
        while self.message(&mut head)? {
            let behind = self.intake.backlogs.get_mut(&head.conn);
            let Some((id, body)) = behind.and_then(|(_, behind)| behind.pop_front()) else {
                self.intake.backlogs.remove(&head.conn);
                return Ok(());
            };
            self.intake.bytes -= cost(&body);
            self.settle()?;
            self.seal();
            head = self.arrive(head.conn, id, body);
        }
        self.intake.backlogs.entry(head.conn).or_insert((head.ticket, VecDeque::new())).0 =
            head.ticket;
        self.intake.heads.insert(head.ticket, head);
        Ok(())
    }

    /// Whether the journal has room for a change. If not, it is woken when there is.
    pub(crate) fn journal_admits(&mut self, from: &Origin) -> bool {
        let congested = self.db.is_congested();
        if congested {
            self.counters.throttles += 1;
            self.intake.throttled.push(from.ticket);
        }
        !congested
    }

    /// Whether a message can do without waiting for what `look` reads. If not, it is woken later.
    pub(crate) fn cache_admits(
        &self,
        rounds: &mut Rounds,
        look: impl FnOnce() -> Result<(), Error>,
    ) -> bool {
        if rounds.futile >= MAX_FUTILE_ROUNDS {
            return true;
        }
        let Err(found) = self.db.without_stalling(|| _ = look()) else {
            // The next change of a log starts afresh.
            *rounds = Rounds { looks_ahead: rounds.looks_ahead, ..Rounds::default() };
            return true;
        };
        rounds.futile += u8::from(found <= rounds.farthest);
        rounds.farthest = rounds.farthest.max(found);
        false
    }

    /// Tries again what the store has been holding up. False if there was nothing.
    pub(crate) fn resume(&mut self) -> Result<bool, Error> {
        let mut woken = Vec::from_iter(std::iter::from_fn(|| self.db.next_fetched()));
        if !self.db.is_congested() {
            woken.append(&mut self.intake.throttled);
        }
        for &ticket in &woken {
            match self.intake.heads.remove(&ticket) {
                Some(head) => self.try_head(head)?,
                None => self.retry(ticket),
            }
            self.orphans.fetched().for_each(|ino| self.parking.wake(ino));
            self.settle()?;
            // One transaction each, so that the journal's filling up stops the rest.
            self.seal();
        }
        Ok(!woken.is_empty())
    }
}
