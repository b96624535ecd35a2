//! The real engine, in a model of its shell that can crash at any point of its loop.

use crate::executor::{Nanos, Priority, Sim, LEASE, MICROSECOND, MILLISECOND};
use crate::iod::{host_id, Notary};
use crate::network::{latency, Connection, Lane, Packet, Route};
use crate::plant::defuse;
use crate::run::World;
use crate::Bug;
use kinfs_host::{next_frame, Signal};
use kinfs_mds::check::check;
use kinfs_mds::{Config, ConnId, Effect, Engine, Host, Input, MemoryStore, Work};
use kinfs_proto::meta::{Notice, Reply, Request};
use kinfs_proto::{data, decode, ClientId, Error, HashKey, Instant, RequestId, Time};
use std::cell::{Cell, RefCell, RefMut};
use std::collections::{BTreeMap, VecDeque};
use std::{rc::Rc, time::Duration};

/// The engine's counters that the tally takes over.
const COUNTED: [&str; 12] = [
    "revalidations",
    "replays",
    "policy_changes",
    "fragment_splits",
    "fragment_merges",
    "prefetches",
    "walks",
    "deferred",
    "forfeits",
    "cache_misses",
    "throttles",
    "peer_pages_got",
];

/// Why the server may end the connection of a client that keeps to the protocol.
const FAIR_REASONS: [&str; 4] = [
    "its lease has ended, and another host wants its locks",
    "the mount has attached on another connection",
    "the lease ended while another mount waited for the log",
    "the mount had not sent its log when the grace period ended",
];

/// One life of the server.
struct Process {
    engine: Engine,
    /// What its clock showed at the true time zero.
    offset: Nanos,
    connections: Vec<Rc<Connection>>,
    inbox: VecDeque<Input>,
}

impl Process {
    fn due(&self) -> Option<Nanos> {
        let tick = self.engine.next_deadline().map(|time| time.0.saturating_sub(self.offset));
        let packets = self.connections.iter().filter_map(|connection| connection.up.due());
        packets.chain(tick).chain(self.inbox.front().map(|_| 0)).min()
    }

    fn next_input(&mut self, sim: &Sim) -> Option<Input> {
        if let Some(input) = self.inbox.pop_front() {
            return Some(input);
        }
        let (count, now) = (self.connections.len(), sim.now());
        let first = sim.below(count.max(1));
        for index in (first..count).chain(0..first) {
            let conn = self.connections[index].id;
            match self.connections[index].up.receive(now) {
                Some(Packet::Frame(id, body)) => return Some(Input::Message { conn, id, body }),
                Some(Packet::End) => {
                    self.connections.remove(index);
                    return Some(Input::Disconnected { conn });
                }
                None => {}
            }
        }
        self.engine.next_deadline().filter(|time| time.0 <= now + self.offset).map(|_| Input::Tick)
    }

    fn stat(&self, name: &str) -> u64 {
        let stat = self.engine.stats().into_iter().find(|(known, _)| *known == name);
        stat.unwrap_or_else(|| panic!("the engine does not count {name}")).1
    }
}

pub struct Server {
    store: MemoryStore,
    /// The bytes of the engine's cache.
    budget: usize,
    config: Config,
    process: RefCell<Option<Process>>,
    lives: Cell<u64>,
    accepted: Cell<u64>,
    applied: RefCell<BTreeMap<usize, u64>>,
    /// Raised when there may be an input.
    pub signal: Signal,
    /// Raised when the store may have work.
    store_signal: Signal,
    /// Until when the process is stopped.
    pub stall: Lane,
}

impl Server {
    pub fn format(sim: &Sim, config: Config) -> Self {
        let key = HashKey { k0: sim.within(0..u64::MAX), k1: 0 };
        let store = Engine::format_in_memory(key, Time::default());
        store.pause(true);
        let budget = sim.pick(&[16 << 10, 128 << 10, 16 << 20]);
        let (process, lives, accepted, applied, signal, store_signal, stall) = Default::default();
        Self {
            store,
            budget,
            config,
            process,
            lives,
            accepted,
            applied,
            signal,
            store_signal,
            stall,
        }
    }

    fn process(&self) -> Option<RefMut<'_, Process>> {
        RefMut::filter_map(self.process.borrow_mut(), Option::as_mut).ok()
    }

    pub fn start(&self, sim: &Sim) {
        sim.trace(|| "the server starts".into());
        let offset = sim.within(1..100 * LEASE);
        let (store, now) = ((&self.store, self.budget), Instant(offset + sim.now()));
        let engine = Engine::in_memory(store, self.config, Box::new(Notary), now).unwrap();
        let (connections, inbox) = Default::default();
        self.process.replace(Some(Process { engine, offset, connections, inbox }));
        self.signal.raise();
    }

    /// Loses all that is not stable. False if the server was not running.
    pub fn crash(&self, sim: &Sim) -> bool {
        let Some(process) = self.process.take() else { return false };
        sim.trace(|| "the server crashes".into());
        COUNTED.into_iter().for_each(|name| sim.add(name, process.stat(name)));
        process.connections.iter().for_each(|connection| connection.sever(sim));
        let checked = check(&mut self.store.reopen(), None, Default::default());
        let problems = checked.expect("the store is readable").report.problems.listed;
        assert!(problems.is_empty(), "a crash has left {problems:?}");
        self.lives.set(self.lives.get() + 1);
        true
    }

    pub fn stat(&self, name: &str) -> u64 {
        self.process().expect("the server is running").stat(name)
    }

    /// The number of the last change in the log of `client` that is on stable storage.
    pub fn applied(&self, client: usize) -> u64 {
        self.applied.borrow().get(&client).copied().unwrap_or(0)
    }

    /// Puts the server's clock forward.
    pub fn skip(&self, span: Duration) {
        self.process().expect("the server is running").offset += span.as_nanos() as Nanos;
        self.signal.raise();
    }

    /// A new connection, if the server is running.
    pub fn accept(
        &self,
        client: usize,
        route: &Route,
        wake: Box<dyn Fn()>,
    ) -> Option<Rc<Connection>> {
        let mut process = self.process()?;
        let conn = ConnId(self.accepted.replace(self.accepted.get() + 1));
        let connection = Rc::new(Connection::new(conn, client, route, wake));
        let host = Host { id: host_id(client), ..Host::default() };
        process.inbox.push_back(Input::Connected {
            conn,
            client: ClientId(client as u64 + 1),
            host,
        });
        self.applied.borrow_mut().entry(client).or_default();
        process.connections.push(connection.clone());
        self.signal.raise();
        Some(connection)
    }

    /// Breaks the connections of `client`.
    pub fn sever(&self, sim: &Sim, client: usize) {
        let Some(process) = self.process() else { return };
        process.connections.iter().filter(|c| c.client == client).for_each(|c| c.sever(sim));
        self.signal.raise();
    }

    /// Handles a batch of inputs. Whether more files are under `revalidate` for it.
    fn handle(&self, world: &World) -> bool {
        let (sim, Some(mut process)) = (&world.sim, self.process()) else { return false };
        let watching = world.bug == Some(Bug::SilentPolicyChange);
        let before = watching.then(|| process.stat("files_revalidating"));
        // Alone in its batch, a policy change is blamed for no other change's notices.
        for _ in 0..if watching { 1 } else { sim.pick(&[1, 4, 64]) } {
            let Some(input) = process.next_input(sim) else { break };
            sim.trace(|| match &input {
                Input::Message { conn, id, body } => {
                    format!("{conn:?} asks {}: {:?}", id.0, decode::<Request<'_>>(body).unwrap())
                }
                input => format!("{input:?}"),
            });
            let last = input == Input::Tick;
            let now = Instant(sim.now() + process.offset);
            process.engine.handle(now, input);
            if last {
                break;
            }
        }
        before.is_some_and(|before| process.stat("files_revalidating") > before)
    }

    /// The effects, unless the server has crashed since it was in this `life`.
    fn poll(&self, life: u64) -> Option<Vec<Effect>> {
        let mut process = self.process().filter(|_| self.lives.get() == life)?;
        self.store_signal.raise();
        Some(process.engine.poll().expect("the engine finds nothing wrong with its store"))
    }

    fn carry_out(&self, world: &Rc<World>, effect: Effect, policy_changed: bool) {
        let (sim, Some(mut process)) = (&world.sim, self.process()) else { return };
        match effect {
            Effect::Send { conn, frame } => {
                let (id, body) = next_frame(&mut &frame[..]).unwrap().unwrap();
                sim.trace(|| match id {
                    RequestId::NONE => {
                        format!("{conn:?} is told {:?}", decode::<Notice>(body).unwrap())
                    }
                    id => {
                        format!("{conn:?} gets {}: {:?}", id.0, decode::<Reply<'_>>(body).unwrap())
                    }
                });
                let dropped = world.bug == Some(Bug::DroppedInvalidation) && sim.one_in(50);
                let planted = id == RequestId::NONE && (dropped || policy_changed);
                let defused = planted.then(|| defuse(body)).flatten();
                if let Some(connection) = process.connections.iter().find(|c| c.id == conn) {
                    connection.down.send(sim, id, defused.as_deref().unwrap_or(body));
                    (connection.wake_client)();
                }
            }
            Effect::Close { conn, reason } => {
                sim.trace(|| format!("{conn:?} is closed: {reason}"));
                assert!(FAIR_REASONS.contains(&reason), "the server refused a client: {reason}");
                let closed = process.connections.extract_if(.., |connection| connection.id == conn);
                closed.for_each(|connection| connection.sever(sim));
            }
            Effect::Store { job, request, payload } => {
                let life = self.lives.get();
                sim.spawn(Priority::Prompt, do_job(world.clone(), life, job, request, payload));
            }
        }
    }
}

/// The I/O server is done with one life's connection before it reads from that of the next.
async fn do_job(world: Rc<World>, life: u64, job: u64, request: data::Request, payload: Vec<u8>) {
    let (sim, server) = (&world.sim, &world.server);
    let slow = sim.faulty.get() && sim.one_in(50);
    sim.sleep(0..if slow { 2 * LEASE } else { latency(sim) }).await;
    let down = world.iod.borrow().down.clone();
    down.pass(sim).await;
    let superseded = server.lives.get() > life + 1 || server.process().is_some();
    if server.lives.get() != life && (superseded || sim.one_in(2)) {
        return;
    }
    sim.trace(|| format!("the I/O server does {request:?}"));
    sim.add("puts", matches!(request, data::Request::Put { .. }).into());
    let (lives, failing) = (world.iod.borrow().lives, world.iod.borrow().bad_disk.is_blocked(sim));
    // What fails may have been done all the same.
    let done = !failing || sim.one_in(2);
    let reply = done.then(|| world.iod.borrow_mut().obey(request, payload.clone()));
    let reply = reply.filter(|_| !failing).unwrap_or(data::Reply::Failed { error: Error::Io });
    sim.add("failed jobs", failing.into());
    let slow = sim.faulty.get() && sim.one_in(20);
    sim.sleep(0..if slow { LEASE / 2 } else { latency(sim) }).await;
    if world.iod.borrow().lives != lives && server.lives.get() == life {
        sim.count("repeated jobs");
        return Box::pin(do_job(world.clone(), life, job, request, payload)).await;
    }
    if let Some(mut process) = server.process().filter(|_| server.lives.get() == life) {
        process.inbox.push_back(Input::Stored { job, reply });
        server.signal.raise();
    }
}

/// The store's threads. Each kind of work goes at its own pace, and now and then very slowly.
async fn work_in_store(world: Rc<World>) {
    let (sim, server) = (&world.sim, &world.server);
    loop {
        sim.wait(&server.store_signal, || server.store.is_busy().then_some(0)).await;
        let slow = sim.faulty.get() && sim.one_in(200);
        sim.sleep(0..if slow { LEASE / 10 } else { sim.pick(&[1, 100 * MICROSECOND]) }).await;
        server.stall.pass(sim).await;
        for work in Work::ALL {
            (0..sim.pick(&[0, 1, 4, 64])).all(|_| server.store.step(work));
        }
        for (&client, applied) in server.applied.borrow_mut().iter_mut() {
            *applied = Engine::stable_log(&server.store, ClientId(client as u64 + 1)).max(*applied);
        }
        server.process().into_iter().for_each(|mut process| process.inbox.push_back(Input::Tick));
        server.signal.raise();
        world.crash_point();
    }
}

/// The shell's loop, through all the server's lives.
pub async fn serve(world: Rc<World>) {
    let (sim, server) = (&world.sim, &world.server);
    sim.spawn(Priority::Prompt, work_in_store(world.clone()));
    loop {
        sim.wait(&server.signal, || server.process()?.due()).await;
        let life = server.lives.get();
        let policy_changed = server.handle(&world);
        world.crash_point();
        if sim.one_in(4) {
            sim.sleep(0..sim.pick(&[100 * MICROSECOND, 2 * MILLISECOND])).await;
        }
        if server.stall.pass(sim).await {
            sim.count("stalls");
        }
        for effect in server.poll(life).into_iter().flatten() {
            world.crash_point();
            server.carry_out(&world, effect, policy_changed);
        }
    }
}
