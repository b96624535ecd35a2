//! The runs in one cluster. The cluster of kinfs also has tmpfs, and a bare TCP stream.

use std::{
    io::{self, Read, Write},
    net::TcpListener,
    path::PathBuf,
    thread,
};

use anyhow::{ensure, Result};
use kinfs_figures::turns;

use super::fixtures::MEBIBYTES;
use super::results::{Results, DELAYS, ENCRYPTED, KINFS, RIVALS, TCP, TMPFS};
use super::{rows::Row, task::own_path, task::Task, Plan, System};
use crate::cluster::{self, host, mount_kinfs, on_each, MOUNT};
use crate::{work::BLOCK, worker::Worker};

struct Contender {
    name: &'static str,
    /// The command that mounts it, without the mount point.
    mount: Option<String>,
}

/// tmpfs is mounted beside the others, so that paths are as long.
const TMPFS_MOUNT: &str = "/mnt/tmpfs";
const IN_MEMORY: Contender = Contender { name: TMPFS, mount: None };

impl Contender {
    /// Both kinds of kinfs have the same files.
    fn dir(&self) -> PathBuf {
        PathBuf::from(if self.mount.is_some() { MOUNT } else { TMPFS_MOUNT }).join("work")
    }

    /// Empties the contender's caches in both guests. The caches of the servers stay.
    fn remount(&self) -> Result<()> {
        let Some(mount) = &self.mount else { return Ok(()) };
        on_each(2, |_| format!("umount {MOUNT}; {mount} {MOUNT}")).map(drop)
    }
}

fn contenders(system: System) -> Result<Vec<Contender>> {
    if let Some(&(name, rival)) = RIVALS.iter().find(|it| it.1 == system.name()) {
        return Ok(vec![Contender { name, mount: Some(cluster::rival(rival)? + " mount") }]);
    }
    let kinfs = |name, encrypt| Contender { name, mount: Some(mount_kinfs(encrypt)) };
    Ok(vec![kinfs(KINFS, "metadata"), kinfs(ENCRYPTED, "all")])
}

/// The other end of [`Task::Stream`]. Gives its port.
fn serve_streams() -> Result<u16> {
    let listener = TcpListener::bind("server:0")?;
    let port = listener.local_addr()?.port();
    thread::spawn(move || -> io::Result<()> {
        loop {
            let ((mut socket, _), mut receiving) = (listener.accept()?, [0]);
            socket.read_exact(&mut receiving)?;
            if receiving == [0] {
                let block = vec![1; BLOCK];
                (0..MEBIBYTES).try_for_each(|_| socket.write_all(&block))?;
            }
            io::copy(&mut io::BufReader::with_capacity(BLOCK, socket), &mut io::sink())?;
        }
    });
    Ok(port)
}

/// Times one row. NaN if the result is wrong.
fn trial(
    workers: &mut [Worker; 2],
    plan: &Plan,
    row: Row,
    (dir, tag): (PathBuf, String),
) -> Result<f64> {
    let work = |host| Task::Work { row, dir: dir.clone(), tag: tag.clone(), host };
    if let Some(program) = plan.mdtest.clone().filter(|_| row == Row::Mdtest) {
        return workers[0].perform(&Task::Mdtest { dir, program });
    } else if !row.takes_two() {
        return workers[0].perform(&work(1));
    }
    if row == Row::SharedDir {
        workers[0].perform(&Task::Create { dir: own_path(row, &dir, &tag), count: 0 })?;
    }
    (1..).zip(workers.iter_mut()).try_for_each(|(host, worker)| worker.begin(&work(host)))?;
    let times = [workers[0].finish()?, workers[1].finish()?];
    let agree = Task::Agree { row, dir, tag };
    let checks = [workers[0].perform(&agree)?, workers[1].perform(&agree)?];
    Ok(if times.iter().chain(&checks).any(|it| it.is_nan()) {
        f64::NAN
    } else {
        times[0].max(times[1])
    })
}

fn start_workers() -> Result<[Worker; 2]> {
    Ok([Worker::start("compare", 1)?, Worker::start("compare", 2)?])
}

/// Puts the files in place, and runs each program once, since the first time is slow.
fn prepare(plan: &Plan, first: &Contender, rows: &[Row]) -> Result<()> {
    first.remount()?;
    cluster::guest(&format!("mkdir {TMPFS_MOUNT}; mount -t tmpfs tmpfs {TMPFS_MOUNT}"))?;
    let mut workers = start_workers()?;
    for contender in [&IN_MEMORY, first] {
        let taken = workers[0].perform(&Task::Install(contender.dir()))?;
        ensure!(!taken.is_nan(), "cannot put the files on {}", contender.name);
    }
    let mut once = rows.iter().filter(|&&row| !row.takes_two() && row != Row::Dbench);
    once.try_for_each(|&row| {
        trial(&mut workers, plan, row, (IN_MEMORY.dir(), "first".into())).map(drop)
    })
}

pub fn measure(plan: &Plan, system: System) -> Result<Results> {
    let (mut results, contenders, port) =
        (Results::default(), contenders(system)?, serve_streams()?);
    results.machine = cluster::describe()?;
    let named =
        |row: &Row| plan.rows.is_empty() || plan.rows.iter().any(|it| row.name().contains(it));
    let rows = Row::ALL.iter().copied().filter(|&row| row != Row::Mdtest || plan.mdtest.is_some());
    let rows = Vec::from_iter(rows.filter(named));
    prepare(plan, &contenders[0], &rows)?;

    for (run, delay) in (0..plan.runs).flat_map(|run| DELAYS.map(|delay| (run, delay))) {
        eprintln!("{}: run {} of {}, with {delay} ms", system.name(), run + 1, plan.runs);
        host(&format!("fault delay {delay}"))?;
        // Each worker has a time limit.
        let mut workers = start_workers()?;
        for at in turns(run, contenders.len()) {
            contenders[at].remount()?;
            // The machine's speed drifts, so tmpfs does each row straight after kinfs.
            let doers = |row: Row| {
                let local = contenders[at].name == KINFS && !row.takes_two();
                [Some(&contenders[at]), local.then_some(&IN_MEMORY)].into_iter().flatten()
            };
            for (row, contender) in rows.iter().flat_map(|&row| doers(row).map(move |it| (row, it)))
            {
                let name = contender.name;
                let taken = trial(
                    &mut workers,
                    plan,
                    row,
                    (contender.dir(), format!("{at}-{run}-{delay}")),
                )?;
                ensure!(
                    !taken.is_nan() || system != System::Kinfs,
                    "{name} has failed at: {}",
                    row.name()
                );
                results.add((name, delay, row), taken);
            }
        }
        let streams = [Row::Read, Row::Write].into_iter().filter(|_| system == System::Kinfs);
        for row in streams.filter(named) {
            let taken = workers[0].perform(&Task::Stream { port, sending: row == Row::Write })?;
            results.add((TCP, delay, row), taken);
        }
    }
    Ok(results)
}
