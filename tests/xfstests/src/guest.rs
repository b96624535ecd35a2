//! Inside the cluster: each guest takes batches of tests from one queue.

use std::{
    env, fs,
    io::{BufRead, BufReader},
    path::{Path, PathBuf},
    process::{Command, Stdio},
    sync::{
        mpsc::{self, Receiver, RecvTimeoutError},
        Mutex,
    },
    thread,
    time::Duration,
};

use anyhow::{bail, ensure, Context, Result};
use kinfs_cluster::{in_parallel, output, Running};

use crate::{results::Results, tree, Options};

const GUESTS: usize = 2;
/// `check` takes as long to start as a few short tests do.
const MAX_BATCH: usize = 16;
/// The size of each file system. Some tests fill theirs, which must not fill the host's disk.
const SIZE: &str = "8G";
/// How long past a test's limit a guest may be silent.
const GRACE: Duration = Duration::from_secs(120);

struct Guest<'a> {
    number: usize,
    state: &'a Path,
    results: &'a Results,
    silence_limit: Duration,
}

pub fn run_all(
    root: &Path,
    options: &Options,
    results: &Results,
    tests: Vec<String>,
) -> Result<()> {
    let state = &PathBuf::from(env::var_os("KINFS_STATE").context("this is not a cluster")?);
    tree::pack(&options.checkout, state, options.limit)?;
    let hot = output(&mut Command::new(root.join("tests/xfstests/hot-files")))?;
    fs::write(state.join("xfstests.hot"), hot)?;
    let silence_limit = Duration::from_secs(options.limit.into()) + GRACE;
    let queue = &Mutex::new(tests);
    let work = |number| {
        let outcome = Guest { number, state, results, silence_limit }.work(queue);
        // The other guest stops too, so that a new cluster can take over.
        queue.lock().expect("an intact lock").clear();
        outcome.with_context(|| format!("guest {number}"))
    };
    in_parallel(1..=GUESTS, work).map(drop)
}

/// Batches shrink towards the end, so that the guests finish together.
fn take(queue: &Mutex<Vec<String>>) -> Option<Vec<String>> {
    let mut queue = queue.lock().expect("an intact lock");
    let count = queue.len().div_ceil(GUESTS).min(MAX_BATCH);
    (count > 0).then(|| queue.drain(..count).collect())
}

impl Guest<'_> {
    fn work(&self, queue: &Mutex<Vec<String>>) -> Result<()> {
        let ((_test, test), (_scratch, scratch)) = (self.serve("test")?, self.serve("scratch")?);
        output(&mut self.on(&format!("$KINFS_ROOT/tests/xfstests/guest-setup {test} {scratch}")))?;
        while let Some(batch) = take(queue) {
            self.check(&batch)?;
            self.collect()?;
        }
        Ok(())
    }

    fn on(&self, text: &str) -> Command {
        let mut command = Command::new("on");
        command.arg(self.number.to_string()).arg(text).stdin(Stdio::null());
        command
    }

    /// Serves a file system of its own, since tests watch free space. Returns it with its source.
    fn serve(&self, role: &str) -> Result<(Running, String)> {
        let host = format!("client{}", self.number);
        let name = format!("{host}-{role}");
        let directory = self.state.join(&name);
        output(Command::new("kinfs").args(["init", "--size", SIZE]).arg(&directory))?;
        let credential = output(Command::new("kinfs").arg("enroll").arg(&directory).arg(host))?;
        fs::write(directory.with_extension("credential"), credential)?;
        let log = self.results.directory.join(name).with_extension("log");
        let (server, address) = kinfs_cluster::serve(&directory, &[], &log)?;
        Ok((server, format!("server:{}:/", address.port())))
    }

    /// Runs a batch, and records each result as it comes.
    fn check(&self, batch: &[String]) -> Result<()> {
        let text = format!("cd /mnt/xfstests; rm -rf results; ./check {} 2>&1", batch.join(" "));
        let (_check, lines) = start(self.on(&text))?;
        let mut awaited = batch.iter().peekable();
        let (mut current, mut report, mut started) = (None, String::new(), false);
        loop {
            let line = match lines.recv_timeout(self.silence_limit) {
                Ok(line) => line,
                Err(RecvTimeoutError::Disconnected) => break,
                Err(RecvTimeoutError::Timeout) if awaited.peek().is_some() => break,
                Err(RecvTimeoutError::Timeout) => bail!("it hangs after {}", batch.join(" ")),
            };
            if let Some(test) = awaited.next_if(|test| line.starts_with(*test)) {
                report = format!("{}\n", line[test.len()..].trim());
                print!("{test} {report}");
                (current, started) = (Some(test), true);
            } else if line.starts_with("Ran: ") {
                current = None;
            } else {
                report += &format!("{line}\n");
            }
            if let Some(test) = current {
                self.results.record(test, &report)?;
            }
        }
        let Some(test) = awaited.next() else { return Ok(()) };
        // `check` names the mount options just before it first mounts the scratch file system.
        ensure!(started || report.contains("MOUNT_OPTIONS"), "check did not start:\n{report}");
        self.results.record(test, &format!("[no answer] after:\n{report}"))?;
        let console = format!("console{}.log", self.number);
        fs::copy(self.state.join(console), self.results.directory.join(format!("{test}.console")))?;
        bail!("it hung or stopped in {test}")
    }

    /// Copies the files that the last batch left to the host.
    fn collect(&self) -> Result<()> {
        let pack = "cd /mnt/xfstests/results; tar -c --exclude='generic/[a-z]*' generic";
        let mut pack = Running(self.on(pack).stdout(Stdio::piped()).spawn()?);
        let archive = pack.0.stdout.take().context("no output")?;
        let mut unpack = Command::new("tar");
        unpack.args(["-x", "--no-same-owner", "-C"]).arg(&self.results.directory);
        output(unpack.stdin(archive)).map(drop)
    }
}

/// Starts a command, and returns it with the lines of its output.
fn start(mut command: Command) -> Result<(Running, Receiver<String>)> {
    let mut process = Running(command.stdout(Stdio::piped()).spawn()?);
    let output = BufReader::new(process.0.stdout.take().context("no output")?);
    let (sender, lines) = mpsc::sync_channel(0);
    thread::spawn(move || {
        let mut lines = output.split(b'\n').map_while(Result::ok);
        lines.try_for_each(|line| sender.send(String::from_utf8_lossy(&line).into_owned()))
    });
    Ok((process, lines))
}
