//! Space that is promised to clients for the pages that they have not stored yet, so that `write`
//! fails when the store is full, and writeback does not.
//!
//! Each client states what it holds, and the I/O server sets the sum aside. Nothing is journalled:
//! after a restart clients state their figures again, and nobody gets more until they have.

use crate::context::Context;
use crate::interface::ConnId;
use crate::schedule::Timer;
use crate::session::Origin;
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
    /// When the demand is tried again, if it has been refused once and others have been told
    /// `SpaceShort`.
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
    /// The demands that wait, at most one for each client.
    demands: VecDeque<Demand>,
    asked: Option<Asked>,
    /// The figure that the I/O server has.
    confirmed: u64,
    paused_until: Instant,
}

impl Promises {
    /// Forgets which figure the I/O server has, since either server may have restarted.
    pub fn doubt(&mut self) {
        self.confirmed = u64::MAX;
    }

    /// Sets what `client` holds.
    pub fn hold(&mut self, client: ClientId, bytes: u64) {
        self.sum -= u128::from(self.held.remove(&client).unwrap_or(0));
        self.sum += u128::from(bytes);
        self.held.extend((bytes > 0).then_some((client, bytes)));
    }

    /// Takes in a client's `Promise`.
    pub fn state(&mut self, cx: &mut Context, from: &Origin, held: u64, needed: u64, wanted: u64) {
        let Origin { conn, client, credential, .. } = *from;
        if credential.read_only {
            if wanted > 0 {
                cx.tell(client, Notice::NotPromised { error: Error::ReadOnly });
            }
            return;
        }
        self.hold(client, held);
        self.demands.retain(|demand| demand.client != client);
        if wanted > 0 {
            let (needed, wanted) = (needed.min(MAX_PROMISE), wanted.min(MAX_PROMISE));
            self.demands.push_back(Demand { conn, client, needed, wanted, retry_at: None });
        }
    }

    /// Passes the next demand on to the I/O server, or else a sum that has changed.
    pub fn adjust(&mut self, cx: &mut Context) {
        if self.asked.is_some() || cx.restart.in_grace() {
            return;
        }
        let due = self.demands.iter().position(|it| it.retry_at.is_none_or(|at| at <= cx.now));
        let demand = due.and_then(|index| self.demands.remove(index));
        let held = u64::try_from(self.sum).unwrap_or(u64::MAX);
        if demand.is_none() && (held == self.confirmed || cx.now < self.paused_until) {
            let retries = self.demands.iter().filter_map(|demand| demand.retry_at);
            if let Some(at) =
                retries.chain((held != self.confirmed).then_some(self.paused_until)).min()
            {
                cx.timers.arm(Timer::Upkeep, at);
            }
            return;
        }
        let (needed, wanted) = demand.map_or((0, 0), |demand| (demand.needed, demand.wanted));
        let request = data::Request::Promise { rank: cx.config.rank, held, needed, wanted };
        self.asked = Some(Asked { job: cx.ask_io_server(request, Vec::new()), held, demand });
    }

    /// Takes in the I/O server's answer to `job`, if that was about promises.
    pub fn answered(&mut self, cx: &mut Context, job: u64, reply: data::Reply) {
        let Some(asked) = self.asked.take_if(|asked| asked.job == job) else { return };
        let more = if let data::Reply::Promised { bytes } = reply {
            self.confirmed = asked.held.saturating_add(bytes);
            Some(bytes).filter(|&bytes| bytes > 0).ok_or(Error::NoSpace)
        } else {
            self.paused_until = cx.now + PAUSE;
            let full = reply == data::Reply::Failed { error: Error::NoSpace };
            Err(if full { Error::NoSpace } else { Error::Io })
        };
        let connected = |demand: &Demand| cx.sessions.conn_of(demand.client) == Some(demand.conn);
        let Some(demand @ Demand { client, .. }) = asked.demand.filter(connected) else { return };
        match more {
            Ok(bytes) => {
                let held = self.held.get(&client).copied().unwrap_or(0);
                self.hold(client, held.saturating_add(bytes));
                cx.tell(client, Notice::Promised { bytes });
            }
            Err(Error::NoSpace) if self.ask_for_returns(cx, demand) => {
                self.demands.push_back(Demand { retry_at: Some(cx.now + RETURN_TIME), ..demand });
            }
            Err(error) => _ = cx.tell(client, Notice::NotPromised { error }),
        }
    }

    /// Asks the other holders for what they can spare, once for each demand that a program waits
    /// for. Returns whether that may help.
    fn ask_for_returns(&mut self, cx: &mut Context, demand: Demand) -> bool {
        if demand.needed == 0 || demand.retry_at.is_some() {
            return false;
        }
        let mut hope = false;
        for holder in Vec::from_iter(self.held.keys().copied().filter(|&it| it != demand.client)) {
            hope |= cx.tell(holder, Notice::SpaceShort).is_some();
            // The holder may have crashed. If not, it states its figure again when it is back.
            if cx.lease_end(holder).is_none() {
                self.hold(holder, 0);
                hope = true;
            }
        }
        hope
    }
}
