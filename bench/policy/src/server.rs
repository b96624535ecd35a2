//! A `kinfs serve` on a new file system.

use crate::cores;
use anyhow::{ensure, Context, Result};
use kinfs_auth::Credential;
use kinfs_proto::Policy;
use rustix::process::{set_parent_process_death_signal, Signal};
use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use tempfile::TempDir;

/// A server's counters.
#[derive(Clone, Copy, Default)]
pub struct Counters {
    pub cpu_micros: u64,
    /// The messages in both directions.
    pub messages: u64,
    pub policy_changes: u64,
    pub files_revalidating: u64,
}

pub struct Server {
    pub address: String,
    pub credential: Credential,
    cluster: PathBuf,
    _process: Process,
    _dir: TempDir,
}

struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

fn kinfs(verb: &str, cluster: &Path) -> Result<Command> {
    let program = std::env::current_exe()?.with_file_name("kinfs");
    ensure!(program.exists(), "{} is missing; build it with \"make\"", program.display());
    let mut command = Command::new(program);
    command.arg(verb).arg(cluster).stdin(Stdio::null());
    Ok(command)
}

fn output(command: &mut Command) -> Result<Vec<u8>> {
    let output = command.output().context("cannot run kinfs")?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr).trim());
    Ok(output.stdout)
}

/// Has the process killed if this one is, so that no server is left behind.
#[allow(unsafe_code)]
fn kill_with_parent(command: &mut Command) -> &mut Command {
    // SAFETY: The closure makes one system call, and neither allocates nor takes a lock.
    unsafe { command.pre_exec(|| Ok(set_parent_process_death_signal(Some(Signal::KILL))?)) }
}

impl Server {
    pub fn start(policy: Policy) -> Result<Self> {
        let dir = tempfile::tempdir().context("cannot make a temporary directory")?;
        let cluster = dir.path().join("cluster");
        output(&mut kinfs("init", &cluster)?)?;
        let credential = Credential::parse(&output(kinfs("enroll", &cluster)?.arg("bench"))?)?;

        let mut serve = kinfs("serve", &cluster)?;
        serve.args(["--listen", "127.0.0.1:0", "--policy", policy.name()]).stderr(Stdio::piped());
        // Otherwise its counts would include offers of grants that no client here uses.
        serve.args(["--directory-grants", "off", "--inline-files", "off"]);
        let child = cores::on_the_others(|| kill_with_parent(&mut serve).spawn())?;
        let mut process = Process(child.context("cannot run kinfs")?);
        let mut log = BufReader::new(process.0.stderr.take().context("the server has no log")?);
        let mut said = String::new();
        let address = loop {
            ensure!(log.read_line(&mut said)? > 0, "the server ended: {}", said.trim());
            if let Some((_, address)) = said.split_once("listening on ") {
                break address.trim().to_owned();
            }
        };
        std::thread::spawn(move || io::copy(&mut log, &mut io::sink()));
        Ok(Self { address, credential, cluster, _process: process, _dir: dir })
    }

    /// Asks the server, while the load goes on.
    pub async fn counters(&self) -> Result<Counters> {
        let mut stats = kinfs("stats", &self.cluster)?;
        let text =
            String::from_utf8(tokio::task::spawn_blocking(move || output(&mut stats)).await??)?;
        let all: BTreeMap<_, _> = text.lines().filter_map(|line| line.split_once(' ')).collect();
        let counter = |name: &str| {
            let value = all.get(name).and_then(|value| value.trim().parse::<u64>().ok());
            value.with_context(|| format!("\"kinfs stats\" does not show {name}"))
        };
        Ok(Counters {
            cpu_micros: counter("cpu_micros")?,
            messages: counter("messages_in")? + counter("messages_out")?,
            policy_changes: counter("policy_changes")?,
            files_revalidating: counter("files_revalidating")?,
        })
    }
}
