//! A file system of a row's own, whose server is started again for each trial.

use std::{
    fs::{self, File},
    net::{SocketAddr, TcpListener},
    path::PathBuf,
    process::Command,
    sync::atomic::{AtomicU32, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use anyhow::{ensure, Context, Result};
use kinfs_auth::Credential;
use serde_json::Value;

use super::{
    loader::Loader,
    task::Task,
    trials::{switch, Features},
};
use crate::cluster::{host, output, scratch, Daemon};

/// Hosts that get a credential. They read it in place, from the cluster's scratch directory.
const GUESTS: usize = 2;
const DETACH_LIMIT: Duration = Duration::from_secs(30);

pub struct Store {
    directory: PathBuf,
    credential: Credential,
    address: SocketAddr,
    server: Option<Daemon>,
}

impl Store {
    /// Makes an empty one, and serves it with all features off.
    pub fn new() -> Result<Self> {
        static MADE: AtomicU32 = AtomicU32::new(0);
        let directory = scratch(&format!("metadata{}", MADE.fetch_add(1, Relaxed)))?;
        let credential = host(&format!(
            "cd {}; kinfs init store; \
            for n in $(seq {GUESTS}); do kinfs enroll store client$n >credential$n; done; \
            kinfs enroll store loader",
            directory.display()
        ))?;
        let credential = Credential::parse(credential.as_bytes())?;
        let mut store = Self { directory, credential, address: free_address()?, server: None };
        store.start(Features::NONE).map(|()| store)
    }

    pub fn restart(&mut self, features: Features) -> Result<()> {
        // The new server would wait for a mount that the old one still knew.
        let deadline = Instant::now() + DETACH_LIMIT;
        while self.sum(&["sessions"])? > 0 {
            ensure!(Instant::now() < deadline, "the server has not heard of an unmount");
            thread::sleep(Duration::from_millis(10));
        }
        self.server = None;
        self.address = free_address()?;
        self.start(features)
    }

    fn start(&mut self, features: Features) -> Result<()> {
        let path = self.directory.join("log");
        let log = File::create(&path)?;
        let mut serve = Command::new("kinfs");
        serve.arg("serve").arg(self.directory.join("store"));
        serve.args(["--listen", &self.address.to_string()]);
        serve.args(["--directory-grants", switch(features.grants)]);
        serve.args(["--inline-files", switch(features.inline)]);
        let server = Daemon::start(serve.stdout(log.try_clone()?).stderr(log), self.address);
        self.server = Some(server.with_context(|| fs::read_to_string(path).unwrap_or_default())?);
        Ok(())
    }

    /// The task that mounts it in a guest.
    pub fn mounting(&self, guest: usize, features: Features) -> Task {
        let (directory, prefetch) = (self.directory.display(), switch(features.prefetch));
        Task::Mount {
            source: format!("{}:/", self.address),
            options: format!("credential={directory}/credential{guest},prefetch={prefetch}"),
        }
    }

    /// Does `work` as a client on the host, which has left again when this returns.
    pub fn load<T>(&self, work: impl FnOnce(&mut Loader) -> Result<T>) -> Result<T> {
        let mut loader = Loader::attach(&self.address.to_string(), &self.credential)?;
        let result = work(&mut loader)?;
        loader.detach().map(|()| result)
    }

    /// The messages that this server process has received, with a reply or without.
    pub fn requests(&self) -> Result<u64> {
        self.sum(&["messages_in", "data_requests"])
    }

    fn sum(&self, counters: &[&str]) -> Result<u64> {
        let store = self.directory.join("store").display().to_string();
        let stats: Value = serde_json::from_str(&output(&["kinfs", "stats", "--json", &store])?)?;
        let get = |&name: &&str| stats[name].as_u64().with_context(|| format!("no counter {name}"));
        counters.iter().map(get).sum()
    }
}

fn free_address() -> Result<SocketAddr> {
    Ok(TcpListener::bind("server:0")?.local_addr()?)
}
