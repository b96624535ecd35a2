//! Servers of a benchmark's own on the cluster's host, and the counters of any server.

use std::{
    fs::{self, File},
    net::{SocketAddr, TcpListener, TcpStream},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    thread,
    time::{Duration, Instant},
};

use anyhow::{ensure, Context, Result};
use serde_json::Value;

use crate::cluster::{output, server_dir};

const START_LIMIT: Duration = Duration::from_secs(30);

/// A `kinfs serve`, which is killed when this is dropped. Its log is beside its store.
pub struct Server {
    pub address: SocketAddr,
    store: PathBuf,
    process: Child,
}

impl Server {
    /// Returns once it listens.
    pub fn start(store: &Path, options: &[&str]) -> Result<Self> {
        let address = TcpListener::bind("server:0")?.local_addr()?;
        let path = store.with_extension("log");
        let log = File::create(&path)?;
        let mut serve = Command::new("kinfs");
        serve.arg("serve").arg(store).args(["--listen", &address.to_string()]).args(options);
        serve.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log);
        let process = serve.spawn().context("cannot run kinfs")?;
        let mut server = Self { address, store: store.into(), process };
        let deadline = Instant::now() + START_LIMIT;
        while TcpStream::connect(address).is_err() {
            ensure!(
                server.process.try_wait()?.is_none() && Instant::now() < deadline,
                "the server does not listen on {address}: {}",
                fs::read_to_string(&path)?.trim()
            );
            thread::sleep(Duration::from_millis(10));
        }
        Ok(server)
    }

    /// Kills it, and serves its store at a new address.
    pub fn restart(&mut self, options: &[&str]) -> Result<()> {
        self.kill();
        *self = Self::start(&self.store, options)?;
        Ok(())
    }

    /// Since this process started.
    pub fn counters<const N: usize>(&self, names: [&str; N]) -> Result<[u64; N]> {
        counters(&self.store, names)
    }

    fn kill(&mut self) {
        // These fail only if it has ended already.
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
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
