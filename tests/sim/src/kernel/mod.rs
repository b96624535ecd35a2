//! A model of the kernel module, on top of the mount that it shares with the benchmarks.

mod connection;
mod file;
mod read;
mod upkeep;
mod write;

pub use file::File;
pub use write::Position;

use crate::check::Span;
use crate::executor::{Nanos, Priority, Sim, LEASE};
use crate::network::{latency, Route};
use crate::run::World;
use crate::Bug;
use kinfs_client::{Host, Mount};
use kinfs_proto::{Ino, Instant};
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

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
    clock: Clock,
    files: RefCell<BTreeMap<Ino, Rc<File>>>,
}

impl Kernel {
    /// Starts a client, which connects by itself.
    pub fn boot(world: &Rc<World>, index: usize) -> Rc<Self> {
        let sim = &world.sim;
        let (offset, per_mille) = (sim.within(1..100 * LEASE), sim.within(970..1031));
        let clock = Clock { world: world.clone(), offset, per_mille };
        // With few seals, facts disturb each other. With many, no accident hides a missing spoil.
        let mount = Rc::new(Mount::new(clock.clone(), sim.pick(&[2, 256, 256])));
        let (world, route, files) = (world.clone(), Route::default(), RefCell::default());
        let kernel = Rc::new(Self { index, world, mount, route, clock, files });
        sim.spawn(Priority::Prompt, kernel.clone().stay_connected());
        sim.spawn(Priority::Worker, kernel.clone().do_surrenders());
        sim.spawn(Priority::Worker, kernel.clone().do_unmaps());
        sim.spawn(Priority::Worker, kernel.clone().do_chores());
        kernel
    }

    pub fn sim(&self) -> &Sim {
        &self.world.sim
    }

    /// `op` as an operation of this client that began at `start` and ends now.
    pub fn span<Op: std::fmt::Debug>(&self, start: u64, op: Op) -> Span<Op> {
        self.sim().trace(|| format!("client {} since #{start}: {op:?}", self.index));
        Span { client: self.index, start, end: self.sim().moment(), op }
    }

    /// The way of one message to the I/O server, or from it.
    async fn travel(&self) {
        let (sim, lane) = (self.sim(), &self.route.data);
        let arrival = sim.now() + latency(sim);
        sim.wait(&Default::default(), || Some(arrival.max(lane.opens()))).await;
    }
}
