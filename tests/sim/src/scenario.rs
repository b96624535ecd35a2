//! What a seed decides before the run begins.
//!
//! Each seed leaves out some kinds of call and of fault, so that the rest meet more often.

use crate::check::Path;
use crate::executor::{Nanos, Sim, LEASE, MILLISECOND};
use kinfs_host::Options;
use kinfs_mds::Config;
use kinfs_proto::{Policy, Rank};
use std::time::Duration;

/// One step of a process.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Syscall {
    Lookup,
    Create,
    Link,
    Unlink,
    Rename,
    Readdir,
    StatDirectory,
    /// Changes the mode of a directory, which may be the root that other ranks have replicas of.
    ChmodDirectory,
    /// The kernel frees inodes and names.
    Shrink,
    Access,
    Stat,
    Chmod,
    SetPolicy,
    Touch,
    Read,
    /// The process loads from a mapping.
    Load,
    Write,
    Append,
    Truncate,
    Fsync,
    Lock,
    /// The kernel writes a file's pages back, and frees them.
    ReclaimPages,
    /// The process is killed during a call.
    Abandon,
    /// Asks the server for what the cache knows, so that the two are compared.
    Audit,
    /// Makes a file, writes it and closes it.
    Unpack,
    /// Lists a directory, and reads its files.
    Scan,
    /// Adds many names to the large directory, or later in the run removes them.
    FillOrEmpty,
    /// Lists the large directory, and reads some of its files.
    ScanLarge,
    /// Pins a directory to a rank, which moves its subtree there.
    Pin,
}

impl Syscall {
    /// The calls that any scenario can have.
    #[rustfmt::skip]
    const COMMON: [Self; 26] = [
        Self::Lookup, Self::Create, Self::Link, Self::Unlink, Self::Rename, Self::Readdir,
        Self::StatDirectory, Self::ChmodDirectory, Self::Shrink, Self::Access, Self::Stat,
        Self::Chmod, Self::SetPolicy, Self::Touch, Self::Read, Self::Write, Self::Append,
        Self::Truncate, Self::Fsync, Self::Load, Self::Lock, Self::ReclaimPages, Self::Abandon,
        Self::Audit, Self::Unpack, Self::Scan,
    ];

    pub fn is_on_contents(self) -> bool {
        self.writes() || matches!(self, Self::Stat | Self::Read | Self::Load | Self::Fsync)
    }

    pub fn writes(self) -> bool {
        matches!(self, Self::Write | Self::Append | Self::Truncate)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// Nothing passes between a client and some servers, nor perhaps between two ranks.
    Partition,
    /// The replies of one rank take most of a lease, and then the client is cut off from it.
    Congestion,
    /// Some of a client's connections break.
    Reset,
    /// A metadata server is killed, and started again.
    Crash,
    /// The I/O server is killed, and started again without most of its unstable writes.
    IoCrash,
    /// A metadata server and the I/O server are killed together, as when they are one process.
    Restart,
    /// A metadata server is stopped for a while, and its connections stay open.
    Stall,
    /// The I/O server's disk fails whatever the metadata servers ask for, for a while.
    BadDisk,
    /// A client has no helper for a while, and so gets no new connection. It may lose the old ones.
    HelperDeath,
    /// A client loses power, and another takes its place.
    PowerCut,
}

impl Fault {
    /// Every fault, with repeats for weight.
    #[rustfmt::skip]
    const ALL: [Self; 13] = [
        Self::Partition, Self::Partition, Self::Congestion, Self::Congestion, Self::Reset,
        Self::Crash, Self::IoCrash, Self::Restart, Self::Stall, Self::BadDisk, Self::HelperDeath,
        Self::PowerCut, Self::PowerCut,
    ];
    /// The faults that must lose nothing.
    pub const LOSSLESS: [Self; 3] = [Self::Crash, Self::IoCrash, Self::Restart];
}

/// Calls that are interesting together.
const THEMES: [&[Syscall]; 10] = {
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
        &[Write, Write, Write, ReclaimPages],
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
    pub options: Options,
    /// Whether tasks are preempted between the steps of an operation.
    pub preemption: bool,
    /// The ranks that have a server, the root's first. If there are others, subtrees move.
    pub ranks: Vec<Rank>,
    /// The I/O server's space for inline files.
    pub room: u64,
    /// Whether a large directory fills until it splits, and is then emptied.
    pub large_directory: bool,
    /// Whether the clients mostly take turns, and so get delegations of what they change.
    pub alternating: bool,
    pub clients: usize,
    /// The number of processes on each client.
    pub processes: usize,
    /// Whether each client also has a process that keeps looking at one file.
    pub watchers: bool,
    /// How many of the paths are used.
    pub paths: usize,
    /// The calls that processes pick from, with repeats for weight.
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
    pub fn busy_client(&self, now: Nanos) -> usize {
        (now / (2 * LEASE / 3)) as usize % self.clients
    }

    pub fn draw(sim: &Sim) -> Self {
        let policies = [Policy::Adaptive, Policy::Adaptive, Policy::Notify, Policy::Revalidate];
        let (clients, processes) = (sim.pick(&[2, 3, 3, 4]), sim.pick(&[1, 2, 3]));
        let (large_directory, alternating) = (sim.one_in(40), sim.one_in(2));
        // The server refuses holds at twice its limit, and what is in use at one time must fit in that.
        let in_use = clients * (4 + 3 * processes);
        let scarce = sim.one_in(if alternating { 6 } else { 2 });
        let max_holds = match scarce {
            true if large_directory => sim.pick(&[in_use, Path::LARGE.len()]),
            true => in_use / sim.pick(&[2, 3]) + 1,
            false => 100_000,
        };
        Self {
            config: Config {
                policy: sim.pick(&policies[..policies.len() - usize::from(alternating)]),
                lease: Duration::from_nanos(LEASE),
                max_holds,
                directory_grants: !sim.one_in(10),
                inline_files: !sim.one_in(5),
                ..Config::default()
            },
            options: Options {
                prefetch: !sim.one_in(5),
                defer: true,
                // Pages are small, so that writers share them and reads span them.
                page_size: 4,
                run_pages: sim.pick(&[1, 1, 2, 16]),
                shares: sim.pick(&[0, 0, 0, 2]),
                ..Options::default()
            },
            preemption: sim.one_in(2),
            ranks: (0..sim.pick(&[1, 1, 1, 2, 3])).filter_map(Rank::new).collect(),
            room: sim.pick(&[0, 1 << 20, 3 << 19, 1 << 30, 1 << 30, 1 << 30]),
            large_directory,
            alternating,
            clients,
            processes,
            watchers: sim.one_in(if alternating { 5 } else { 3 }) == alternating,
            paths: sim.pick(if alternating {
                &[3, 4, Path::COUNT]
            } else {
                &[1, 1, 2, 4, Path::COUNT]
            }),
            syscalls: draw_syscalls(sim, large_directory, alternating),
            pause: sim.pick(&[200, 500]) * MILLISECOND,
            faults: draw_faults(sim, scarce),
            fault_interval: sim.pick(&[LEASE / 4, LEASE, 3 * LEASE]),
            duration: 4 * LEASE,
        }
    }
}

fn draw_syscalls(sim: &Sim, large_directory: bool, alternating: bool) -> Vec<Syscall> {
    let mut syscalls = vec![Syscall::Stat];
    let rarity = sim.pick(&[1, 2, 4]);
    for syscall in Syscall::COMMON.into_iter().filter(|_| sim.one_in(rarity)) {
        syscalls.extend(std::iter::repeat_n(syscall, sim.pick(&[1, 1, 4])));
    }
    syscalls.extend(sim.pick(&THEMES).repeat(3));
    if alternating {
        syscalls.extend(DEFERRABLE.repeat(sim.pick(&[1, 4, 16])));
    }
    if large_directory {
        syscalls.extend([Syscall::FillOrEmpty, Syscall::ScanLarge].repeat(syscalls.len() / 4));
    }
    syscalls
}

fn draw_faults(sim: &Sim, scarce_holds: bool) -> Vec<Fault> {
    if sim.one_in(8) {
        return Fault::LOSSLESS.into();
    }
    // A dead client's holds stay for an hour, and would fill a small table.
    let possible =
        Fault::ALL.into_iter().filter(|&fault| fault != Fault::PowerCut || !scarce_holds);
    possible.filter(|_| !sim.one_in(3)).collect()
}
