//! IOR's `-F -C -e`: each guest writes and syncs a file of its own, then reads its neighbour's.
//!
//! All contenders stay mounted, so that their trials can take turns. Each trial has new files.

mod link;
mod task;

pub use task::serve;

use anyhow::{ensure, Result};

use kinfs_figures::{print_figure, print_ratio, turns, Samples, Target};

use crate::{
    cluster::{host, on_each, Mount},
    group::{self, Counts},
    server::server_bytes,
    work::{BLOCK, PAGE},
    worker::Worker,
};
use task::{Data, Task};

/// More guests would measure how emulated guests share the host's cores.
pub const GUESTS: u8 = 2;
/// The MiB that a worker has for its own file and its neighbour's.
const MEMORY: u64 = 96;
/// The MiB of a file: two fit in that memory, and one does not.
const FITS: u64 = 40;
const EXCEEDS: u64 = 128;
/// A tenth of what Soft-RoCE carries under emulation would take minutes over the others.
const SMALL: u64 = 6;
/// Trials in each run of the row that is over in a moment, and whose targets are the closest.
const REPEATS: u8 = 3;

#[derive(Clone, Copy, PartialEq)]
enum Peers {
    Off,
    Tcp,
    Rdma,
}

impl Peers {
    const ALL: [Self; 3] = [Self::Off, Self::Tcp, Self::Rdma];

    fn name(self) -> &'static str {
        ["off", "tcp", "rdma"][self as usize]
    }
}

struct Row {
    mebibytes: u64,
    /// The link of which the server may send a tenth, and its MB/s.
    limit: Option<(Peers, f64)>,
    /// The first contender is what the others are compared with.
    contenders: &'static [Peers],
    repeats: u8,
}

#[derive(Default)]
struct Cell {
    writes: Samples,
    reads: Samples,
    /// What the I/O server sent while the guests read.
    server_megabytes: Samples,
    counts: Counts,
}

/// The fields are dropped in this order: a worker may be using a mount.
struct Bench {
    workers: Vec<Worker>,
    groups: Vec<Mount>,
    trials: u64,
}

impl Bench {
    /// Starts new workers for each row, since a worker's time is limited.
    fn renew_workers(&mut self) -> Result<()> {
        self.workers.clear();
        self.workers =
            (1..=GUESTS).map(|guest| Worker::start("peers", guest)).collect::<Result<_>>()?;
        self.together(|_| Task::Confine { mebibytes: MEMORY }).map(drop)
    }

    /// Has all guests do their task at once, and returns the seconds of the slowest.
    fn together(&mut self, task: impl Fn(u64) -> Task) -> Result<f64> {
        Worker::together(&mut self.workers, |index| task(index as u64))
    }

    fn trial(&mut self, peers: Peers, mebibytes: u64, cell: &mut Cell) -> Result<()> {
        self.trials += 1;
        let (point, guests) = (self.groups[peers as usize].point.clone(), u64::from(GUESTS));
        let first = self.trials * guests;
        let file = |index: u64| {
            let seed = first + index % guests;
            Task::Expect(Data { path: format!("{point}/ior-{seed}").into(), mebibytes, seed })
        };
        self.together(file)?;
        cell.writes.add(self.together(|_| Task::Write)?);
        self.together(|index| file(index + 1))?;
        let before = server_bytes()?;
        cell.reads.add(self.together(|_| Task::Read)?);
        let sent = server_bytes()? - before;
        cell.server_megabytes.add(sent as f64 / 1e6);
        let all = guests * mebibytes * BLOCK as u64;
        ensure!(peers != Peers::Off || sent >= all, "the read without peers was not cold");
        // A larger file has left the cache, so this would check another transfer.
        if 2 * mebibytes < MEMORY {
            self.together(|_| Task::Verify)?;
        }
        self.together(|_| Task::Forget)?;
        self.together(file)?;
        self.together(|_| Task::Forget)?;
        self.together(|_| Task::Remove).map(drop)
    }

    fn measure(&mut self, row: &Row, runs: u8) -> Result<Vec<Cell>> {
        self.renew_workers()?;
        let mut cells = Vec::new();
        for &peers in row.contenders {
            // Connections between peers are made on demand, and closed when idle.
            self.trial(peers, 1, &mut Cell::default())?;
            cells.push(Cell {
                counts: group::counts(&self.groups[peers as usize])?,
                ..Cell::default()
            });
        }
        host(&format!("fault limit {}", row.limit.map_or(0.0, |(_, rate)| rate / 10.0)))?;
        for run in 0..runs {
            for index in turns(run, cells.len()) {
                self.trial(row.contenders[index], row.mebibytes, &mut cells[index])?;
            }
        }
        host("fault limit 0")?;
        for (&peers, cell) in row.contenders.iter().zip(&mut cells) {
            cell.counts = group::counts(&self.groups[peers as usize])? - cell.counts;
        }
        Ok(cells)
    }
}

impl Row {
    fn print(&self, cells: &[Cell], runs: u8) {
        let fits = self.mebibytes < MEMORY;
        let side = if fits { "which fit in memory" } else { "each larger than memory" };
        let limit = self.limit.map_or("no limit".into(), |(link, rate)| {
            format!(
                "server limited to {:.1} MB/s, a tenth of the {} link",
                rate / 10.0,
                link.name()
            )
        });
        println!("\nFiles of {} MiB, {side}; {limit}: median (range) of {runs}", self.mebibytes);
        println!(
            "  {:<12}{:<28}{:<28}{:<12}pages from peers",
            "", "write and fsync, seconds", "read, seconds", "server, MB"
        );
        let pages = u64::from(runs) * u64::from(GUESTS) * self.mebibytes * (BLOCK / PAGE) as u64;
        for (peers, Cell { writes, reads, server_megabytes, counts }) in
            self.contenders.iter().zip(cells)
        {
            let (name, sent) = (peers.name(), server_megabytes.median());
            let share = |count: u64| 100.0 * count as f64 / pages as f64;
            print!("  peers={name:<6}{writes:<28}{reads:<28}{sent:<12.1}{:.1}%", share(counts.got));
            if *peers == Peers::Rdma {
                print!(", {:.1}% by RDMA", share(counts.by_rdma));
            }
            if counts.failures > 0 {
                print!(", peers given up on: {}", counts.failures);
            }
            println!();
        }
        for (&peers, on) in self.contenders.iter().zip(cells).skip(1) {
            let (name, off) = (peers.name(), &cells[0]);
            if let Some((link, _)) = self.limit {
                // What no peer has in memory, none can send.
                let target = (fits && link == peers).then_some(Target::AtLeast(5.0));
                let gain = off.reads.median() / on.reads.median();
                print_figure(&format!("read speed, {name} / off"), gain, target);
            } else {
                print_ratio(&format!("read time, {name} / off"), &on.reads, &off.reads, Some(1.0));
                print_ratio(
                    &format!("write time, {name} / off"),
                    &on.writes,
                    &off.writes,
                    Some(1.05),
                );
            }
        }
    }
}

pub fn compare(runs: u8) -> Result<()> {
    println!(
        "\nIOR's -F -C -e: {GUESTS} guests at once write and fsync a file each, then read their \
        neighbour's.\n1 MiB a call, encrypt=metadata. A time is that of the slower guest.\n\
        A cgroup shrinks each guest's memory for this work, page cache included, to {MEMORY} MiB."
    );
    on_each(GUESTS, |_| "$KINFS_ROOT/qemu/guest-rdma".into())?;
    let groups = Peers::ALL.iter().map(|peers| group::mount(GUESTS, peers.name()));
    let groups = groups.collect::<Result<_>>()?;
    let mut bench = Bench { workers: Vec::new(), groups, trials: 0 };
    bench.renew_workers()?;

    let (sender, others) = bench.workers.split_at_mut(1);
    let (tcp, rdma) = (link::tcp(&mut sender[0], &mut others[0])?, link::rdma()?);
    println!("From guest to guest without kinfs, MB/s: TCP {tcp}, Soft-RoCE {rdma:.1}.");

    let (tcp, rdma) = (Some((Peers::Tcp, tcp.median())), Some((Peers::Rdma, rdma)));
    let rows = [
        Row { mebibytes: FITS, limit: None, contenders: &Peers::ALL, repeats: REPEATS },
        Row { mebibytes: EXCEEDS, limit: None, contenders: &Peers::ALL, repeats: 1 },
        Row { mebibytes: FITS, limit: tcp, contenders: &Peers::ALL, repeats: 1 },
        Row { mebibytes: EXCEEDS, limit: tcp, contenders: &[Peers::Off, Peers::Tcp], repeats: 1 },
        Row { mebibytes: SMALL, limit: rdma, contenders: &[Peers::Off, Peers::Rdma], repeats: 1 },
    ];
    for row in rows {
        let runs = runs.saturating_mul(row.repeats);
        row.print(&bench.measure(&row, runs)?, runs);
    }
    Ok(())
}
