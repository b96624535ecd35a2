//! What a seed decides before the run begins.
//!
//! Each seed leaves out some kinds of call and of fault, so that the rest meet more often.

use crate::check::Path;
use crate::executor::{Nanos, Sim, LEASE, MILLISECOND};
use crate::faults::Fault;
use crate::workload::Syscall;
use kinfs_mds::Config;
use kinfs_proto::Policy;
use std::time::Duration;

/// Calls that are interesting together.
const THEMES: [&[Syscall]; 8] = {
    use Syscall::*;
    [
        &[],
        &[Create, Unlink, Rename, Lookup, Readdir],
        &[Read, Write, Append],
        &[Read, Write, Truncate, Shrink, Abandon],
        &[Touch, Touch, Chmod],
        &[Lock, Lock],
        &[Load, Write, Lookup, Shrink, Shrink],
        &[Stat, Write, Fsync],
    ]
};

#[derive(Debug)]
pub struct Scenario {
    pub config: Config,
    pub clients: usize,
    /// On each client.
    pub processes: usize,
    /// Whether each client also has a process that keeps looking at one file.
    pub watchers: bool,
    /// How many of the paths are used.
    pub paths: usize,
    /// To be picked from, with repeats for weight.
    pub syscalls: Vec<Syscall>,
    /// The longest pause between a process's bursts of calls.
    pub pause: Nanos,
    pub faults: Vec<Fault>,
    /// The longest time between faults.
    pub fault_interval: Nanos,
    /// How long processes go on making calls.
    pub duration: Nanos,
}

impl Scenario {
    pub fn draw(sim: &Sim) -> Self {
        let policies = [Policy::Adaptive, Policy::Adaptive, Policy::Notify, Policy::Revalidate];
        let mut syscalls = vec![Syscall::Stat];
        let rarity = sim.pick(&[1, 2, 4]);
        for syscall in Syscall::ALL.into_iter().filter(|_| sim.one_in(rarity)) {
            syscalls.extend(std::iter::repeat_n(syscall, sim.pick(&[1, 1, 4])));
        }
        syscalls.extend(sim.pick(&THEMES).repeat(3));
        let (clients, processes) = (sim.pick(&[2, 3, 3, 4]), sim.pick(&[1, 2, 3]));
        // The server refuses holds at twice its limit, and all that can be in use must fit in that.
        let in_use = clients * (4 + 3 * processes);
        Self {
            config: Config {
                policy: sim.pick(&policies),
                lease: Duration::from_nanos(LEASE),
                max_holds: sim.pick(&[in_use / 2 + 1, 1000]),
            },
            clients,
            processes,
            watchers: !sim.one_in(3),
            paths: sim.pick(&[1, 1, 2, 4, Path::COUNT]),
            syscalls,
            pause: sim.pick(&[200, 500]) * MILLISECOND,
            faults: Fault::ALL.into_iter().filter(|_| !sim.one_in(3)).collect(),
            fault_interval: sim.pick(&[LEASE / 4, LEASE, 3 * LEASE]),
            duration: 4 * LEASE,
        }
    }
}
