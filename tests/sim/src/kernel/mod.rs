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
use crate::executor::{Nanos, Priority, Sim, LEASE};
use crate::iod::Iod;
use crate::network::{latency, Route};
use crate::run::World;
use crate::Bug;
use kinfs_host::{Host, Mount, Signal};
use kinfs_proto::{Ino, Instant};
use std::cell::{Cell, OnceCell, RefCell};
use std::collections::BTreeMap;
use std::future::{poll_fn, Future};
use std::{pin::pin, rc::Rc, task::Poll};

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
    pub route: Route,
    /// The system calls under way whose effect the history could not tell if they never returned.
    pub busy: Cell<usize>,
    /// The client that took its place when it lost power.
    successor: OnceCell<Rc<Kernel>>,
    died: Signal,
    logbook: RefCell<logbook::Logbook>,
    clock: Clock,
    files: RefCell<BTreeMap<Ino, Rc<File>>>,
}

impl Kernel {
    /// Starts a client, which connects by itself.
    pub fn boot(world: &Rc<World>) -> Rc<Self> {
        let (sim, index) = (&world.sim, world.kernels.borrow().len());
        let (offset, per_mille) = (sim.within(1..100 * LEASE), sim.within(970..1031));
        let clock = Clock { world: world.clone(), offset, per_mille };
        // With few seals, facts disturb each other. With many, no accident hides a missing spoil.
        let seals = sim.pick(&[2, 256, 256]);
        let mount = Rc::new(Mount::new(clock.clone(), seals, world.scenario.features));
        let (world, (route, busy, successor, died, logbook, files)) =
            (world.clone(), Default::default());
        let kernel = Rc::new(Self {
            index,
            world,
            mount,
            route,
            busy,
            successor,
            died,
            logbook,
            clock,
            files,
        });
        kernel.world.kernels.borrow_mut().push(Rc::downgrade(&kernel));
        kernel.offer();
        kernel.spawn(Priority::Prompt, kernel.clone().stay_connected());
        kernel.spawn(Priority::Worker, kernel.clone().do_surrenders());
        kernel.spawn(Priority::Worker, kernel.clone().do_unmaps());
        kernel.spawn(Priority::Worker, kernel.clone().do_chores());
        kernel
    }

    /// Runs `thread` for as long as there is power.
    fn spawn(self: &Rc<Self>, priority: Priority, thread: impl Future<Output = ()> + 'static) {
        let (kernel, mut thread) = (self.clone(), Box::pin(thread));
        let powered = poll_fn(move |context| match kernel.is_dead() {
            true => Poll::Ready(()),
            false => thread.as_mut().poll(context),
        });
        self.sim().spawn(priority, powered);
    }

    /// Lets the power fail during `call`, and then gives nothing. Whatever it changes must be in a
    /// draft, which is accounted for when the client is buried.
    pub async fn mortal<T>(&self, call: impl Future<Output = T>) -> Option<T> {
        let mut call = pin!(call);
        self.busy.update(|calls| calls - 1);
        let result = poll_fn(|context| {
            if self.is_dead() {
                self.sim().count("calls cut short");
                return Poll::Ready(None);
            }
            self.died.subscribe(context.waker());
            call.as_mut().poll(context).map(Some)
        });
        let result = result.await;
        self.busy.update(|calls| calls + 1);
        result
    }

    /// Stops this client and boots another, unless it is busy.
    pub fn cut_power(&self) {
        if self.busy.get() == 0 {
            self.sim().count("power cuts");
            self.successor.get_or_init(|| Self::boot(&self.world));
            self.world.server.sever(self.sim(), self.index);
            self.died.raise();
        }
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

    /// Has the I/O server do `work`, and again if it is killed before it has answered.
    async fn ask_iod<T>(&self, mut work: impl FnMut(&mut Iod) -> T) -> T {
        let (iod, down) = (&self.world.iod, self.world.iod.borrow().down.clone());
        loop {
            self.travel().await;
            if down.pass(self.sim()).await {
                self.route.helper.pass(self.sim()).await;
                continue;
            }
            let lives = iod.borrow().lives;
            let result = work(&mut iod.borrow_mut());
            self.travel().await;
            if iod.borrow().lives == lives {
                return result;
            }
            self.sim().count("repeated transfers");
        }
    }

    /// The way of one message to the I/O server or a peer, or from it.
    async fn travel(&self) {
        let (sim, lane) = (self.sim(), &self.route.data);
        let arrival = sim.now() + latency(sim);
        sim.wait(&Default::default(), || Some(arrival.max(lane.opens()))).await;
    }
}
