//! A model of the kernel module, on top of the mount that it shares with the benchmarks.

mod connection;
mod file;
mod inline;
mod logbook;
mod peers;
mod read;
mod upkeep;
mod write;

pub use file::{File, Using};
pub use logbook::Stake;
pub use write::Position;

use crate::check::Span;
use crate::executor::{Gate, Nanos, Power, Priority, Sim, LEASE};
use crate::network::{latency, Frame, Outage, Packet, Route, Socket};
use crate::plant::Bug;
use crate::world::World;
use kinfs_host::{Host, Mount};
use kinfs_proto::{data, decode, to_vec, Ino, Instant, PerRank, RequestId};
use std::cell::{Cell, OnceCell, RefCell};
use std::collections::BTreeMap;
use std::future::Future;
use std::rc::{Rc, Weak};

/// All clients that there have been, by index.
pub type Kernels = Rc<RefCell<Vec<Weak<Kernel>>>>;

/// A client's paths to the servers.
#[derive(Default)]
pub struct Network {
    pub meta: PerRank<Route>,
    /// The path to the I/O server and to peers.
    pub data: Route,
    /// The helper, without which no connection is made.
    pub helper: Outage,
}

/// A host's clock, which started at another time than the server's and runs at another rate.
#[derive(Clone)]
struct Clock {
    world: Rc<World>,
    offset: Nanos,
    per_mille: u64,
}

impl Clock {
    /// When this clock will show `time`.
    fn reaches(&self, time: Instant) -> Nanos {
        (time.0.saturating_sub(self.offset) * 1000).div_ceil(self.per_mille)
    }
}

impl Host for Clock {
    fn now(&self) -> Instant {
        Instant(self.offset + self.world.sim.now() * self.per_mille / 1000)
    }

    fn lease_start(&self, sent: Instant) -> Instant {
        match self.world.bug {
            Some(Bug::LeaseFromReply) => self.now(),
            _ => sent,
        }
    }
}

/// One client.
pub struct Kernel {
    pub index: usize,
    pub world: Rc<World>,
    pub mount: Rc<Mount>,
    pub network: Network,
    /// The system calls under way whose effect the history could not tell if they never returned.
    pub busy: Cell<usize>,
    /// The client that took its place when it lost power.
    successor: OnceCell<Rc<Kernel>>,
    power: Power,
    all: Kernels,
    sockets: PerRank<RefCell<Option<Socket>>>,
    /// How often an `Attach` has found changes in a log.
    recoveries: Cell<u64>,
    using_iod: Gate,
    logbook: RefCell<logbook::Logbook>,
    clock: Clock,
    files: RefCell<BTreeMap<Ino, Rc<File>>>,
}

impl Kernel {
    /// Starts a client, which connects by itself.
    pub fn boot(world: &Rc<World>, all: &Kernels) -> Rc<Self> {
        let (sim, index) = (&world.sim, all.borrow().len());
        let (offset, per_mille) = (sim.within(1..100 * LEASE), sim.within(970..1031));
        let clock = Clock { world: world.clone(), offset, per_mille };
        // With few counters, facts disturb each other. With many, no accident hides a missing
        // invalidation. From two to many, the table grows while tokens are in use.
        let (first, most) = sim.pick(&[(2, 2), (2, 256), (256, 256), (256, 256)]);
        let mount = Rc::new(Mount::new(clock.clone(), first..=most, world.scenario.features));
        let kernel = Rc::new(Self {
            index,
            world: world.clone(),
            mount,
            network: Network::default(),
            busy: Cell::new(0),
            successor: OnceCell::new(),
            power: Power::default(),
            all: all.clone(),
            sockets: PerRank::default(),
            recoveries: Cell::new(0),
            using_iod: Gate::default(),
            logbook: RefCell::default(),
            clock,
            files: RefCell::default(),
        });
        all.borrow_mut().push(Rc::downgrade(&kernel));
        kernel.offer();
        for &rank in &world.scenario.ranks {
            kernel.spawn(Priority::Prompt, kernel.clone().stay_connected(rank));
        }
        kernel.spawn(Priority::Worker, kernel.clone().do_surrenders());
        kernel.spawn(Priority::Worker, kernel.clone().do_unmaps());
        kernel.spawn(Priority::Worker, kernel.clone().do_chores());
        kernel
    }

    /// Runs `thread` for as long as there is power.
    fn spawn(self: &Rc<Self>, priority: Priority, thread: impl Future<Output = ()> + 'static) {
        self.power.spawn(self.sim(), priority, thread);
    }

    /// Lets the power fail during `call`, and then gives nothing. Whatever it changes must be in a
    /// draft, which is accounted for when the client is buried.
    pub async fn mortal<T>(&self, call: impl Future<Output = T>) -> Option<T> {
        self.busy.update(|calls| calls - 1);
        let result = self.power.run(call).await;
        self.sim().add("calls cut short", result.is_none().into());
        self.busy.update(|calls| calls + 1);
        result
    }

    /// Stops this client and boots another, unless it is busy.
    pub fn cut_power(&self) {
        if self.busy.get() == 0 {
            self.sim().count("power cuts");
            self.successor.get_or_init(|| Self::boot(&self.world, &self.all));
            self.sever(|| true);
            self.power.cut();
        }
    }

    /// Breaks most of the client's connections.
    pub fn reset_connections(&self) {
        self.sever(|| !self.sim().one_in(4));
    }

    fn sever(&self, chosen: impl Fn() -> bool) {
        for &rank in &self.world.scenario.ranks {
            if let Some(socket) = self.sockets[rank].borrow().as_ref().filter(|_| chosen()) {
                socket.sever(self.sim());
            }
        }
    }

    /// Waits until the client sends a log again or hears of its loss. False if it dies first.
    pub async fn next_recovery(&self) -> bool {
        let seen = self.recoveries.get();
        self.power.run(self.mount.changed.until(|| self.recoveries.get() != seen)).await.is_some()
    }

    pub fn is_dead(&self) -> bool {
        self.successor.get().is_some()
    }

    /// This client, or else the one that is now in its place.
    pub fn live(self: &Rc<Self>) -> Rc<Self> {
        self.successor.get().map_or_else(|| self.clone(), Self::live)
    }

    pub fn sim(&self) -> &Sim {
        &self.world.sim
    }

    /// `op` as an operation of this client that began at `start` and ends now.
    pub fn span<Op: std::fmt::Debug>(&self, start: u64, op: Op) -> Span<Op> {
        self.sim().trace(|| format!("client {} since #{start}: {op:?}", self.index));
        Span { client: self.index, start, end: self.sim().moment(), logged: None, op }
    }

    /// Has the I/O server answer all `requests` in order on one connection, up to one that fails.
    async fn ask_iod(&self, requests: &[(data::Request, &[u8])]) -> Option<Vec<u8>> {
        let (sim, iod, route) = (self.sim(), self.world.servers.iod(), &self.network.data);
        let (_alone, signal) = (self.using_iod.enter().await, Rc::default());
        'connecting: loop {
            if iod.down().wait(sim).await {
                self.network.helper.wait(sim).await;
            }
            let Some(socket) = iod.accept(self.index, 0, route, &signal) else { continue };
            let mut last = Vec::new();
            for (request, payload) in requests {
                let (id, body) = (RequestId::new(1, 0), to_vec(request));
                socket.send(sim, Frame { id, body, payload: payload.to_vec() });
                sim.wait(&signal, || socket.due()).await;
                let Some(Packet::Frame(reply)) = socket.receive(sim) else {
                    sim.count("repeated transfers");
                    continue 'connecting;
                };
                if let Ok(data::Reply::Failed { .. }) = decode(&reply.body) {
                    return None;
                }
                last = reply.payload;
            }
            return Some(last);
        }
    }

    /// The way of one message to a peer, or from it.
    async fn travel(&self) {
        let (sim, route) = (self.sim(), &self.network.data);
        let arrival = sim.now() + latency(sim);
        sim.wait(&Default::default(), || Some(arrival.max(route.opens()))).await;
    }
}
