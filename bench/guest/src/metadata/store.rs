//! A file system of a row's own, whose server is started again for each trial.

use std::{
    path::PathBuf,
    sync::atomic::{AtomicU32, Ordering::Relaxed},
    time::Duration,
};

use anyhow::{ensure, Result};
use kinfs_auth::Credential;
use kinfs_cluster::wait_until;

use super::{
    loader::Loader,
    task::Task,
    trials::{switch, Features},
};
use crate::{
    cluster::{host, scratch},
    server::Server,
};

/// The number of hosts that get a credential. They read it in place, from the cluster's scratch
/// directory.
const GUESTS: usize = 2;
const DETACH_LIMIT: Duration = Duration::from_secs(30);

pub struct Store {
    directory: PathBuf,
    credential: Credential,
    server: Server,
}

impl Store {
    /// Makes an empty file system, and serves it with all features off.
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
        let server = Server::start(&directory.join("store"), &serve_options(Features::NONE))?;
        Ok(Self { directory, credential, server })
    }

    pub fn restart(&mut self, features: Features) -> Result<()> {
        // The new server would wait for a mount that the old one still knew.
        let left = wait_until(DETACH_LIMIT, || Ok(self.server.counters(["sessions"])? == [0]))?;
        ensure!(left, "the server has not heard of an unmount");
        self.server.restart(&serve_options(features))
    }

    /// The task that mounts the file system in a guest.
    pub fn mounting(&self, guest: usize, features: Features) -> Task {
        let (directory, prefetch) = (self.directory.display(), switch(features.prefetch));
        Task::Mount {
            source: format!("{}:/", self.server.address),
            options: format!("credential={directory}/credential{guest},prefetch={prefetch}"),
        }
    }

    /// Does `work` as a client on the host, which has left again when this returns.
    pub fn load<T>(&self, work: impl FnOnce(&mut Loader) -> Result<T>) -> Result<T> {
        let mut loader = Loader::attach(&self.server.address.to_string(), &self.credential)?;
        let result = work(&mut loader)?;
        loader.detach().map(|()| result)
    }

    /// The messages that this server process has received, with a reply or without.
    pub fn requests(&self) -> Result<u64> {
        let [metadata, contents] = self.server.counters(["messages_in", "data_requests"])?;
        Ok(metadata + contents)
    }
}

fn serve_options(Features { grants, inline, .. }: Features) -> [&'static str; 4] {
    ["--directory-grants", switch(grants), "--inline-files", switch(inline)]
}
