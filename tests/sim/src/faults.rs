//! Causing the scenario's faults.

use crate::executor::{Priority, LEASE, MILLISECOND};
use crate::machine::Machine;
use crate::scenario::Fault;
use crate::servers::Crash;
use crate::world::World;
use kinfs_client::ops::driver::Mount as _;
use std::rc::Rc;

/// Causes `fault`, for `machine` if it is one that strikes a client.
async fn cause(fault: Fault, machine: Rc<Machine>) {
    let (sim, servers, network) = (machine.sim(), &machine.world.servers, &machine.network);
    if !sim.is_faulty() || machine.is_dead() {
        return;
    }
    let mds = servers.rank(sim.pick(&machine.world.scenario.ranks));
    let route = &network.meta[mds.rank()];
    let within = |longest| sim.now() + sim.within(0..longest);
    let reset = || network.sever(sim, || !sim.one_in(4));
    sim.trace(|| format!("{fault:?} for client {} and {}", machine.index, mds.rank()));
    match fault {
        Fault::Partition => {
            let end = within(5 * LEASE / 2);
            let routes = servers.ranks().iter().map(|mds| &network.meta[mds.rank()]);
            let routes = routes.chain([&network.data, mds.upstream()]);
            for outage in routes.flat_map(|route| [&route.up, &route.down]) {
                if !sim.one_in(3) {
                    outage.extend_to(end);
                }
            }
            if sim.one_in(2) {
                sim.sleep(0..LEASE / 10).await;
                reset();
            }
        }
        Fault::Congestion => {
            let delay = sim.within(LEASE / 4..3 * LEASE / 4);
            route.down.extend_to(sim.now() + delay);
            sim.sleep(delay / 2..delay).await;
            route.up.extend_to(sim.now() + 2 * LEASE);
            sim.wait(&Default::default(), || Some(route.down.end() + MILLISECOND)).await;
            route.down.extend_to(route.up.end());
        }
        Fault::Reset => reset(),
        Fault::Crash => mds.want_crash(Crash::Alone),
        Fault::Restart => mds.want_crash(Crash::WithIod),
        Fault::IoCrash => {
            servers.iod().await_unstable_write(within(LEASE)).await;
            sim.sleep(0..sim.pick(&[MILLISECOND / 2, LEASE / 10])).await;
            if sim.is_faulty() {
                servers.iod().kill(within(LEASE));
            }
        }
        Fault::Stall => mds.stall().extend_to(within(2 * LEASE)),
        Fault::BadDisk => servers.iod().bad_disk().extend_to(within(LEASE)),
        Fault::HelperDeath => {
            network.helper.extend_to(within(2 * LEASE));
            if sim.one_in(2) {
                sim.sleep(0..LEASE / 2).await;
                reset();
            }
        }
        Fault::PowerCut => machine.cut_power(),
    }
}

/// Waits, for a lease at most, until `machine` has changes in its log.
async fn await_changes(machine: &Machine) {
    let (sim, client) = (machine.sim(), machine.client());
    let end = sim.now() + LEASE;
    let enough = sim.pick(&[1, 2, 4]);
    let logged = || client.peek(|cache| cache.links.log_len()) >= enough;
    sim.wait(machine.recorder.signal(), || Some(if logged() { 0 } else { end })).await;
    sim.sleep(0..sim.pick(&[1, MILLISECOND, 5 * MILLISECOND])).await;
}

/// Causes the scenario's faults for as long as the simulation is faulty.
pub async fn inject(world: Rc<World>, machines: Vec<Rc<Machine>>) {
    let (sim, scenario) = (&world.sim, &world.scenario);
    if scenario.faults.is_empty() {
        return;
    }
    for machine in &machines {
        sim.spawn(Priority::Prompt, disturb_recovery(machine.clone()));
        if scenario.faults.contains(&Fault::Congestion) {
            sim.spawn(Priority::Prompt, delay_moved_inodes(machine.clone()));
        }
    }
    while sim.is_faulty() {
        sim.sleep(0..scenario.fault_interval).await;
        let aimed = sim.one_in(2);
        let place = if aimed { scenario.busy_client(sim.now()) } else { sim.below(machines.len()) };
        let (victim, fault) = (machines[place].live(), sim.pick(&scenario.faults));
        sim.spawn(Priority::Prompt, async move {
            if aimed {
                await_changes(&victim).await;
            }
            cause(fault, victim).await;
        });
    }
}

/// Often causes another fault while `first`, or a client in its place, is recovering from the last.
async fn disturb_recovery(first: Rc<Machine>) {
    let (sim, faults) = (first.sim(), &first.world.scenario.faults);
    while sim.is_faulty() {
        let machine = first.live();
        if machine.next_recovery().await && sim.one_in(2) {
            sim.sleep(0..MILLISECOND).await;
            sim.spawn(Priority::Prompt, cause(sim.pick(faults), machine));
        }
    }
}

/// Often holds up a rank's list of the inodes that have moved, when it has just told `first`, or a
/// client in its place, that a subtree has.
async fn delay_moved_inodes(first: Rc<Machine>) {
    let sim = first.sim();
    while sim.is_faulty() {
        let machine = first.live();
        if let Some(rank) = machine.next_move().await.filter(|_| sim.is_faulty() && sim.one_in(2)) {
            machine.network.meta[rank].down.extend_to(sim.now() + sim.within(0..LEASE / 2));
        }
    }
}
