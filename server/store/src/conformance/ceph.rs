//! The Ceph that `qemu/ceph` has started, and a test's own part of it.

use super::Store;
use crate::cache::Class;
use crate::maps::{rados::RadosStore, staged::Pipeline, tests::on, Maps};
use crate::objects::{Objects, RadosObjects};
use crate::pools::{Location, Pools, CLUSTER_MAP};
use kinfs_proto::Rank;
use kinfs_rados::{Cluster, Login, Pool, WhenFull};
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::sync::{Arc, Condvar, Mutex};
use std::time::{Duration, Instant};
use std::{env, process, thread};

const TIMEOUT: Duration = Duration::from_secs(100);
const POOLS: [&str; 2] = ["kinfs-meta", "kinfs-data"];

pub fn login() -> Login {
    let variable = |name| env::var(name).expect("run this under qemu/ceph");
    let keyring = Some(variable("KINFS_CEPH_KEYRING"));
    Login { conf: variable("KINFS_CEPH_CONF"), user: "kinfs".into(), keyring }
}

pub fn administrator() -> Login {
    Login { user: "admin".into(), keyring: None, ..login() }
}

/// Runs shell text as Ceph's administrator, and gives its output.
#[track_caller]
pub fn admin(text: &str) -> String {
    let mut shell = process::Command::new("bash");
    shell.args(["-ec", text]).env("CEPH_CONF", login().conf);
    let output = shell.current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../..")).output().unwrap();
    assert!(output.status.success(), "{text}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[track_caller]
pub fn until(what: &str, mut happened: impl FnMut() -> bool) {
    let deadline = Instant::now() + TIMEOUT;
    while !happened() {
        assert!(Instant::now() < deadline, "waited in vain until {what}");
        thread::sleep(Duration::from_millis(20));
    }
}

pub fn unique_name() -> String {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    format!("test-{}-{}", process::id(), NEXT.fetch_add(1, SeqCst))
}

pub fn open_maps(pools: &Arc<Pools>, rank: Rank, budget: usize) -> Maps {
    on(RadosStore::open(pools.clone(), rank, Pipeline::spawn, Arc::new(|| ())).unwrap(), budget)
}

/// The tests that are using Ceph. None while one has it to itself.
static USERS: (Mutex<Option<usize>>, Condvar) = (Mutex::new(Some(0)), Condvar::new());

/// A test's use of Ceph. One test may have several, which a `RwLock` would not allow.
struct Use {
    /// Shell text that undoes what a test has done to all of Ceph.
    undo: Option<&'static str>,
}

impl Use {
    /// The test has Ceph to itself if there is something to `undo`.
    fn begin(undo: Option<&'static str>) -> Self {
        let busy =
            |users: &mut Option<usize>| users.is_none_or(|count| count > 0 && undo.is_some());
        let mut users = USERS.1.wait_while(crate::lock(&USERS.0), busy).unwrap();
        *users = users.filter(|_| undo.is_none()).map(|count| count + 1);
        Self { undo }
    }
}

impl Drop for Use {
    fn drop(&mut self) {
        self.undo.map(admin);
        let mut users = crate::lock(&USERS.0);
        *users = Some(users.map_or(0, |count| count - 1));
        USERS.1.notify_all();
    }
}

/// A namespace, and a client that is never shut out of it.
pub struct Rados {
    login: Login,
    pub pools: Arc<Pools>,
    _use: Use,
}

impl Rados {
    fn at(login: Login, [metadata, data]: [String; 2], undo: Option<&'static str>) -> Self {
        let _use = Use::begin(undo);
        let place = Location { metadata, data, namespace: unique_name() };
        Self { pools: Pools::open(Cluster::connect(&login).unwrap(), place).unwrap(), login, _use }
    }

    /// A store for a test that changes all of Ceph, so that no other runs meanwhile. The shell text `undo`
    /// is run at its end.
    pub fn alone(undo: &'static str) -> Self {
        Self::at(login(), POOLS.map(String::from), Some(undo))
    }

    /// A store whose contents are in the pool `data`, which the test has made.
    pub fn with_data_in(data: &str) -> Self {
        Self::at(administrator(), [POOLS[0].into(), data.into()], None)
    }

    /// Adds a cluster map, as a file system has.
    pub fn with_cluster_map(self) -> Self {
        self.pool().change().create(true).run(CLUSTER_MAP, WhenFull::Fail).unwrap();
        self
    }

    /// A store in one new pool for both classes, which the test may fill.
    pub fn in_own_pool() -> Self {
        let pool = unique_name();
        admin(&format!("ceph osd pool create {pool} 1"));
        Self::at(administrator(), [pool.clone(), pool], None)
    }

    /// Another client, as another process would be.
    pub fn client(&self) -> Arc<Pools> {
        Pools::open(Cluster::connect(&self.login).unwrap(), self.pools.place.clone()).unwrap()
    }

    pub fn shut_out(&self, client: &Pools) {
        let address = client.cluster.address().unwrap();
        self.pools.cluster.blocklist(&address, Duration::from_secs(3600)).unwrap();
    }

    pub fn pool(&self) -> &Pool {
        self.pools.of(Class::Metadata)
    }

    /// The names of the objects of `class` that contain `part`, in order.
    pub fn names(&self, class: Class, part: &str) -> Vec<String> {
        let mut names = Vec::new();
        self.pools.of(class).list(|name| names.push(name.to_owned())).unwrap();
        names.retain(|name| name.contains(part));
        names.sort();
        names
    }
}

impl Store for Rados {
    type Objects = RadosObjects;
    const GRAIN: u64 = 4096;

    fn new() -> Self {
        Self::at(login(), POOLS.map(String::from), None)
    }

    fn maps(&self, budget: usize) -> Maps {
        open_maps(&self.pools, Rank::ROOT, budget)
    }

    fn objects(&self) -> RadosObjects {
        RadosObjects::new(self.client())
    }

    fn is_empty(&self, _: &impl Objects) -> bool {
        [Class::Metadata, Class::Data].iter().all(|&class| self.names(class, "").is_empty())
    }
}
