//! What goes wrong.

use crate::executor::{Nanos, Priority, LEASE, MILLISECOND};
use crate::kernel::Kernel;
use crate::run::World;
use std::rc::Rc;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// Nothing passes between a client and the servers, in one direction or in both.
    Partition,
    /// Replies take most of a lease, and then the client is cut off.
    Congestion,
    /// A connection breaks.
    Reset,
    /// The metadata server is killed, and started again.
    Crash,
    /// The I/O server is killed and started again. Writes that it has not answered come again.
    IoCrash,
    /// Both are, as when they are one process.
    Restart,
    /// The metadata server is stopped for a while, and its connections stay open.
    Stall,
    /// The I/O server's disk fails whatever the metadata server asks for, for a while.
    BadDisk,
    /// A client has no helper for a while, and so gets no new connection. It may lose the old one.
    HelperDeath,
    /// A client loses power, and another takes its place.
    PowerCut,
}

impl Fault {
    /// With repeats for weight.
    #[rustfmt::skip]
    pub const ALL: [Self; 13] = [
        Self::Partition, Self::Partition, Self::Congestion, Self::Congestion, Self::Reset,
        Self::Crash, Self::IoCrash, Self::Restart, Self::Stall, Self::BadDisk, Self::HelperDeath,
        Self::PowerCut, Self::PowerCut,
    ];
    /// Those that must lose nothing.
    pub const GENTLE: [Self; 3] = [Self::Crash, Self::IoCrash, Self::Restart];

    async fn cause(self, kernel: Rc<Kernel>) {
        if !kernel.sim().faulty.get() || kernel.is_dead() {
            return;
        }
        let (world, sim, route) = (&kernel.world, kernel.sim(), &kernel.route);
        sim.trace(|| format!("{self:?} for client {}", kernel.index));
        match self {
            Self::Partition => {
                let until = sim.now() + sim.within(0..5 * LEASE / 2);
                let lanes = [&route.up, &route.down, &route.data].into_iter();
                lanes.filter(|_| !sim.one_in(3)).for_each(|lane| lane.block(until));
                if sim.one_in(2) {
                    sim.sleep(0..LEASE / 10).await;
                    world.server.sever(sim, kernel.index);
                }
            }
            Self::Congestion => {
                let delay = sim.within(LEASE / 4..3 * LEASE / 4);
                route.down.block(sim.now() + delay);
                sim.sleep(delay / 2..delay).await;
                route.up.block(sim.now() + 2 * LEASE);
                sim.wait(&Default::default(), || Some(route.down.opens() + MILLISECOND)).await;
                route.down.block(route.up.opens());
            }
            Self::Reset => world.server.sever(sim, kernel.index),
            Self::Crash | Self::Restart => world.crash_wanted.set(Some(self)),
            Self::IoCrash => world.restart_iod(sim.now() + sim.within(0..LEASE)),
            Self::Stall => world.server.stall.block(sim.now() + sim.within(0..2 * LEASE)),
            Self::BadDisk => world.iod.borrow().bad_disk.block(sim.now() + sim.within(0..LEASE)),
            Self::HelperDeath => {
                route.helper.block(sim.now() + sim.within(0..2 * LEASE));
                if sim.one_in(2) {
                    sim.sleep(0..LEASE / 2).await;
                    world.server.sever(sim, kernel.index);
                }
            }
            Self::PowerCut => kernel.cut_power(),
        }
    }
}

/// Waits, for a lease at most, until `kernel` has changes in its log.
async fn await_changes(kernel: &Kernel) {
    let (sim, mount) = (kernel.sim(), &kernel.mount);
    let end = sim.now() + LEASE;
    let enough = sim.pick(&[1, 2, 4]);
    let logged = || mount.peek(|cache| cache.log_len()) >= enough;
    sim.wait(&mount.changed, || Some(if logged() { 0 } else { end })).await;
    sim.sleep(0..sim.pick(&[1, MILLISECOND, 5 * MILLISECOND])).await;
}

impl World {
    /// The server may die here, if a crash has been asked for.
    pub fn crash_point(self: &Rc<Self>) {
        let sim = &self.sim;
        let wanted = self.crash_wanted.get().is_some() && sim.faulty.get();
        if wanted && sim.one_in(8) && self.server.crash(sim) {
            sim.count("crashes");
            let back = sim.now() + sim.within(0..sim.pick(&[MILLISECOND, LEASE / 10, LEASE]));
            if self.crash_wanted.take() == Some(Fault::Restart) {
                self.restart_iod(back);
            }
            let world = self.clone();
            sim.spawn(Priority::Prompt, async move {
                world.sim.wait(&Default::default(), || Some(back)).await;
                world.server.start(&world.sim);
            });
        }
    }

    /// Kills the I/O server, which is there again at the time `back`.
    fn restart_iod(&self, back: Nanos) {
        let mut iod = self.iod.borrow_mut();
        iod.lives += 1;
        iod.down.block(back);
    }
}

/// Causes the scenario's faults for as long as the simulation is faulty.
pub async fn afflict(world: Rc<World>, kernels: Vec<Rc<Kernel>>) {
    let (sim, scenario) = (&world.sim, &world.scenario);
    loop {
        sim.sleep(0..scenario.fault_interval).await;
        if !sim.faulty.get() || scenario.faults.is_empty() {
            return;
        }
        let aimed = sim.one_in(2);
        let seat = if aimed { scenario.whose_turn(sim.now()) } else { sim.below(kernels.len()) };
        let (victim, fault) = (kernels[seat].live(), sim.pick(&scenario.faults));
        sim.spawn(Priority::Prompt, async move {
            if aimed {
                await_changes(&victim).await;
            }
            fault.cause(victim).await;
        });
    }
}

/// May cause another fault, while `kernel` is still recovering from the last.
pub fn aftershock(kernel: &Rc<Kernel>) {
    let (sim, faults) = (kernel.sim(), &kernel.world.scenario.faults);
    if !faults.is_empty() && sim.one_in(2) {
        let (kernel, fault) = (kernel.clone(), sim.pick(faults));
        sim.spawn(Priority::Prompt, async move {
            kernel.sim().sleep(0..MILLISECOND).await;
            fault.cause(kernel).await;
        });
    }
}
