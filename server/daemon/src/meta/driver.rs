//! The loop around the engine: take all that waits, handle it, and carry out the effects that
//! may leave. It never waits for the store.

use super::{damage::DamageLog, host_budget::Charge, jobs::Job, outbox::Outbox};
use crate::limits::MAX_QUEUED;
use crate::{clock, config::Encrypt, membership::LeaderLease, rate::rate_limited};
use kinfs_mds::{ConnId, Damage, Effect, Engine, Fault, Host, Input};
use kinfs_proto::{decode, meta::Request, to_vec};
use kinfs_proto::{ClientId, HashKey, Ino, Instant, Rank, RequestId};
use std::collections::{HashMap, VecDeque};
use std::{pin::pin, sync::Arc, sync::LazyLock, time::Duration};
use tokio::sync::{mpsc, oneshot, Notify};

/// What the engine's thread is told.
pub enum Event {
    Opened {
        conn: ConnId,
        client: ClientId,
        /// The client's host. None if this server is itself the client, of the root's rank.
        host: Option<Host>,
        outbox: Arc<Outbox>,
    },
    Message {
        conn: ConnId,
        id: RequestId,
        body: Vec<u8>,
        charge: Charge,
    },
    Input(Input),
    /// The I/O server has found this file damaged.
    Damaged(Ino),
    /// The cache of entries may have this many bytes.
    Trim(usize),
    WithEngine(Box<dyn FnOnce(&mut Engine) + Send>),
    /// Another rank has a subtree for this one.
    Offered,
    /// The metadata server is to end. The sender is dropped when it has nothing under way.
    Halt(oneshot::Sender<()>),
}

/// An engine whose connections have been closed.
pub struct Stopped {
    pub engine: Engine,
    pub cause: Cause,
    /// How many of its jobs the I/O server has yet to answer.
    pub unanswered: usize,
}

pub enum Cause {
    Fault(Fault),
    /// A subtree is to come or go.
    Transfer,
    Halt(oneshot::Sender<()>),
}

struct OpenConnection {
    name: String,
    outbox: Arc<Outbox>,
}

pub struct Driver {
    engine: Engine,
    /// The connections whose messages still count.
    connections: HashMap<u64, OpenConnection>,
    /// The charges of the messages that the engine is keeping until its store has done something.
    charges: HashMap<ConnId, Vec<Charge>>,
    jobs: mpsc::UnboundedSender<Job>,
    /// How many of the jobs the I/O server has yet to answer.
    unanswered: usize,
    damage: DamageLog,
    lease: LeaderLease,
    /// The least that a mount must encrypt.
    encrypt: Encrypt,
    stop: Option<Cause>,
}

impl Driver {
    pub fn new(
        engine: Engine,
        jobs: mpsc::UnboundedSender<Job>,
        lease: LeaderLease,
        encrypt: Encrypt,
    ) -> Self {
        let (connections, charges, damage) = Default::default();
        Self {
            engine,
            connections,
            charges,
            jobs,
            unanswered: 0,
            damage,
            lease,
            encrypt,
            stop: None,
        }
    }

    /// Runs until the store fails or the engine is halted. Nothing that depends on a failed write is
    /// ever sent.
    pub async fn run(
        mut self,
        inbox: &mut mpsc::Receiver<Event>,
        progress: &Notify,
    ) -> Option<Stopped> {
        let mut events = Vec::new();
        let mut rest = VecDeque::new();
        let mut timer = pin!(tokio::time::sleep(Duration::ZERO));
        // Moving a timer can cost a system call, so it is only ever moved closer.
        let mut armed: Option<Instant> = None;
        loop {
            let now = clock::now();
            self.engine.set_time_of_day(clock::wall());
            rest.extend(events.drain(..));
            while let Some(event) = rest.pop_front_if(|_| !self.engine.is_full()) {
                self.take(now, event);
            }
            self.engine.handle(now, Input::Tick);
            let polled = self.engine.poll();
            for damage in self.engine.take_damage() {
                self.damage.log(&self.engine, &damage, now);
            }
            let cause = match polled {
                Ok(effects) => {
                    // The leader lease is checked only now, since a reply renews a lease from when
                    // its request was sent.
                    if !effects.is_empty() {
                        self.lease.valid().await;
                    }
                    for effect in effects {
                        self.carry_out(effect);
                    }
                    self.stop.take().or(self.engine.pending_export().map(|_| Cause::Transfer))
                }
                Err(fault) => Some(Cause::Fault(fault)),
            };
            if let Some(cause) = cause {
                for event in rest {
                    self.take(now, event);
                }
                let halt = self.stop.take().filter(|it| matches!(it, Cause::Halt(_)));
                let cause = halt.unwrap_or(cause);
                self.connections.values().for_each(|connection| connection.outbox.close());
                return Some(Stopped { engine: self.engine, cause, unanswered: self.unanswered });
            }
            self.charges.retain(|&conn, _| self.engine.has_backlog(conn));
            if !rest.is_empty() && !self.engine.is_full() {
                // Their replies were too many for one round. Let those be sent.
                tokio::task::yield_now().await;
                continue;
            }

            if let Some(deadline) = self.engine.next_deadline() {
                if armed.is_none_or(|armed| deadline < armed) {
                    timer
                        .as_mut()
                        .reset(tokio::time::Instant::now() + deadline.since(clock::now()));
                    armed = Some(deadline);
                }
            }
            tokio::select! {
                biased;
                count = inbox.recv_many(&mut events, MAX_QUEUED), if !self.engine.is_full() => if count == 0 {
                    return None;
                },
                () = progress.notified() => {}
                () = &mut timer, if armed.is_some() => armed = None,
            }
        }
    }

    fn take(&mut self, now: Instant, event: Event) {
        match event {
            Event::Opened { conn, host: None, outbox, .. } => {
                self.connections
                    .insert(conn.0, OpenConnection { name: Rank::ROOT.to_string(), outbox });
                self.engine.handle(now, Input::Upstream { conn });
            }
            Event::Opened { conn, client, host: Some(host), outbox } => {
                let mount = format!("{:016x}", client.0);
                rate_limited!(info, host = host.name, mount, "a mount has connected");
                self.connections.insert(conn.0, OpenConnection { name: host.name.clone(), outbox });
                self.engine.handle(now, Input::Connected { conn, client, host });
            }
            Event::Message { conn, .. } if !self.connections.contains_key(&conn.0) => {}
            // With no offer, the mount is told of no peer and named to none.
            Event::Message { conn, ref body, .. }
                if self.encrypt == Encrypt::All && offers_clear_pages(body) =>
            {
                let host = self.connections.get(&conn.0).map(|connection| &connection.name);
                rate_limited!(
                    warn,
                    host,
                    "a mount has encrypt=metadata, and gets no peers; mount it again without that, \
                     and set encrypt = \"all\" on every I/O server"
                );
            }
            Event::Message { conn, id, body, charge } => {
                self.engine.handle(now, Input::Message { conn, id, body });
                if self.engine.has_backlog(conn) {
                    self.charges.entry(conn).or_default().push(charge);
                }
            }
            Event::Input(Input::Disconnected { conn }) => {
                self.connections.remove(&conn.0);
                self.engine.handle(now, Input::Disconnected { conn });
            }
            Event::Input(input) => {
                self.unanswered -= usize::from(matches!(input, Input::Stored { .. }));
                self.engine.handle(now, input)
            }
            Event::Damaged(ino) => self.damage.log(&self.engine, &Damage::of_contents(ino), now),
            Event::Trim(budget) => self.engine.trim_cache(budget),
            Event::WithEngine(work) => work(&mut self.engine),
            Event::Offered => _ = self.stop.get_or_insert(Cause::Transfer),
            Event::Halt(asker) => self.stop = Some(Cause::Halt(asker)),
        }
    }

    fn carry_out(&mut self, effect: Effect) {
        match effect {
            Effect::Send { conn, frame } => {
                let Some(connection) = self.connections.get(&conn.0) else { return };
                if connection.outbox.push(frame).is_err() {
                    rate_limited!(
                        warn,
                        host = connection.name,
                        reason = "it does not read its replies",
                        "closing a connection"
                    );
                    self.connections.remove(&conn.0);
                }
            }
            Effect::Close { conn, reason } => {
                let Some(connection) = self.connections.remove(&conn.0) else { return };
                rate_limited!(info, host = connection.name, reason, "closing a connection");
                connection.outbox.close();
            }
            // Sending fails only while the process is ending, and the engine asks again after a
            // restart.
            Effect::Store { job, request, payload } => {
                self.unanswered += 1;
                self.jobs.send(Job { job, request, payload }).unwrap_or(())
            }
        }
    }
}

/// Whether `body` is a mount's offer to exchange pages with its peers unencrypted.
fn offers_clear_pages(body: &[u8]) -> bool {
    // The engine decodes every message, so only one that starts with the tag of an offer is decoded here.
    static TAG: LazyLock<u8> = LazyLock::new(|| {
        to_vec(&Request::Offer { key: HashKey { k0: 0, k1: 0 }, port: 0, clear: true })[0]
    });
    body.first() == Some(&TAG) && matches!(decode(body), Ok(Request::Offer { clear: true, .. }))
}
