//! A cluster in a temporary directory, and its server processes.

use super::*;
use kinfs_auth::TicketKey;
use std::collections::BTreeMap;
use std::io::{BufRead, BufReader};
use std::process::Output;
use std::sync::mpsc;

pub fn kinfs() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_kinfs"));
    command.env("RUST_BACKTRACE", "1").env_remove("NOTIFY_SOCKET");
    command
}

pub fn restore(backup: &Path, dir: &Path) -> Command {
    let mut command = kinfs();
    command.args(["restore", "--quiet"]).arg(backup).arg(dir);
    command
}

#[track_caller]
pub fn succeeds(command: &mut Command) -> String {
    let Output { status, stdout, stderr } = command.output().unwrap();
    assert!(status.success(), "{}", String::from_utf8_lossy(&stderr));
    String::from_utf8(stdout).unwrap()
}

/// Checks for one line that has `words`, and returns the status.
#[track_caller]
pub fn fails(command: &mut Command, words: &str) -> i32 {
    let Output { status, stdout, stderr } = command.output().unwrap();
    let line = String::from_utf8_lossy(&stderr);
    assert!(!status.success() && stdout.is_empty(), "{status}: {line}");
    assert!(line.lines().count() == 1 && line.contains(words), "{line}");
    status.code().unwrap()
}

pub struct Rig {
    pub dir: PathBuf,
    pub tickets: TicketKey,
    pub scratch: TempDir,
}

/// A `kinfs serve`, which gets SIGKILL when this is dropped.
pub struct Served {
    pub address: String,
    pub process: Child,
    log: mpsc::Receiver<String>,
}

impl Served {
    /// Waits for a line of the log that has `words`, and gives those since the last call up to it.
    #[track_caller]
    pub fn log_until(&self, words: &str) -> Vec<String> {
        let mut lines: Vec<String> = Vec::new();
        while !lines.last().is_some_and(|line| line.contains(words)) {
            lines.push(self.log.recv_timeout(Duration::from_secs(120)).expect("no such line"));
        }
        lines
    }

    pub fn signal(&self, signal: Signal) {
        rustix::process::kill_process(Pid::from_child(&self.process), signal).unwrap();
    }

    pub fn stop(mut self) {
        self.signal(Signal::TERM);
        assert!(self.process.wait().unwrap().success());
    }
}

impl Rig {
    pub fn new(flags: &[&str]) -> Self {
        let scratch = TempDir::new().unwrap();
        // Longer than the address of a Unix socket can be.
        let dir = scratch.path().join("cluster ".repeat(16));
        succeeds(kinfs().arg("init").arg(&dir).args(flags));
        Self::at(dir, scratch)
    }

    /// The cluster that is in `dir`, which is in `scratch`.
    pub fn at(dir: PathBuf, scratch: TempDir) -> Self {
        Self { tickets: Cluster::open(&dir).unwrap().keys().unwrap().tickets, dir, scratch }
    }

    /// A new cluster, its server with these `flags`, and the credential of the host `n1`.
    pub fn serving(flags: &[&str]) -> (Self, Served, Credential) {
        let rig = Self::new(&[]);
        let (server, host) = (rig.serve(flags), rig.enroll(&["n1"]));
        (rig, server, host)
    }

    /// The cluster that `kinfs restore` makes of `backup`, which must be clean.
    pub fn restored(backup: &Path, flags: &[String]) -> Self {
        let scratch = TempDir::new().unwrap();
        let dir = scratch.path().join("restored");
        succeeds(restore(backup, &dir).args(flags));
        succeeds(kinfs().arg("check").arg(&dir));
        Self::at(dir, scratch)
    }

    /// A path beside the cluster's directory.
    pub fn file(&self, name: &str) -> PathBuf {
        self.scratch.path().join(name)
    }

    pub fn backup(&self, to: &Path) -> Command {
        let mut command = self.command("backup");
        command.arg(to).arg("--quiet");
        command
    }

    pub fn command(&self, verb: &str) -> Command {
        let mut command = kinfs();
        command.arg(verb).arg(&self.dir);
        command
    }

    pub fn enroll(&self, arguments: &[&str]) -> Credential {
        Credential::parse(succeeds(self.command("enroll").args(arguments)).as_bytes()).unwrap()
    }

    pub fn server_credential(&self) -> Credential {
        Cluster::open(&self.dir).unwrap().keys().unwrap().credential
    }

    pub fn ticket(&self, host: &Credential, ino: u64, generation: u64) -> Ticket {
        let (ino, generation) = (Ino(ino), Generation(generation));
        let mac = self.tickets.sign(&host.identity().id(), ino, generation);
        Ticket { ino, generation, mac, stored: false }
    }

    pub fn counter(&self, name: &str) -> u64 {
        Cluster::open(&self.dir).unwrap().stats().unwrap()[name]
    }

    /// What `kinfs stats` shows with `flags`.
    pub fn counters(&self, flags: &[&str]) -> BTreeMap<String, u64> {
        serde_json::from_str(&succeeds(self.command("stats").arg("--json").args(flags))).unwrap()
    }

    pub fn configure(&self, text: &str) {
        std::fs::write(self.dir.join("kinfs.toml"), text).unwrap();
    }

    pub fn serve(&self, flags: &[&str]) -> Served {
        self.serve_at(&private_loopback(), flags)
    }

    pub fn serve_at(&self, address: &str, flags: &[&str]) -> Served {
        let mut command = self.command("serve");
        command.args(["--listen", address]).args(flags).stderr(Stdio::piped());
        let (copy, log) = mpsc::channel();
        let mut served = Served { address: String::new(), process: command.spawn().unwrap(), log };
        let log = BufReader::new(served.process.stderr.take().unwrap());
        let mut log = log.lines().map_while(Result::ok).inspect(move |line| {
            println!("{line}");
            copy.send(line.clone()).ok();
        });
        let address = log.find_map(|line| Some(line.split_once("listening on ")?.1.to_owned()));
        served.address = address.expect("the server ended");
        std::thread::spawn(|| log.count());
        served
    }
}

/// Any port on a loopback address of its own, which nobody else takes while its server restarts.
fn private_loopback() -> String {
    use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
    static NEXT: AtomicU8 = AtomicU8::new(2);
    let [low, high, ..] = std::process::id().to_le_bytes();
    format!("127.{high}.{low}.{}:0", NEXT.fetch_add(1, Relaxed))
}

impl Drop for Served {
    fn drop(&mut self) {
        self.process.kill().unwrap();
        self.process.wait().unwrap();
    }
}
