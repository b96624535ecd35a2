//! What has happened between two samples. It is what `--json` prints.

use crate::{figures, mount_metrics::MOUNT};
use kinfs_auth::expiry;
use kinfs_cli::mountstats::Mounted;
use kinfs_server::admin::{Busy, Counters, Monitor, RoleStatus, Status, Survey};
use kinfs_server::metrics::SERVER;
use serde::Serialize;
use std::{cmp::Reverse, collections::BTreeMap, time::Instant};

/// The bytes that make a client or a file as busy as one operation does.
const OPERATION: u64 = 64 << 10;

pub struct Sample {
    pub at: Instant,
    pub mounts: Vec<Mounted>,
    pub survey: Option<Survey>,
}

#[derive(Serialize)]
pub struct Frame {
    /// The frame's end, in seconds since 1970.
    pub time: u64,
    /// The frame's length.
    pub seconds: f64,
    pub cluster: Option<Served>,
    pub mounts: Vec<Used>,
}

/// What the servers have done.
#[derive(Serialize)]
pub struct Served {
    pub servers: Vec<RoleStatus>,
    /// The mounts that are connected.
    pub connected: u64,
    /// How much each counter has risen, over all servers.
    pub counts: Counters,
    pub busiest_clients: Vec<Client>,
    pub busiest_files: Vec<File>,
}

#[derive(Serialize)]
pub struct Client {
    pub mount: String,
    pub host: Option<String>,
    #[serde(flatten)]
    pub load: Busy,
}

#[derive(Serialize)]
pub struct File {
    /// The inode number, in decimal. The numbers of other ranks than 0 are too large for most
    /// readers of JSON numbers.
    pub inode: String,
    pub path: Option<String>,
    #[serde(flatten)]
    pub load: Busy,
}

/// What a mount of this host has done.
#[derive(Serialize)]
pub struct Used {
    pub point: String,
    pub source: String,
    pub counts: Counters,
}

impl Frame {
    /// Makes a frame with up to `rows` of the busiest clients and files, for which `monitor` finds
    /// names.
    pub fn between(before: &Sample, now: &Sample, monitor: Option<&Monitor>, rows: usize) -> Self {
        let cluster = match (&before.survey, &now.survey, monitor) {
            (Some(before), Some(now), Some(monitor)) => Some(served(before, now, monitor, rows)),
            _ => None,
        };
        let used = |mount: &Mounted| {
            let earlier = before.mounts.iter().find(|it| it.point == mount.point);
            let counters = mount.counters.iter().filter(|(name, _)| !MOUNT.is_gauge(name));
            let count = |(name, value): &(String, u64)| {
                (name.clone(), rise(earlier.map_or(0, |it| it.counter(name)), *value))
            };
            let (point, source) = (figures::path(&mount.point), figures::path(&mount.source));
            Used { point, source, counts: counters.map(count).collect() }
        };
        let seconds = now.at.duration_since(before.at).as_secs_f64();
        Self {
            time: expiry::now(),
            seconds,
            cluster,
            mounts: now.mounts.iter().map(used).collect(),
        }
    }
}

/// How much a counter has risen. One that has fallen has started again.
fn rise(before: u64, now: u64) -> u64 {
    now.checked_sub(before).unwrap_or(now)
}

fn add(sum: &mut u64, before: u64, now: u64) {
    *sum = sum.saturating_add(rise(before, now));
}

fn add_counts(sums: &mut Counters, before: &Counters, now: &Counters) {
    for (name, &value) in now.iter().filter(|(name, _)| !SERVER.is_gauge(name)) {
        if let Some(&earlier) = before.get(name) {
            add(sums.entry(name.clone()).or_default(), earlier, value);
        }
    }
}

type Loads = BTreeMap<u64, Busy>;

fn add_loads(sums: &mut Loads, before: &Loads, now: &Loads) {
    for (&key, now) in now {
        let (sum, before) = (sums.entry(key).or_default(), before.get(&key).copied());
        let before = before.unwrap_or_default();
        add(&mut sum.operations, before.operations, now.operations);
        add(&mut sum.read, before.read, now.read);
        add(&mut sum.written, before.written, now.written);
        add(&mut sum.borrowed, before.borrowed, now.borrowed);
    }
}

fn busiest(loads: Loads, rows: usize) -> Vec<(u64, Busy)> {
    let mut loads = Vec::from_iter(loads.into_iter().filter(|it| it.1 != Busy::default()));
    loads.sort_by_key(|&(_, Busy { operations, read, written, borrowed })| {
        let weights = [operations.saturating_mul(OPERATION), read, written, borrowed];
        Reverse(weights.into_iter().fold(0, u64::saturating_add))
    });
    loads.truncate(rows);
    loads
}

fn served(before: &Survey, now: &Survey, monitor: &Monitor, rows: usize) -> Served {
    let (mut counts, mut mounts, mut files) = (Counters::new(), Loads::new(), Loads::new());
    // A server that was not heard last time is left out, or all its past would seem to be now.
    for report in &now.reports {
        let Some(earlier) = before.reports.iter().find(|it| it.address == report.address) else {
            continue;
        };
        add_counts(&mut counts, &earlier.counters, &report.counters);
        for role_report in &report.roles {
            let mut heard = earlier.roles.iter().filter(|it| !it.counters.is_empty());
            let Some(earlier) = heard.find(|it| it.role == role_report.role) else { continue };
            add_counts(&mut counts, &earlier.counters, &role_report.counters);
            add_loads(&mut mounts, &earlier.busy_mounts, &role_report.busy_mounts);
            add_loads(&mut files, &earlier.busy_files, &role_report.busy_files);
        }
    }
    let (mounts, files) = (busiest(mounts, rows), busiest(files, rows));
    let keys = |loads: &[(u64, Busy)]| Vec::from_iter(loads.iter().map(|it| it.0));
    let names = monitor.names(now, &keys(&mounts), &keys(&files));
    let client = |(key, load): (u64, Busy)| Client {
        mount: format!("{key:016x}"),
        host: names.hosts.get(&key).cloned(),
        load,
    };
    let file = |(inode, load): (u64, Busy)| File {
        inode: inode.to_string(),
        path: names.paths.get(&inode).cloned(),
        load,
    };
    // A mount has a session with each rank that it uses.
    let clients = now
        .roles()
        .filter_map(|(_, role_report)| role_report.counters.get("clients").copied())
        .max();
    Served {
        servers: Status::of(now).servers,
        connected: clients.unwrap_or(0),
        counts,
        busiest_clients: mounts.into_iter().map(client).collect(),
        busiest_files: files.into_iter().map(file).collect(),
    }
}
