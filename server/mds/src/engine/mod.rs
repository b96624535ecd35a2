//! The engine: it takes inputs to their handlers, and gives out effects once they may leave.

mod activity;
mod admission;
mod attempt;
mod batch;
mod dispatch;
mod queue;
mod scheduler;
mod status;
mod stores;

pub use status::{Condition, SessionInfo};

use crate::context::Context;
use crate::handlers::{background, Parts};
use crate::interface::{Config, ConnId, Effect, Input, Signer};
use crate::ranks::{Export, Upstream};
use crate::session::Seq;
use crate::store::Db;
use activity::Activity;
use kinfs_proto::limits::{MAX_LEASE, MAX_WAITING, MIN_LEASE};
use kinfs_proto::{Instant, Time};
use kinfs_store::maps::{Fault, Maps};
use queue::{InputQueue, Message};
use scheduler::Scheduler;

/// A store that makes nothing stable for this part of a lease is stuck.
const STUCK: u32 = 10;

/// A metadata server on a store.
pub struct Engine {
    db: Db,
    parts: Parts,
    queue: InputQueue,
    activity: Activity,
    throttled: Vec<Seq>,
    /// When the store last made something stable, or had nothing waiting for it.
    store_moved_at: Instant,
    polled: bool,
}

impl Engine {
    /// Starts on the file system in `maps`, and waits for the store to read the sessions. The lease
    /// is brought within the protocol's limits.
    pub fn start(
        maps: Maps,
        config: Config,
        signer: Box<dyn Signer>,
        now: Instant,
    ) -> Result<Self, Fault> {
        let config = Config { lease: config.lease.clamp(MIN_LEASE, MAX_LEASE), ..config };
        let (mut db, store) = Db::open(maps)?;
        let parts = db.load(|reader| {
            Parts::load(reader, Context::load(reader, store, config, signer, now)?)
        })?;
        let (queue, activity, throttled) = Default::default();
        let mut engine =
            Self { db, parts, queue, activity, throttled, store_moved_at: now, polled: false };
        engine.scheduler().settle();
        Ok(engine)
    }

    fn scheduler(&mut self) -> Scheduler<'_> {
        let Self { db, parts, queue, activity, throttled, .. } = self;
        Scheduler { db, parts, queue, activity, throttled }
    }

    /// Sets the time of day for the inputs that follow. It must not be later than the true one.
    pub fn set_time_of_day(&mut self, time: Time) {
        self.parts.cx.time_of_day = time;
    }

    /// Takes in one input. Nothing comes of it before [`Self::poll`].
    pub fn handle(&mut self, now: Instant, input: Input) {
        self.advance(now);
        let Parts { cx, upstream, layout, exporter, promises, peers, .. } = &mut self.parts;
        match input {
            Input::Connected { conn, client, host } => cx.sessions.connect(conn, client, host),
            Input::Message { conn, id, body } if upstream.is(conn) => {
                upstream.receive(cx, layout, id, &body)
            }
            Input::Message { conn, id, body } => {
                self.scheduler().receive(conn, Message { id, body })
            }
            Input::Disconnected { conn } if upstream.is(conn) => *upstream = Upstream::default(),
            Input::Disconnected { conn } => cx.disconnect(conn),
            Input::Stored { job, reply } => background::stored(&mut self.parts, job, reply),
            Input::IoServerAway => {
                cx.miss_io_server();
                promises.doubt();
            }
            Input::Evict { client } => cx.evict(client, "the mount is evicted"),
            Input::Revoked { epoch } => peers.enter_epoch(cx, epoch),
            Input::Upstream { conn } => upstream.connected(cx, conn),
            Input::Served { ranks } => exporter.set_served(ranks),
            Input::ExportFailed { top, error } => exporter.set_failure(top, error),
            Input::Tick => {
                while let Some(timer) = self.parts.cx.timers.pop_due(self.parts.cx.now) {
                    background::ring(&mut self.parts, timer);
                }
            }
        }
        self.scheduler().settle();
    }

    /// Takes the time. Leases do not run out while replies wait for a store that is stuck, since
    /// their clients cannot renew.
    fn advance(&mut self, now: Instant) {
        let cx = &mut self.parts.cx;
        let (before, now) = (cx.now, cx.now.max(now));
        cx.now = now;
        if !cx.outbox.is_waiting() && self.queue.bytes() == 0 {
            self.store_moved_at = now;
        } else if now.since(self.store_moved_at) > cx.config.lease / STUCK {
            cx.sessions.extend_leases(before, now.since(before));
        }
    }

    /// Sets the store to work on the inputs so far, and gives the effects that may leave now, in
    /// order. After a fault the engine is of no more use.
    pub fn poll(&mut self) -> Result<Vec<Effect>, Fault> {
        self.polled = true;
        loop {
            if self.parts.cx.outbox.release(self.db.poll()?) {
                self.store_moved_at = self.parts.cx.now;
            }
            if !self.scheduler().resume() {
                return Ok(self.parts.cx.outbox.take_ready());
            }
        }
    }

    /// Whether so much waits for the store, or for a poll, that no more inputs should be handled.
    pub fn is_full(&self) -> bool {
        self.queue.bytes().max(self.parts.cx.outbox.bytes()) > MAX_WAITING
    }

    /// Whether messages from `conn` are being kept until the store has done something.
    pub fn has_backlog(&self, conn: ConnId) -> bool {
        self.queue.has_backlog(conn)
    }

    /// Keeps the cache of entries within `budget` bytes, and has what is dirty written back.
    pub fn trim_cache(&mut self, budget: usize) {
        self.db.trim(budget);
    }

    /// When [`Input::Tick`] is next wanted.
    pub fn next_deadline(&self) -> Option<Instant> {
        // The work that a restart has found is due before any input comes.
        let due = !self.polled || self.db.maps().has_work();
        due.then_some(self.parts.cx.now).or(self.parts.cx.timers.next())
    }

    /// The subtree that is ready to leave. The engine is then to be stopped, with its journal
    /// stable.
    pub fn pending_export(&self) -> Option<Export> {
        self.parts.exporter.ready()
    }
}
