//! One seed, from the first mount to the last check.

use crate::executor::{Counts, Nanos, Priority, Sim, LEASE};
use crate::machine::{Machine, Machines};
use crate::plant::Bug;
use crate::scenario::Fault;
use crate::servers::Mds;
use crate::workload::Process;
use crate::{faults, world::World};
use kinfs_client::ops::driver::Mount as _;
use kinfs_proto::{limits::SESSION_LINGER, meta::inline_cost, Ino, Rank};
use std::future::Future;
use std::panic::{catch_unwind, AssertUnwindSafe};
use std::pin::Pin;
use std::rc::Rc;

/// How long anything may take once nothing goes wrong any more.
const TIMEOUT: Nanos = 30 * LEASE;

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

/// Simulates the scenario of `seed`, and checks it.
pub fn run(seed: u64, Options { bug, trace }: Options) -> Result<Counts, Failure> {
    let sim = Rc::new(Sim::new(seed, trace));
    let result = catch_unwind(AssertUnwindSafe(|| play(&Rc::new(World::new(&sim, bug)))));
    let counts = sim.stop();
    let result = result.unwrap_or_else(|panic| {
        let text = panic.downcast_ref::<&str>().map(|text| text.to_string());
        Err(Failure::Panic(text.or(panic.downcast_ref().cloned()).unwrap_or_default()))
    });
    result.map(|()| counts)
}

type Program = Pin<Box<dyn Future<Output = ()>>>;

fn play(world: &Rc<World>) -> Result<(), Failure> {
    let (all, ranks) = (Machines::default(), world.servers.ranks());
    let survey = |machine: &Rc<Machine>| -> Program { Box::pin(Process::new(machine).survey()) };
    let first: Vec<_> = (0..world.scenario.clients).map(|_| Machine::boot(world, &all)).collect();
    complete(world, vec![Box::pin(Process::new(&first[0]).populate())], 0)?;
    work(world, &first)?;
    let machines: Vec<_> = first.iter().map(Machine::live).collect();
    complete(world, machines.iter().map(survey).collect(), 0)?;

    let emptied = empty(world, &machines);
    for machine in &first {
        machine.record_power_cuts();
    }
    for mds in ranks {
        mds.kill();
        mds.start();
    }
    complete(world, vec![survey(&Machine::boot(world, &all))], 0)?;
    for mds in ranks {
        mds.kill();
    }
    let history = world.history.take();
    assert!(
        history.is_lossless() || !world.sim.must_lose_nothing(),
        "a restart alone has lost changes"
    );
    let remains = |ino, generation| world.servers.iod().remains(ino, generation);
    history.check(remains).map_err(Failure::NotLinearizable)?;
    emptied
}

/// Runs the programs while there are faults.
fn work(world: &Rc<World>, machines: &[Rc<Machine>]) -> Result<(), Failure> {
    let (sim, scenario) = (&world.sim, &world.scenario);
    let lossless = scenario.faults.iter().all(|fault| Fault::LOSSLESS.contains(fault));
    sim.allow_faults(scenario.duration, lossless);
    sim.spawn(Priority::Prompt, faults::inject(world.clone(), machines.to_vec()));
    let mut programs: Vec<Program> = Vec::new();
    for machine in machines {
        for _ in 0..scenario.processes {
            programs.push(Box::pin(Process::new(machine).work()));
        }
        if scenario.watchers {
            programs.push(Box::pin(Process::new(machine).watch()));
        }
    }
    if scenario.ranks.len() > 1 {
        programs.push(Box::pin(Process::new(&machines[sim.below(machines.len())]).administer()));
    }
    complete(world, programs, scenario.duration)
}

/// Runs `programs` to their end, which they should reach soon after `duration`.
fn complete(world: &World, programs: Vec<Program>, duration: Nanos) -> Result<(), Failure> {
    let alive = Rc::new(());
    for program in programs {
        let alive = alive.clone();
        world.sim.spawn(Priority::Process, async move {
            program.await;
            drop(alive);
        });
    }
    match world.sim.advance(duration + TIMEOUT, || Rc::strong_count(&alive) == 1) {
        true => Ok(()),
        false => Err(Failure::Stuck(format!("{:?}", world.running.borrow()))),
    }
}

/// Has the clients evict everything, which must leave the servers with only what has a name.
fn empty(world: &World, machines: &[Rc<Machine>]) -> Result<(), Failure> {
    let ranks = world.servers.ranks();
    let mut leak = Some("a server is down, or has the session of a dead client".into());
    for _ in 0..TIMEOUT / LEASE {
        for machine in machines {
            machine.shrink(usize::MAX);
        }
        world.sim.advance(LEASE, || false);
        if !ranks.iter().all(|mds| mds.is_running()) {
            continue;
        }
        // A live client, too, leaves its session behind at a rank that it has no more use for.
        let has_idle_session = |mds: &&Rc<Mds>| match mds.rank() {
            Rank::ROOT => mds.stat("sessions") > machines.len() as u64,
            _ => mds.stat("sessions") > mds.stat("clients").min(machines.len() as u64),
        };
        if let Some(mds) = ranks.iter().find(has_idle_session) {
            mds.advance_clock(SESSION_LINGER);
            continue;
        }
        leak = find_leak(world, machines);
        if leak.is_none() {
            break;
        }
    }
    leak.map(Failure::Leak).map_or(Ok(()), Err)
}

fn find_leak(world: &World, machines: &[Rc<Machine>]) -> Option<String> {
    let (iod, ranks) = (world.servers.iod(), world.servers.ranks());
    let named = &world.history.borrow().surveyed;
    for machine in machines {
        let population = machine.client().peek(|cache| cache.population());
        if population != (1, 0) {
            return Some(format!("client {} has {population:?}", machine.index));
        }
    }
    let mut inodes = 0;
    for mds in ranks {
        let (rank, is_root) = (mds.rank(), mds.rank() == Rank::ROOT);
        // Each client holds the root, and so does each other rank.
        let holds = if is_root { machines.len() + ranks.len() - 1 } else { 0 } as u64;
        for (name, expected) in [("holds", holds), ("holders", 0), ("locks", 0), ("parked", 0)] {
            let found = mds.stat(name);
            if found != expected {
                return Some(format!("{rank} has {found} {name}, not {expected}"));
            }
        }
        // The store of a rank that has never had a subtree has only a root that nobody sees.
        let own = if is_root || mds.stat("transfers") > 0 { mds.stat("inodes") } else { 0 };
        let (inline, reserved) = (mds.stat("inline_bytes"), iod.reserved(rank));
        if inline > reserved.min(inline_cost(1) * own) {
            return Some(format!(
                "{rank} has {inline} bytes of inline files, with {reserved} reserved"
            ));
        }
        inodes += own;
    }
    if inodes != named.len() as u64 {
        return Some(format!("the servers have {inodes} inodes, not {}", named.len()));
    }
    let unnamed = iod.occupied().into_iter().find(|ino| !named.contains(ino));
    unnamed.map(|Ino(ino)| format!("the I/O server has inode {ino}"))
}
