//! A file system, and the server processes that take turns on it.

use crate::{client::new_id, plain::Build};
use anyhow::{anyhow, bail, ensure, Context, Result};
use clap::ValueEnum;
use kinfs_auth::{Access, Credential};
use kinfs_proto::limits::{HEARTBEAT, LEADER_LEASE};
use kinfs_proto::Rank;
use kinfs_server::{Cluster, Placement, Rados, Role, RoleSet, Settings};
use std::io::{self, BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::{path::Path, time::Instant};
use tempfile::TempDir;

pub const MIB: u64 = 1 << 20;

/// What a server is started with.
#[derive(Clone, Copy)]
pub struct Setup {
    pub build: Build,
    pub cache: u64,
    pub store_cache: Option<u64>,
    /// Delegations are only for filling a tree. Otherwise each change is a request.
    pub grants: bool,
    pub rank: Rank,
}

impl Setup {
    pub const USUAL: Self = Self {
        build: Build::Product,
        cache: 256 * MIB,
        store_cache: None,
        grants: false,
        rank: Rank::ROOT,
    };
}

/// The server's side of [`Store::serve`]. It ends when its parent does.
pub fn serve(words: &[String]) -> Result<()> {
    let [dir, build, cache, store_cache, grants, rank] = words else {
        bail!("six words are needed")
    };
    let settings = Settings {
        listen: Some("127.0.0.1:0".into()),
        cache: Some(cache.parse()?),
        store_cache: store_cache.parse().ok(),
        directory_grants: Some(grants.parse()?),
        inline_files: Some(false),
        rank: Rank::new(rank.parse()?).filter(|&rank| rank != Rank::ROOT),
        ..Settings::default()
    };
    let role = if settings.rank.is_some() { RoleSet::Mds } else { RoleSet::All };
    let parts = Build::from_str(build, false).map_err(|error| anyhow!(error))?.parts();
    let cluster = Cluster::open(dir.as_ref())?;
    let server = kinfs_server::Server::with_parts(&cluster, role, settings, parts)?;
    println!("{}", server.address());
    std::thread::spawn(|| {
        let _ = io::copy(&mut io::stdin(), &mut io::sink());
        std::process::exit(0);
    });
    server.run()
}

pub struct Store {
    cluster: Cluster,
    credential: Credential,
    dir: TempDir,
}

impl Store {
    pub fn new(parent: &Path) -> Result<Self> {
        Self::make(parent, |dir| Cluster::init(dir, None))
    }

    /// Makes a file system in the Ceph of `qemu/ceph`.
    pub fn in_rados(parent: &Path) -> Result<Self> {
        let variable = |name| std::env::var(name).context("run this under \"qemu/ceph --\"");
        let rados = Rados {
            conf: variable("KINFS_CEPH_CONF")?,
            user: "kinfs".into(),
            keyring: Some(variable("KINFS_CEPH_KEYRING")?),
            meta_pool: "kinfs-meta".into(),
            data_pool: "kinfs-data".into(),
            namespace: format!("bench-{:x}", new_id()?.0),
        };
        Self::make(parent, |dir| Cluster::init_in(dir, &Placement { rados, io_servers: None }))
    }

    fn make(parent: &Path, init: impl FnOnce(&Path) -> Result<Cluster>) -> Result<Self> {
        let dir = tempfile::tempdir_in(parent);
        let dir =
            dir.with_context(|| format!("cannot make a directory in {}", parent.display()))?;
        let cluster = init(&dir.path().join("cluster"))?;
        let credential = Credential::parse(cluster.enroll(Access::full("bench"))?.as_bytes())?;
        Ok(Self { cluster, credential, dir })
    }

    pub fn serve(&self, setup: Setup) -> Result<Server<'_>> {
        let build = setup.build.to_possible_value().context("the build has no name")?;
        let store_cache = setup.store_cache.map_or("default".into(), |bytes| bytes.to_string());
        let mut command = Command::new(std::env::current_exe()?);
        command.arg("--serve").arg(self.dir.path().join("cluster")).arg(build.get_name());
        command.args([setup.cache.to_string(), store_cache, setup.grants.to_string()]);
        command.arg(setup.rank.number().to_string());
        let process = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        let mut server = Server { address: String::new(), rank: setup.rank, store: self, process };
        let output = server.process.stdout.take().context("the server has no output")?;
        ensure!(BufReader::new(output).read_line(&mut server.address)? > 0, "the server has ended");
        server.address.pop();
        // On RADOS the server waits until its role is free.
        let deadline = Instant::now() + 4 * LEADER_LEASE;
        while let Err(error) = server.counters(["requests"]) {
            ensure!(Instant::now() < deadline, error);
            std::thread::sleep(HEARTBEAT / 5);
        }
        Ok(server)
    }
}

/// A server's process, which is killed when this is dropped.
pub struct Server<'a> {
    pub address: String,
    pub rank: Rank,
    store: &'a Store,
    process: Child,
}

impl Server<'_> {
    pub fn credential(&self) -> &Credential {
        &self.store.credential
    }

    pub fn counters<const N: usize>(&self, names: [&str; N]) -> Result<[f64; N]> {
        let all = match self.rank {
            Rank::ROOT => self.store.cluster.stats()?,
            rank => self.store.cluster.stats_of(&[Role::Rank(rank.number())])?,
        };
        names
            .iter()
            .try_for_each(|&name| all.get(name).map(drop).context("a counter is missing"))?;
        Ok(names.map(|name| all[name] as f64))
    }

    /// How much the counters have grown since they were `before`.
    pub fn growth<const N: usize>(&self, names: [&str; N], before: [f64; N]) -> Result<[f64; N]> {
        self.counters(names).map(|now| std::array::from_fn(|at| now[at] - before[at]))
    }

    /// The most MiB that have ever been resident.
    pub fn peak_mib(&self) -> Result<f64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.process.id()))?;
        let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
        let kib = line.and_then(|line| line.split_whitespace().next()?.parse::<f64>().ok());
        Ok(kib.context("the kernel does not say what is resident")? / 1024.0)
    }
}

impl Drop for Server<'_> {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}
