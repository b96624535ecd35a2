//! A file system's place in Ceph: one namespace, in a pool for each [`Class`].

use crate::{cache::Class, lock, objects::Space};
use kinfs_rados::{is_absent, Cluster, Pending, Pool, WhenFull, Write};
use serde_json::Value;
use std::collections::VecDeque;
use std::sync::{mpsc, Arc, Mutex};
use std::{io, thread, time::Duration};

/// The operations that one caller has under way at once.
const WINDOW: usize = 64;
/// The time between two questions to the monitors about space.
const SURVEY: Duration = Duration::from_secs(2);
/// How long an OSD may take to say whether the pools may be used.
const PROBE: Duration = Duration::from_secs(3);

/// Where the objects are.
#[derive(Clone, Debug)]
pub struct Place {
    /// The pool for [`Class::Metadata`], which must be replicated.
    pub metadata: String,
    /// That for [`Class::Data`].
    pub data: String,
    /// Within both. Nothing else may be there.
    pub namespace: String,
}

/// The two pools, and how full they are.
pub struct Pools {
    /// The connection to Ceph.
    pub cluster: Arc<Cluster>,
    /// For messages.
    pub place: Place,
    pools: [Pool; 2],
    space: Mutex<[Option<Space>; 2]>,
}

impl Pools {
    /// Opens them, and keeps asking how full they are for as long as they are in use.
    pub fn open(cluster: Arc<Cluster>, place: Place) -> io::Result<Arc<Self>> {
        let open = |name| cluster.pool(name, &place.namespace);
        let pools = [open(&place.metadata)?, open(&place.data)?];
        let pools = Arc::new(Self { cluster, place, pools, space: Mutex::default() });
        pools.check_rights()?;
        pools.survey();
        let weak = Arc::downgrade(&pools);
        thread::Builder::new().name("kinfs-df".into()).spawn(move || loop {
            thread::sleep(SURVEY);
            let Some(pools) = weak.upgrade() else { return };
            pools.survey();
        })?;
        Ok(pools)
    }

    /// Any key can open any pool, and only an OSD looks at its capabilities. If none answers in time,
    /// the caller's own operations will find out.
    fn check_rights(self: &Arc<Self>) -> io::Result<()> {
        let (pools, (done, verdict)) = (self.clone(), mpsc::channel());
        thread::Builder::new().name("kinfs-ceph".into()).spawn(move || {
            let forbidden = |pool: &Pool| {
                let read = pool.read("probe", 0, &mut [0]);
                read.is_err_and(|error| error.kind() == io::ErrorKind::PermissionDenied)
            };
            done.send(pools.pools.iter().position(forbidden))
        })?;
        let Ok(Some(at)) = verdict.recv_timeout(PROBE) else { return Ok(()) };
        let name = [&self.place.metadata, &self.place.data][at];
        let cure = format!("give it the OSD capability \"allow rw pool={name}\"");
        Err(io::Error::other(format!("the Ceph user may not use the pool {name:?}; {cure}")))
    }

    /// The pool for accesses of `class`.
    pub fn of(&self, class: Class) -> &Pool {
        &self.pools[class as usize]
    }

    /// Its room as Ceph has last reported it, which takes a running manager.
    pub fn space(&self, class: Class) -> Option<Space> {
        lock(&self.space)[class as usize]
    }

    /// Without an answer, the last one stands.
    fn survey(&self) {
        let report = self.cluster.command(r#"{"prefix":"df","detail":"detail","format":"json"}"#);
        if let Some(report) = report.ok().and_then(|text| serde_json::from_slice(&text).ok()) {
            *lock(&self.space) =
                [&self.place.metadata, &self.place.data].map(|name| room(&report, name));
        }
    }

    /// Removes every object of `class`, and the one called `last` only after the rest.
    pub fn purge(&self, class: Class, last: &str) -> io::Result<()> {
        let (pool, mut names) = (self.of(class), Vec::new());
        pool.list(|name| names.extend((name != last).then(|| name.to_owned())))?;
        let remove =
            |names: Vec<String>| run_all(names.into_iter().map(|it| (it, pool.change().remove())));
        remove(names).and_then(|()| remove(vec![last.into()]))
    }
}

fn room(report: &Value, name: &str) -> Option<Space> {
    report["stats"]["total_bytes"].as_u64().filter(|&total| total > 0)?;
    let stats = &report["pools"].as_array()?.iter().find(|pool| pool["name"] == name)?["stats"];
    let (used, free) = (stats["stored"].as_u64()?, stats["max_avail"].as_u64()?);
    let quota = stats["quota_bytes"].as_u64().filter(|&quota| quota > 0).unwrap_or(u64::MAX);
    let total = used.saturating_add(free).min(quota);
    Some(Space { total, free: total.saturating_sub(used) })
}

/// Runs operations side by side, however full their pool. One that finds no object has nothing to do.
pub fn run_all<'a>(operations: impl Iterator<Item = (String, Write<'a>)>) -> io::Result<()> {
    let finish = |pending: Pending<'_>| unless_absent(pending.wait()).map(drop);
    let mut under_way = VecDeque::new();
    for (name, operation) in operations {
        under_way.push_back(operation.submit(&name, WhenFull::Proceed)?);
        (under_way.len() > WINDOW)
            .then(|| under_way.pop_front())
            .flatten()
            .map_or(Ok(()), finish)?;
    }
    under_way.into_iter().try_for_each(finish)
}

/// None if the object does not exist.
pub fn unless_absent<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    result.map(Some).or_else(|error| is_absent(&error).then_some(None).ok_or(error))
}

/// All the bytes of an object, if it exists. Nobody may be changing it.
pub fn read_whole(pool: &Pool, name: &str) -> io::Result<Option<Vec<u8>>> {
    const STEP: usize = 1 << 20;
    let mut bytes = Vec::new();
    loop {
        let start = bytes.len();
        bytes.resize(start + STEP, 0);
        let Some(len) = unless_absent(pool.read(name, start as u64, &mut bytes[start..]))? else {
            return Ok(None);
        };
        bytes.truncate(start + len);
        if len < STEP {
            return Ok(Some(bytes));
        }
    }
}
