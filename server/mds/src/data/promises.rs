//! Space that is promised to clients for the pages that they have not stored yet, so that `write`
//! fails when the store is full, and writeback does not.
//!
//! Each client states what it holds, and the I/O server sets the sum aside. Nothing is journalled:
//! after a restart clients state their figures again, and nobody gets more until they have.

use crate::engine::call::Origin;
use crate::session::timers::Timer;
use crate::{ConnId, Engine};
use kinfs_proto::limits::MAX_PROMISE;
use kinfs_proto::{data, meta::Notice, ClientId, Error, Instant};
use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

/// How long other clients get to give space back, before a demand is tried for the last time.
const RETURN_TIME: Duration = Duration::from_millis(250);
/// How long an I/O server that has failed is left alone, unless a client is waiting.
const PAUSE: Duration = Duration::from_secs(1);

/// A client's request for more space.
#[derive(Clone, Copy)]
struct Demand {
    conn: ConnId,
    client: ClientId,
    needed: u64,
    wanted: u64,
    /// When it is tried again, if it has been refused once and others have been told `SpaceShort`.
    retry_at: Option<Instant>,
}

/// The one request that the I/O server has not answered.
struct Asked {
    job: u64,
    held: u64,
    demand: Option<Demand>,
}

/// What all clients have been promised.
#[derive(Default)]
pub struct Promises {
    /// What each client holds, unless that is nothing.
    held: BTreeMap<ClientId, u64>,
    /// The sum of `held`, which hostile figures cannot overflow.
    sum: u128,
    /// At most one for each client.
    demands: VecDeque<Demand>,
    asked: Option<Asked>,
    /// The figure that the I/O server has.
    confirmed: u64,
    paused_until: Instant,
}

impl Promises {
    /// It is unknown which figure the I/O server has, since either server may have restarted.
    pub fn doubt(&mut self) {
        self.confirmed = u64::MAX;
    }

    /// Sets what `client` holds.
    pub fn hold(&mut self, client: ClientId, bytes: u64) {
        self.sum -= u128::from(self.held.remove(&client).unwrap_or(0));
        self.sum += u128::from(bytes);
        self.held.extend((bytes > 0).then_some((client, bytes)));
    }

    fn total(&self) -> u64 {
        u64::try_from(self.sum).unwrap_or(u64::MAX)
    }
}

impl Engine {
    /// Takes in a client's `Promise`.
    pub(crate) fn promise_stated(&mut self, from: &Origin, held: u64, needed: u64, wanted: u64) {
        let Origin { conn, client, credential, .. } = *from;
        if credential.read_only {
            if wanted > 0 {
                self.tell(client, Notice::NotPromised { error: Error::ReadOnly });
            }
            return;
        }
        self.promises.hold(client, held);
        self.promises.demands.retain(|demand| demand.client != client);
        if wanted > 0 {
            let (needed, wanted) = (needed.min(MAX_PROMISE), wanted.min(MAX_PROMISE));
            let demand = Demand { conn, client, needed, wanted, retry_at: None };
            self.promises.demands.push_back(demand);
        }
    }

    /// Passes the next demand on to the I/O server, or else a sum that has changed.
    pub(crate) fn adjust_promises(&mut self) {
        if self.promises.asked.is_some() || self.restart.in_grace() {
            return;
        }
        let Promises { demands, confirmed, paused_until, .. } = &mut self.promises;
        let (now, confirmed, paused_until) = (self.now, *confirmed, *paused_until);
        let due = demands.iter().position(|demand| demand.retry_at.is_none_or(|at| at <= now));
        let demand = due.and_then(|index| demands.remove(index));
        let held = self.promises.total();
        if demand.is_none() && (held == confirmed || now < paused_until) {
            let retries = self.promises.demands.iter().filter_map(|demand| demand.retry_at);
            if let Some(at) = retries.chain((held != confirmed).then_some(paused_until)).min() {
                self.timers.arm(Timer::Promises, at);
            }
            return;
        }
        let (needed, wanted) = demand.map_or((0, 0), |demand| (demand.needed, demand.wanted));
        let request = data::Request::Promise { rank: self.config.rank, held, needed, wanted };
        let job = self.ask_io_server(request, Vec::new());
        self.promises.asked = Some(Asked { job, held, demand });
    }

    /// Takes in the I/O server's answer to `job`, if that was about promises.
    pub(crate) fn promise_answered(&mut self, job: u64, reply: data::Reply) {
        let Some(asked) = self.promises.asked.take_if(|asked| asked.job == job) else { return };
        let more = match reply {
            data::Reply::Promised { bytes } => {
                self.promises.confirmed = asked.held.saturating_add(bytes);
                Some(bytes).filter(|&bytes| bytes > 0).ok_or(Error::NoSpace)
            }
            reply => {
                self.promises.paused_until = self.now + PAUSE;
                let full = reply == data::Reply::Failed { error: Error::NoSpace };
                Err(if full { Error::NoSpace } else { Error::Io })
            }
        };
        let connected = |demand: &Demand| {
            self.clients.get(&demand.client).is_some_and(|it| it.conn == Some(demand.conn))
        };
        let Some(demand @ Demand { client, .. }) = asked.demand.filter(connected) else { return };
        match more {
            Ok(bytes) => {
                let held = self.promises.held.get(&client).copied().unwrap_or(0);
                self.promises.hold(client, held.saturating_add(bytes));
                self.tell(client, Notice::Promised { bytes });
            }
            Err(Error::NoSpace) if self.ask_for_returns(demand) => {
                let retry_at = Some(self.now + RETURN_TIME);
                self.promises.demands.push_back(Demand { retry_at, ..demand });
            }
            Err(error) => _ = self.tell(client, Notice::NotPromised { error }),
        }
    }

    /// Asks the other holders for what they can spare, once for each demand that a program waits
    /// for. Says whether that may help.
    fn ask_for_returns(&mut self, demand: Demand) -> bool {
        if demand.needed == 0 || demand.retry_at.is_some() {
            return false;
        }
        let mut hope = false;
        for holder in Vec::from_iter(self.promises.held.keys().copied()) {
            if holder == demand.client {
                continue;
            }
            hope |= self.tell(holder, Notice::SpaceShort).is_some();
            // It may have crashed. If not, it states its figure again when it is back.
            if self.lease_end(holder).is_none() {
                self.promises.hold(holder, 0);
                hope = true;
            }
        }
        hope
    }
}
