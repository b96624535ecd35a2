//! The real engine of one rank, in a model of the daemon that can crash at any point of its loop.

use super::iod::{host_id, Iod, PlainSigner};
use super::process::Process;
use super::store::Store;
use super::transfer::{Mover, Transfers};
use crate::executor::{Nanos, Power, Priority, Sim, LEASE, MICROSECOND, MILLISECOND};
use crate::network::{latency, Outage, Route, Socket};
use crate::plant::Bug;
use kinfs_host::Signal;
use kinfs_mds::{Config, Effect, Engine, Export, Host, Input, Maps, TransferStore};
use kinfs_proto::{data, ClientId, Error, Instant, Rank, Ranks};
use kinfs_store::maps::BlockingAdapter;
use std::cell::{Cell, RefCell, RefMut};
use std::future::pending;
use std::{rc::Rc, time::Duration};

/// The id of the mount of the client with this index.
pub fn client_id(client: usize) -> ClientId {
    ClientId(client as u64 + 1)
}

/// What dies in a crash.
#[derive(Clone, Copy, PartialEq)]
pub enum Crash {
    Alone,
    /// The I/O server dies too, as when both are one process.
    WithIod,
}

/// What all ranks have in common.
pub struct Shared {
    pub sim: Rc<Sim>,
    pub iod: Rc<Iod>,
    pub transfers: Transfers,
    pub ranks: Ranks,
    pub bug: Option<Bug>,
    /// Whether servers crash during transfers even when no crash has been asked for.
    pub crash_in_transfers: bool,
}

/// The daemon's process, from its start to its crash.
#[derive(Default)]
struct Life {
    power: Power,
    /// The engine's jobs that the I/O server has not answered.
    jobs: Cell<usize>,
}

pub struct Mds {
    shared: Rc<Shared>,
    config: Config,
    store: Store,
    /// The root's rank, unless this is that.
    root: Option<Rc<Mds>>,
    life: RefCell<Rc<Life>>,
    /// None while the server is down, or is moving a subtree.
    process: RefCell<Option<Process>>,
    crash_wanted: Cell<Option<Crash>>,
    /// Raised when there may be an input.
    signal: Rc<Signal>,
    stall: Outage,
    upstream: Route,
}

impl Mds {
    pub fn format(shared: &Rc<Shared>, config: Config, root: Option<Rc<Self>>) -> Self {
        let signal = Rc::default();
        shared.transfers.watch(&signal);
        Self {
            shared: shared.clone(),
            config,
            store: Store::format(&shared.sim),
            root,
            life: RefCell::default(),
            process: RefCell::default(),
            crash_wanted: Cell::new(None),
            signal,
            stall: Outage::default(),
            upstream: Route::default(),
        }
    }

    pub fn rank(&self) -> Rank {
        self.config.rank
    }

    /// The time until which the process is stopped.
    pub fn stall(&self) -> &Outage {
        &self.stall
    }

    /// The path from this rank to the root's.
    pub fn upstream(&self) -> &Route {
        &self.upstream
    }

    fn sim(&self) -> &Sim {
        &self.shared.sim
    }

    fn process(&self) -> Option<RefMut<'_, Process>> {
        RefMut::filter_map(self.process.borrow_mut(), Option::as_mut).ok()
    }

    fn running(&self) -> RefMut<'_, Process> {
        self.process().expect("the server is running")
    }

    pub fn is_running(&self) -> bool {
        self.process().is_some()
    }

    pub fn stat(&self, name: &str) -> u64 {
        self.running().stat(name)
    }

    /// The number of the last change in the log of `client` that has reached stable storage.
    pub fn applied(&self, client: usize) -> u64 {
        self.store.applied(client_id(client))
    }

    pub fn advance_clock(&self, span: Duration) {
        self.running().advance_clock(span.as_nanos() as Nanos);
        self.signal.raise();
    }

    /// Makes a connection for a mount, if the server is running.
    pub fn accept(&self, client: usize, route: &Route, wake: &Rc<Signal>) -> Option<Socket> {
        self.store.watch_log(client_id(client));
        self.accept_as(
            client_id(client),
            Host { id: host_id(client), ..Host::default() },
            route,
            wake,
        )
    }

    fn accept_as(
        &self,
        client: ClientId,
        host: Host,
        route: &Route,
        wake: &Rc<Signal>,
    ) -> Option<Socket> {
        let mut process = self.process()?;
        let sockets = route.connect(wake, &self.signal);
        process.add(sockets.server, |conn| Input::Connected { conn, client, host });
        self.signal.raise();
        Some(sockets.client)
    }

    fn queue(&self, input: Input) {
        if let Some(mut process) = self.process() {
            process.queue(input);
            self.signal.raise();
        }
    }

    pub fn start(self: &Rc<Self>) {
        self.sim().trace(|| format!("{} starts", self.rank()));
        let life = Rc::new(Life::default());
        self.life.replace(life.clone());
        life.power.spawn(self.sim(), Priority::Prompt, self.clone().run(life.clone()));
        life.power.spawn(self.sim(), Priority::Prompt, self.clone().run_store());
    }

    /// Ends the process, and loses all that is not stable.
    pub fn kill(&self) {
        self.sim().trace(|| format!("{} crashes", self.rank()));
        self.life.borrow().power.cut();
        drop(self.process.take().map(Process::end));
        self.store.crash(self.rank());
    }

    /// Has the server crash at one of its next crash points.
    pub fn want_crash(&self, crash: Crash) {
        self.crash_wanted.set(Some(crash));
    }

    /// Never returns if the server crashes here, which it may if that has been asked for.
    async fn crash_point(self: &Rc<Self>) {
        if self.crash_wanted.get().is_some() && self.sim().is_faulty() && self.sim().one_in(8) {
            self.crash("crashes").await;
        }
    }

    async fn crash(self: &Rc<Self>, counted_as: &'static str) {
        let (sim, mds) = (self.sim(), self.clone());
        sim.count(counted_as);
        self.kill();
        let back = sim.now() + sim.within(0..sim.pick(&[MILLISECOND, LEASE / 10, LEASE]));
        if self.crash_wanted.take() == Some(Crash::WithIod) {
            self.shared.iod.kill(back);
        }
        sim.spawn(Priority::Prompt, async move {
            mds.sim().sleep_until(back).await;
            mds.start();
        });
        pending().await
    }

    /// Runs one engine after another, with the transfers between them.
    async fn run(self: Rc<Self>, life: Rc<Life>) {
        let (sim, clock_offset) = (&self.shared.sim, self.sim().within(1..100 * LEASE));
        let (blocking, _wake) = BlockingAdapter::new();
        let (mut maps, mut export) = (self.store.open(), None);
        loop {
            let refusal;
            (maps, refusal) = self.transfer(maps, &blocking, export).await;
            let now = Instant(clock_offset + sim.now());
            let engine = Engine::start(maps, self.config, Box::new(PlainSigner), now).unwrap();
            let mut process = Process::new(sim, self.rank(), self.shared.bug, engine, clock_offset);
            process.queue(Input::Served { ranks: self.shared.ranks });
            if let Some(refusal) = refusal {
                process.queue(refusal);
            }
            self.process.replace(Some(process));
            self.serve(&life).await;

            let engine = self.process.take().expect("the server is running").end();
            self.signal.until(|| life.jobs.get() == 0).await;
            export = engine.pending_export();
            maps = self.store.blocking(|| engine.stop(&blocking)).expect("the store works");
        }
    }

    /// Does this rank's part in any transfer, and sends `export`. If that subtree stays, also gives
    /// the input that says why.
    async fn transfer(
        self: &Rc<Self>,
        maps: Maps,
        blocking: &BlockingAdapter,
        export: Option<Export>,
    ) -> (Maps, Option<Input>) {
        let (sim, rank) = (self.sim(), self.rank());
        let crash_point = |counted_as| async move {
            if self.shared.crash_in_transfers && sim.is_faulty() && sim.one_in(10) {
                self.crash(counted_as).await;
            }
        };
        let (transfers, signal) = (&self.shared.transfers, &*self.signal);
        let mover = Mover { sim, rank, transfers, signal, store: &self.store, crash_point };
        let mut store = TransferStore::new(maps, blocking, rank).expect("the store works");
        mover.settle(&mut store).await;
        let mut refusal = None;
        if let Some(export @ Export { top, .. }) = export {
            let error = mover.send(&mut store, export).await.err();
            refusal = error.map(|error| Input::ExportFailed { top, error });
        }
        (store.into_maps(), refusal)
    }

    /// Drives the engine until a subtree is to come or go.
    async fn serve(self: &Rc<Self>, life: &Rc<Life>) {
        let (sim, mut next_dial) = (self.sim(), 0);
        let has_offer = || self.shared.transfers.has_offer_for(self.rank());
        while !has_offer() && self.running().engine().pending_export().is_none() {
            let dial_due = || {
                let needed = self.root.is_some() && !self.running().has_upstream();
                needed.then(|| self.upstream.opens().max(next_dial))
            };
            let due = || [dial_due(), has_offer().then_some(0), self.running().due()];
            sim.wait(&self.signal, || due().into_iter().flatten().min()).await;
            if dial_due().is_some_and(|due| due <= sim.now()) {
                self.dial_root();
                next_dial = sim.now() + LEASE / 5;
            }
            self.running().handle_inputs();
            self.crash_point().await;
            if sim.one_in(4) {
                sim.sleep(0..sim.pick(&[100 * MICROSECOND, 2 * MILLISECOND])).await;
            }
            if self.stall.wait(sim).await {
                sim.count("stalls");
            }
            let effects = self.running().engine().poll();
            self.store.has_work.raise();
            for effect in effects.expect("the engine finds nothing wrong with its store") {
                self.crash_point().await;
                self.carry_out(effect, life);
            }
        }
    }

    fn dial_root(&self) {
        let (client, name) = (ClientId::of_rank(self.rank()), self.rank().to_string());
        let host = Host { name, read_only: true, ..Host::default() };
        let root = self.root.as_ref().expect("the root's rank dials nobody");
        if let Some(socket) = root.accept_as(client, host, &self.upstream, &self.signal) {
            self.running().add(socket, |conn| Input::Upstream { conn });
        }
    }

    fn carry_out(self: &Rc<Self>, effect: Effect, life: &Rc<Life>) {
        match effect {
            Effect::Send { conn, frame } => self.running().send(conn, &frame),
            Effect::Close { conn, reason } => self.running().close(conn, reason),
            Effect::Store { job, request, payload } => {
                life.jobs.update(|jobs| jobs + 1);
                let (mds, life) = (self.clone(), life.clone());
                self.sim().spawn(Priority::Prompt, async move {
                    let Some(reply) = mds.ask_iod(&life, request, &payload).await else { return };
                    life.jobs.update(|jobs| jobs - 1);
                    mds.queue(Input::Stored { job, reply });
                    mds.signal.raise();
                });
            }
        }
    }

    /// Sends a job until it is answered, or until `life` has ended.
    async fn ask_iod(
        &self,
        life: &Rc<Life>,
        request: data::Request,
        payload: &[u8],
    ) -> Option<data::Reply> {
        let (sim, iod) = (self.sim(), &self.shared.iod);
        loop {
            let slow = sim.is_faulty() && sim.one_in(50);
            sim.sleep(0..if slow { 2 * LEASE } else { latency(sim) }).await;
            iod.down().wait(sim).await;
            // The I/O server is done with one life's connection before it reads from the next one's.
            let superseded = !Rc::ptr_eq(life, &self.life.borrow());
            if life.power.is_cut() && (superseded || sim.one_in(2)) {
                return None;
            }
            sim.trace(|| format!("the I/O server does {request:?} for {}", self.rank()));
            let (kills, failing) = (iod.kills(), iod.bad_disk().is_on(sim));
            // A job that fails may have been done all the same.
            let done = !failing || sim.one_in(2);
            let reply = done.then(|| iod.do_job(self.rank(), request, payload.into()));
            sim.add("failed jobs", failing.into());
            let slow = sim.is_faulty() && sim.one_in(20);
            sim.sleep(0..if slow { LEASE / 2 } else { latency(sim) }).await;
            if life.power.is_cut() {
                return None;
            } else if iod.kills() == kills {
                return reply
                    .filter(|_| !failing)
                    .or(Some(data::Reply::Failed { error: Error::Io }));
            }
            sim.count("repeated jobs");
        }
    }

    /// Models the store's threads.
    async fn run_store(self: Rc<Self>) {
        loop {
            self.store.await_work(self.sim()).await;
            self.stall.wait(self.sim()).await;
            self.store.work(self.sim());
            self.queue(Input::Tick);
            self.crash_point().await;
        }
    }
}
