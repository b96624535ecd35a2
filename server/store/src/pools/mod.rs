//! A file system's place in Ceph: one namespace, in a pool for each [`Class`].

mod estimate;
mod operations;
mod report;
mod tracker;

pub use operations::{
    missing, read_whole, required, run_all, run_each, run_on_existing, unless_absent,
};
pub use tracker::SpaceTracker;

use crate::{cache::Class, space::Space};
use kinfs_rados::{Cluster, Pool};
use report::Settings;
use std::sync::{mpsc, Arc};
use std::{io, thread, time::Duration};

/// The object in the pool for metadata through which the servers know of each other.
pub const CLUSTER_MAP: &str = "board";
/// The time between two questions to the monitors about space.
const POLL_INTERVAL: Duration = Duration::from_secs(2);
/// How long an OSD may take to say whether the pools may be used.
const PROBE: Duration = Duration::from_secs(3);

/// Where the objects are.
#[derive(Clone, Debug)]
pub struct Location {
    /// The pool for [`Class::Metadata`], which must be replicated.
    pub metadata: String,
    /// The pool for [`Class::Data`].
    pub data: String,
    /// The namespace within both pools. Nothing else may be there.
    pub namespace: String,
}

/// The two pools, and how full they are.
pub struct Pools {
    /// The connection to Ceph.
    pub cluster: Arc<Cluster>,
    /// The pools' names, for messages.
    pub place: Location,
    /// The room in the pools.
    pub room: SpaceTracker,
    pools: [Arc<Pool>; 2],
}

impl Pools {
    /// Opens the pools, and keeps asking how full they are for as long as they are in use.
    pub fn open(cluster: Arc<Cluster>, place: Location) -> io::Result<Arc<Self>> {
        let open = |name| cluster.pool(name, &place.namespace).map(Arc::new);
        let pools = [open(&place.metadata)?, open(&place.data)?];
        let room = SpaceTracker::new(pools[Class::Metadata as usize].clone(), &cluster.address()?);
        let pools = Arc::new(Self { cluster, place, room, pools });
        pools.check_kinds(pools.poll()?)?;
        pools.check_rights()?;
        let weak = Arc::downgrade(&pools);
        thread::Builder::new().name("kinfs-df".into()).spawn(move || loop {
            thread::sleep(POLL_INTERVAL);
            let Some(pools) = weak.upgrade() else { return };
            // Without an answer, the last one stands.
            let _ = pools.poll();
            let _ = pools.room.keep_alive();
        })?;
        Ok(pools)
    }

    /// Refuses pools that lack operations which the store needs.
    fn check_kinds(&self, [of_metadata, of_data]: [Settings; 2]) -> io::Result<()> {
        let Location { metadata, data, .. } = &self.place;
        if of_metadata.erasure_coded {
            return Err(io::Error::other(format!(
                "the pool {metadata:?} is erasure-coded, and so cannot hold metadata; \
                 choose a replicated one"
            )));
        }
        if of_data.erasure_coded && !of_data.overwrites {
            return Err(io::Error::other(format!(
                "the pool {data:?} is erasure-coded and takes no overwrites; \
                 run \"ceph osd pool set {data} allow_ec_overwrites true\""
            )));
        }
        Ok(())
    }

    /// Any key can open any pool, and only an OSD looks at its capabilities. If none answers in time,
    /// the caller's own operations will find out.
    fn check_rights(self: &Arc<Self>) -> io::Result<()> {
        let (pools, (done, answer)) = (self.clone(), mpsc::channel());
        thread::Builder::new().name("kinfs-ceph".into()).spawn(move || {
            let forbidden = |pool: &Arc<Pool>| {
                let read = pool.read("probe", 0, &mut [0]);
                read.is_err_and(|error| error.kind() == io::ErrorKind::PermissionDenied)
            };
            done.send(pools.pools.iter().position(forbidden))
        })?;
        let Ok(Some(at)) = answer.recv_timeout(PROBE) else { return Ok(()) };
        let name = [&self.place.metadata, &self.place.data][at];
        let cure = format!("give it the OSD capability \"allow rw pool={name}\"");
        Err(io::Error::other(format!("the Ceph user may not use the pool {name:?}; {cure}")))
    }

    /// The pool for accesses of `class`.
    pub fn of(&self, class: Class) -> &Pool {
        &self.pools[class as usize]
    }

    /// The space in the pool for `class`.
    pub fn space(&self, class: Class) -> Space {
        self.room.space(class)
    }

    /// Asks the monitors about the pools, and returns their settings.
    fn poll(&self) -> io::Result<[Settings; 2]> {
        let names = [&self.place.metadata, &self.place.data].map(String::as_str);
        let reports = report::ask(&self.cluster, names)?;
        self.room.revise(reports);
        Ok(reports.map(|report| report.settings))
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
