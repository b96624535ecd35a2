//! What a seed decides before the run begins.
//!
//! Each seed leaves out some kinds of call and of fault, so that the rest meet more often.

use crate::check::Path;
use crate::executor::{Nanos, Sim, LEASE, MILLISECOND};
use crate::faults::Fault;
use crate::workload::Syscall;
use kinfs_host::Features;
use kinfs_mds::Config;
use kinfs_proto::Policy;
use std::time::Duration;

/// Calls that are interesting together.
const THEMES: [&[Syscall]; 9] = {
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
        &[Unpack, Unpack, Unlink, Scan, Shrink],
    ]
};

/// Calls that come to be deferred, if a client is left alone with them.
const DEFERRABLE: [Syscall; 11] = {
    use Syscall::*;
    [Create, Unpack, Unpack, Unlink, Rename, Rename, Link, Chmod, Touch, Readdir, Audit]
};

#[derive(Debug)]
pub struct Scenario {
    pub config: Config,
    pub features: Features,
    /// A file that is written beyond this size is spilled.
    pub inline_limit: usize,
    /// The I/O server's space for inline files.
    pub room: u64,
    /// Whether a directory fills until it splits, and is then emptied.
    pub crowd: bool,
    /// Whether the clients mostly take turns, and so come to own what they change.
    pub turns: bool,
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
    /// The place of the client that is busy at `now`, if they take turns.
    pub fn whose_turn(&self, now: Nanos) -> usize {
        (now / (2 * LEASE / 3)) as usize % self.clients
    }

    pub fn draw(sim: &Sim) -> Self {
        let policies = [Policy::Adaptive, Policy::Adaptive, Policy::Notify, Policy::Revalidate];
        let (clients, processes) = (sim.pick(&[2, 3, 3, 4]), sim.pick(&[1, 2, 3]));
        let (crowd, turns) = (sim.one_in(40), sim.one_in(2));
        // The server refuses holds at twice its limit, and what is in use at one time must fit in that.
        let in_use = clients * (4 + 3 * processes);
        let scarce = sim.one_in(if turns { 6 } else { 2 });
        let max_holds = match scarce {
            true if crowd => sim.pick(&[in_use, Path::CROWD.len()]),
            true => in_use / sim.pick(&[2, 3]) + 1,
            false => 100_000,
        };
        Self {
            config: Config {
                policy: sim.pick(&policies[..policies.len() - usize::from(turns)]),
                lease: Duration::from_nanos(LEASE),
                max_holds,
                directory_grants: !sim.one_in(10),
                inline_files: !sim.one_in(5),
                ..Config::default()
            },
            features: Features { prefetch: !sim.one_in(5), defer: true },
            inline_limit: sim.pick(&[4, 12, usize::MAX]),
            room: sim.pick(&[0, 1 << 20, 3 << 19, 1 << 30, 1 << 30, 1 << 30]),
            crowd,
            turns,
            clients,
            processes,
            watchers: sim.one_in(if turns { 5 } else { 3 }) == turns,
            paths: sim.pick(if turns { &[3, 4, Path::COUNT] } else { &[1, 1, 2, 4, Path::COUNT] }),
            syscalls: draw_syscalls(sim, crowd, turns),
            pause: sim.pick(&[200, 500]) * MILLISECOND,
            faults: draw_faults(sim, scarce),
            fault_interval: sim.pick(&[LEASE / 4, LEASE, 3 * LEASE]),
            duration: 4 * LEASE,
        }
    }
}

fn draw_syscalls(sim: &Sim, crowd: bool, turns: bool) -> Vec<Syscall> {
    let mut syscalls = vec![Syscall::Stat];
    let rarity = sim.pick(&[1, 2, 4]);
    for syscall in Syscall::ALL.into_iter().filter(|_| sim.one_in(rarity)) {
        syscalls.extend(std::iter::repeat_n(syscall, sim.pick(&[1, 1, 4])));
    }
    syscalls.extend(sim.pick(&THEMES).repeat(3));
    if turns {
        syscalls.extend(DEFERRABLE.repeat(sim.pick(&[1, 4, 16])));
    }
    if crowd {
        syscalls.extend([Syscall::Tide, Syscall::Browse].repeat(syscalls.len() / 4));
    }
    syscalls
}

fn draw_faults(sim: &Sim, scarce_holds: bool) -> Vec<Fault> {
    if sim.one_in(8) {
        return Fault::GENTLE.into();
    }
    // A dead client's holds stay for an hour, and would fill a small table.
    let possible =
        Fault::ALL.into_iter().filter(|&fault| fault != Fault::PowerCut || !scarce_holds);
    possible.filter(|_| !sim.one_in(3)).collect()
}
