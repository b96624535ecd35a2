//! A client's machine: the real client in a mount in user space, with power, a clock and a network.

mod audit;
mod connections;
mod counts;
mod environment;
mod recorder;

pub use recorder::{Dependent, Recorder};

use crate::executor::{Power, Priority, Sim, MILLISECOND};
use crate::world::World;
use connections::Network;
use environment::{Clock, SimEnvironment};
use kinfs_client::{ops::driver::Mount as _, CONCURRENT_RETURNS};
use kinfs_host::{Client, Mount, Options};
use kinfs_proto::Rank;
use std::cell::{Cell, OnceCell, RefCell};
use std::future::{poll_fn, Future};
use std::pin::pin;
use std::rc::{Rc, Weak};

/// All machines that there have been, by index.
pub type Machines = Rc<RefCell<Vec<Weak<Machine>>>>;

pub struct Machine {
    pub index: usize,
    pub world: Rc<World>,
    pub mount: Mount,
    pub network: Rc<Network>,
    pub recorder: Rc<Recorder>,
    all: Machines,
    clock: Clock,
    power: Power,
    killed: Rc<Cell<bool>>,
    /// The system calls under way whose effect the history could not tell if they never returned.
    busy: Cell<usize>,
    /// The machine that took this one's place when it lost power.
    successor: OnceCell<Rc<Machine>>,
}

impl Machine {
    /// Starts a machine, which mounts by itself.
    pub fn boot(world: &Rc<World>, all: &Machines) -> Rc<Self> {
        let (sim, index) = (&world.sim, all.borrow().len());
        let (clock, network) = (Clock::draw(sim), Rc::new(Network::default()));
        let recorder = Rc::new(Recorder::new(world, index));
        let killed = Rc::new(Cell::new(false));
        let environment = SimEnvironment {
            index,
            world: world.clone(),
            all: all.clone(),
            clock,
            network: network.clone(),
            recorder: recorder.clone(),
            killed: killed.clone(),
        };
        // With few counters, facts disturb each other. With many, no accident hides a missing invalidation.
        // From two to many, the table grows while tokens are in use.
        let (first_counters, most_counters) = sim.pick(&[(2, 2), (2, 256), (256, 256), (256, 256)]);
        let options = Options { first_counters, most_counters, ..world.scenario.options };
        let machine = Rc::new(Self {
            index,
            world: world.clone(),
            mount: Mount::new(environment, options),
            network,
            recorder,
            all: all.clone(),
            clock,
            power: Power::default(),
            killed,
            busy: Cell::new(0),
            successor: OnceCell::new(),
        });
        all.borrow_mut().push(Rc::downgrade(&machine));
        // Most clients read from peers and serve them. Some only read, and some do neither.
        if let Some(port) = sim.pick(&[None, Some(0), Some(1), Some(1), Some(1), Some(1)]) {
            machine
                .client()
                .update(|cache| cache.peers.offer(environment::peer_key(index), port, false));
        }
        connections::start(&machine);
        machine.start_workers();
        machine
    }

    fn start_workers(self: &Rc<Self>) {
        for _ in 0..CONCURRENT_RETURNS * self.world.scenario.ranks.len() {
            self.spawn(Priority::Worker, async |machine| machine.mount.return_grants().await);
        }
        self.spawn(Priority::Worker, async |machine| {
            machine.mount.do_work_items(|count| machine.shrink(count)).await
        });
        self.spawn(Priority::Worker, async |machine| loop {
            machine.mount.unmap_next().await;
            machine.sim().count("lapsed grants");
        });
    }

    /// Runs `task` for as long as there is power.
    pub fn spawn(self: &Rc<Self>, priority: Priority, task: impl AsyncFnOnce(&Self) + 'static) {
        let machine = self.clone();
        self.power.spawn(self.sim(), priority, async move { task(&machine).await });
    }

    /// Runs a system call, during which the power does not fail unless the call allows that.
    pub async fn system_call<T>(&self, call: impl Future<Output = T>) -> T {
        self.busy.update(|calls| calls + 1);
        let result = call.await;
        self.busy.update(|calls| calls - 1);
        result
    }

    /// Lets the power fail during this part of a system call, and then gives nothing. The recorder must
    /// know of whatever it changes.
    pub async fn allowing_power_cut<T>(&self, part: impl Future<Output = T>) -> Option<T> {
        self.busy.update(|calls| calls - 1);
        let result = self.power.run(part).await;
        self.sim().add("calls cut short", result.is_none().into());
        self.busy.update(|calls| calls + 1);
        result
    }

    /// Runs `call` in a task that is killed within a millisecond.
    pub async fn killed_soon<T>(&self, call: impl Future<Output = T>) -> T {
        let (mut call, mut delay) = (pin!(call), pin!(self.sim().sleep(0..MILLISECOND)));
        let mut killed = false;
        let result = poll_fn(|context| {
            killed = killed || delay.as_mut().poll(context).is_ready();
            self.killed.set(killed);
            let polled = call.as_mut().poll(context);
            self.killed.set(false);
            polled
        });
        result.await
    }

    /// Stops this machine and boots another, unless it is busy.
    pub fn cut_power(&self) {
        if self.busy.get() == 0 {
            self.sim().count("power cuts");
            self.successor.get_or_init(|| Self::boot(&self.world, &self.all));
            self.network.sever(self.sim(), || true);
            self.power.cut();
        }
    }

    pub fn is_dead(&self) -> bool {
        self.power.is_cut()
    }

    /// This machine, or else the one that is now in its place.
    pub fn live(self: &Rc<Self>) -> Rc<Self> {
        self.successor.get().map_or_else(|| self.clone(), Self::live)
    }

    /// Waits until the client sends a log again, or hears of its loss. False if it dies first.
    pub async fn next_recovery(&self) -> bool {
        self.power.run(self.recorder.next_recovery()).await.is_some()
    }

    /// Waits until a rank tells the client that a subtree has moved, and gives that rank.
    pub async fn next_move(&self) -> Option<Rank> {
        self.power.run(self.recorder.next_move()).await
    }

    /// Records what this machine and those in its place have lost with their power. The servers must be
    /// done with them.
    pub fn record_power_cuts(&self) {
        if let Some(successor) = self.successor.get() {
            self.recorder.lose_everything();
            successor.record_power_cuts();
        }
    }

    /// Evicts up to `count` inodes, and as many names.
    pub fn shrink(&self, count: usize) {
        let mut inodes = self.mount.inodes();
        while inodes.len() > count {
            inodes.swap_remove(self.sim().below(inodes.len()));
        }
        self.mount.shrink(&inodes, count);
    }

    pub fn client(&self) -> &Client {
        self.mount.client()
    }

    pub fn sim(&self) -> &Sim {
        &self.world.sim
    }
}
