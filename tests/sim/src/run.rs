//! One seed, from the first mount to the last check.

use crate::check::History;
use crate::executor::{Nanos, Priority, Sim, LEASE};
use crate::faults::{afflict, Fault};
use crate::iod::Iod;
use crate::kernel::Kernel;
use crate::scenario::Scenario;
use crate::server::{serve, Server};
use crate::workload::Process;
use crate::Bug;
use kinfs_proto::{limits::SESSION_LINGER, meta::inline_cost, Ino};
use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::future::Future;
use std::iter::repeat_n;
use std::panic::{catch_unwind, AssertUnwindSafe};
use std::rc::{Rc, Weak};

/// How long anything may take once nothing goes wrong any more.
const PATIENCE: Nanos = 30 * LEASE;
/// No seed needs this many events, unless something goes round in circles.
const MAX_STEPS: u64 = 5_000_000;

/// How often each interesting thing happened.
pub type PeerStats = BTreeMap<&'static str, u64>;

/// How to run a seed.
#[derive(Clone, Copy, Debug, Default)]
pub struct Options {
    /// The bug to plant.
    pub bug: Option<Bug>,
    /// Whether to print every message and operation.
    pub trace: bool,
}

/// The check that a seed failed, with the evidence.
#[derive(Debug, PartialEq, Eq)]
pub enum Failure {
    /// No single file system could have given these results.
    NotLinearizable(String),
    /// Something never ended.
    Stuck(String),
    /// A server keeps something that nobody uses.
    Leak(String),
    /// An assertion failed, in the product or in the model.
    Panic(String),
}

impl std::fmt::Display for Failure {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::NotLinearizable(evidence) => write!(f, "not linearizable: {evidence}"),
            Self::Stuck(evidence) => write!(f, "stuck: {evidence}"),
            Self::Leak(evidence) => write!(f, "leak: {evidence}"),
            Self::Panic(evidence) => write!(f, "panic: {evidence}"),
        }
    }
}

/// Everything but the clients.
pub struct World {
    pub sim: Sim,
    pub scenario: Scenario,
    pub bug: Option<Bug>,
    pub server: Server,
    pub crash_wanted: Cell<Option<Fault>>,
    /// All clients that there have been.
    pub kernels: RefCell<Vec<Weak<Kernel>>>,
    pub iod: RefCell<Iod>,
    pub history: RefCell<History>,
    /// The system calls that have begun and not ended, by the moment of their start.
    pub running: RefCell<BTreeMap<u64, String>>,
}

/// Simulates the scenario of `seed`, and checks it.
pub fn run(seed: u64, Options { bug, trace }: Options) -> Result<PeerStats, Failure> {
    let sim = Sim::new(seed, trace);
    let scenario = Scenario::draw(&sim);
    sim.trace(|| format!("{scenario:?}"));
    let server = Server::format(&sim, scenario.config);
    let iod = RefCell::new(Iod::new(scenario.room));
    let (crash_wanted, kernels, history, running) = Default::default();
    let world =
        Rc::new(World { sim, scenario, bug, server, crash_wanted, kernels, iod, history, running });
    let result = catch_unwind(AssertUnwindSafe(|| world.play())).unwrap_or_else(|panic| {
        let text = panic.downcast_ref::<&str>().map(|text| text.to_string());
        Err(Failure::Panic(text.or(panic.downcast_ref().cloned()).unwrap_or_default()))
    });
    world.server.crash(&world.sim);
    world.sim.stop();
    result.map(|()| world.sim.tally.take())
}

impl World {
    fn play(self: &Rc<Self>) -> Result<(), Failure> {
        let sim = &self.sim;
        self.server.start(sim);
        sim.spawn(Priority::Prompt, serve(self.clone()));
        let first: Vec<_> = (0..self.scenario.clients).map(|_| Kernel::boot(self)).collect();
        self.complete([Process::new(&first[0]).populate()], 0)?;
        self.work(&first)?;
        let kernels: Vec<_> = first.iter().map(Kernel::live).collect();
        self.complete(kernels.iter().map(|kernel| Process::new(kernel).survey()), 0)?;

        let emptied = self.empty(&kernels);
        first.iter().for_each(|kernel| kernel.bury());
        self.server.crash(sim);
        self.server.start(sim);
        self.complete([Process::new(&Kernel::boot(self)).survey()], 0)?;
        let history = self.history.take();
        let lossless = history.losses.is_empty() && history.voids.is_empty();
        assert!(lossless || !sim.gentle.get(), "a restart alone has lost changes");
        history.check(&self.iod.borrow()).map_err(Failure::NotLinearizable)?;
        emptied
    }

    /// Runs the programs through the spell of faults.
    fn work(self: &Rc<Self>, kernels: &[Rc<Kernel>]) -> Result<(), Failure> {
        let (sim, scenario) = (&self.sim, &self.scenario);
        sim.faulty.set(true);
        sim.gentle.set(scenario.faults.iter().all(|fault| Fault::GENTLE.contains(fault)));
        sim.stall_odds.set(sim.pick(&[50, 500, 5000]));
        sim.spawn(Priority::Prompt, afflict(self.clone(), kernels.to_vec()));
        let (world, duration) = (self.clone(), scenario.duration);
        sim.spawn(Priority::Prompt, async move {
            world.sim.sleep(duration..duration + 1).await;
            world.sim.faulty.set(false);
        });
        let processes = kernels.iter().flat_map(|kernel| {
            let roles =
                repeat_n(false, scenario.processes).chain(scenario.watchers.then_some(true));
            roles.map(|watcher| Process::new(kernel).work(watcher))
        });
        self.complete(processes, duration)
    }

    /// Runs `processes` to their end, which they should reach soon after `duration`.
    fn complete<F>(
        &self,
        processes: impl IntoIterator<Item = F>,
        duration: Nanos,
    ) -> Result<(), Failure>
    where
        F: Future<Output = ()> + 'static,
    {
        let alive = Rc::new(());
        for process in processes {
            let alive = alive.clone();
            self.sim.spawn(Priority::Process, async move {
                process.await;
                drop(alive);
            });
        }
        match self.advance(duration + PATIENCE, || Rc::strong_count(&alive) == 1) {
            true => Ok(()),
            false => Err(Failure::Stuck(format!("{:?}", self.running.borrow()))),
        }
    }

    /// Lets up to `span` pass, until `done`. Whether that came about.
    fn advance(&self, span: Nanos, mut done: impl FnMut() -> bool) -> bool {
        let end = self.sim.now() + span;
        for _ in 0..MAX_STEPS {
            if done() {
                return true;
            }
            if self.sim.now() > end || !self.sim.step() {
                break;
            }
        }
        false
    }

    /// Has the clients evict everything, which must leave the servers with only what has a name.
    fn empty(&self, kernels: &[Rc<Kernel>]) -> Result<(), Failure> {
        let mut leak = Some("the server has the session of a dead client".into());
        for _ in 0..PATIENCE / LEASE {
            kernels.iter().for_each(|kernel| kernel.shrink(usize::MAX));
            self.advance(LEASE, || false);
            if self.server.stat("sessions") > kernels.len() as u64 {
                self.server.skip(SESSION_LINGER);
                continue;
            }
            leak = self.leak(kernels);
            if leak.is_none() {
                break;
            }
        }
        leak.map(Failure::Leak).map_or(Ok(()), Err)
    }

    fn leak(&self, kernels: &[Rc<Kernel>]) -> Option<String> {
        let named = &self.history.borrow().surveyed;
        let roots = kernels.len() as u64;
        let expected = [
            ("holds", roots),
            ("holders", 0),
            ("locks", 0),
            ("parked", 0),
            ("inodes", named.len() as u64),
        ];
        let server = expected.into_iter().find_map(|(name, expected)| {
            let found = self.server.stat(name);
            (found != expected).then(|| format!("the server has {found} {name}, not {expected}"))
        });
        let client = kernels.iter().find_map(|kernel| {
            let population = kernel.mount.peek(|cache| cache.population());
            (population != (1, 0)).then(|| format!("client {} has {population:?}", kernel.index))
        });
        let unnamed = self.iod.borrow().occupied().find(|ino| !named.contains(ino));
        let (inline, reserved) = (self.server.stat("inline_bytes"), self.iod.borrow().reserved);
        let excess = (inline > reserved.min(inline_cost(1) * named.len() as u64))
            .then(|| format!("inline files take up {inline} bytes, with {reserved} reserved"));
        client
            .or(server)
            .or(excess)
            .or(unnamed.map(|Ino(ino)| format!("the I/O server has inode {ino}")))
    }
}
