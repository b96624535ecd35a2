//! Servers of a benchmark's own on the cluster's host, and the counters of any server.

use std::{
    net::SocketAddr,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use kinfs_cluster::Running;
use serde_json::Value;

use crate::cluster::{output, server_dir};

/// A `kinfs serve`, which is killed when this is dropped. Its log is beside its store.
pub struct Server {
    pub address: SocketAddr,
    store: PathBuf,
    process: Option<Running>,
}

impl Server {
    /// Serves `store`, and returns once the server listens.
    pub fn start(store: &Path, options: &[&str]) -> Result<Self> {
        let (process, address) =
            kinfs_cluster::serve(store, options, &store.with_extension("log"))?;
        Ok(Self { address, store: store.into(), process: Some(process) })
    }

    /// Kills the server, and serves its store at a new address.
    pub fn restart(&mut self, options: &[&str]) -> Result<()> {
        self.process = None;
        *self = Self::start(&self.store, options)?;
        Ok(())
    }

    /// The counters with these `names`, since this process started.
    pub fn counters<const N: usize>(&self, names: [&str; N]) -> Result<[u64; N]> {
        counters(&self.store, names)
    }
}

/// The bytes of file contents that the cluster's own I/O server has sent so far.
pub fn server_bytes() -> Result<u64> {
    counters(&server_dir()?, ["bytes_read"]).map(|[bytes]| bytes)
}

fn counters<const N: usize>(store: &Path, names: [&str; N]) -> Result<[u64; N]> {
    let json = output(&["kinfs", "stats", "--json", &store.display().to_string()])?;
    let stats: Value = serde_json::from_str(&json)?;
    let mut values = [0; N];
    for (value, name) in values.iter_mut().zip(names) {
        *value = stats[name].as_u64().with_context(|| format!("no counter {name}"))?;
    }
    Ok(values)
}
