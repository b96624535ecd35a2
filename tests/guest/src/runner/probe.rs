//! The host's end of a `kinfs-probe` in a guest. See that program for its commands.

use std::{
    env,
    path::PathBuf,
    sync::mpsc::RecvTimeoutError,
    thread,
    time::{Duration, Instant},
};

use crate::{
    process::Process,
    test::{note, servers, Place, Test},
};

/// How long a command must go unanswered to count as waiting.
const WAITING: Duration = Duration::from_millis(400);

/// A result, or an error that begins with the name of its errno.
pub type Answer = Result<String, String>;

/// The path of `kinfs-probe`. Guests see it at the same path.
pub fn program() -> PathBuf {
    env::current_exe().expect("a path").with_file_name("kinfs-probe")
}

pub struct Probe<'a> {
    test: &'a Test,
    guest: u8,
    pid: String,
    process: Process,
}

impl Test {
    /// A new process in a guest, in the test's directory.
    #[track_caller]
    pub fn probe(&self, guest: u8) -> Probe<'_> {
        self.probe_in(guest, &self.dir())
    }

    #[track_caller]
    pub fn probe_in(&self, guest: u8, directory: &str) -> Probe<'_> {
        let process = self.start(Place::Guest(guest), &format!("exec {}", program().display()));
        let mut probe = Probe { test: self, guest, pid: String::new(), process };
        probe.pid = probe.run(&format!("cd {directory}; pid"));
        probe
    }

    /// A probe in a new mount, which reads what the servers have stored and asks no peer.
    #[track_caller]
    pub fn probe_without_peers(&self, guest: u8) -> Probe<'_> {
        self.probe_in(guest, &self.mount(guest, &servers(), ",peers=off"))
    }

    /// Runs `lines` in guest 1, and gives a probe in guest 2, which has seen none of it.
    #[track_caller]
    pub fn cold_after(&self, lines: &[&str]) -> Probe<'_> {
        let a = self.probe(1);
        for line in lines {
            a.run(line);
        }
        self.probe(2)
    }

    /// A probe in guest 1 and one in guest 2.
    #[track_caller]
    pub fn probes(&self) -> (Probe<'_>, Probe<'_>) {
        (self.probe(1), self.probe(2))
    }
}

impl Probe<'_> {
    /// Sends a line without waiting for its answer.
    pub fn start(&self, line: &str) {
        note(&format!("{}> {line}", self.guest));
        self.process.send(&format!("{line}\n"));
    }

    /// The answer to the line that was started, if it comes in time.
    #[track_caller]
    pub fn answer_by(&self, deadline: Instant) -> Option<Answer> {
        let line = match self.process.line(deadline) {
            Ok(line) => line,
            Err(RecvTimeoutError::Timeout) => return None,
            Err(RecvTimeoutError::Disconnected) => panic!("the probe in {} died", self.guest),
        };
        note(&format!("{}< {line}", self.guest));
        Some(match line.strip_prefix("ok ") {
            Some(result) => Ok(result.into()),
            None => Err(line.strip_prefix("error ").unwrap_or(&line).into()),
        })
    }

    /// Waits for the answer to the line that was started.
    #[track_caller]
    pub fn answer(&self) -> Answer {
        self.answer_by(self.test.deadline()).expect("the time limit has passed")
    }

    /// The line that was started must succeed.
    #[track_caller]
    pub fn finish(&self) -> String {
        self.answer().expect("the command failed")
    }

    /// The line that was started must fail with `errno`.
    #[track_caller]
    pub fn finish_with(&self, errno: &str) {
        let answer = self.answer();
        let found = answer.as_ref().err().and_then(|error| error.split(' ').next());
        assert!(found == Some(errno), "expected {errno}, found {answer:?}");
    }

    /// The line that was started must not have returned.
    #[track_caller]
    pub fn waits(&self) {
        assert_eq!(self.answer_by(Instant::now() + WAITING), None, "it should have waited");
    }

    #[track_caller]
    pub fn ask(&self, line: &str) -> Answer {
        self.start(line);
        self.answer()
    }

    #[track_caller]
    pub fn run(&self, line: &str) -> String {
        self.start(line);
        self.finish()
    }

    #[track_caller]
    pub fn number(&self, line: &str) -> u64 {
        self.run(line).parse().expect("a number")
    }

    #[track_caller]
    pub fn gives(&self, line: &str, expected: &str) {
        assert_eq!(self.run(line), expected);
    }

    #[track_caller]
    pub fn fails(&self, line: &str, errno: &str) {
        self.start(line);
        self.finish_with(errno);
    }

    /// Does `work` while this probe runs `line` without pause.
    #[track_caller]
    pub fn polling(&self, line: &str, work: impl FnOnce()) {
        self.run(&format!("poll {line}"));
        work();
        self.run("unpoll");
    }

    /// `USR1` interrupts a wait.
    #[track_caller]
    pub fn signal(&self, name: &str) {
        self.test.on(self.guest, &format!("kill -{name} {}", self.pid));
    }

    /// Sends SIGKILL, and waits until the process has gone.
    #[track_caller]
    pub fn kill(self) {
        self.signal("KILL");
        self.exits();
    }

    /// Waits until the process, which has been killed, has gone.
    #[track_caller]
    pub fn exits(mut self) {
        let (_, status) = self.process.finish(self.test.deadline());
        assert!(status.is_some(), "the process outlived SIGKILL");
    }
}

impl Drop for Probe<'_> {
    /// Lets the process end, so that its files are closed before whatever comes next.
    fn drop(&mut self) {
        if !thread::panicking() {
            self.process.finish(self.test.deadline().min(Instant::now() + Duration::from_secs(5)));
        }
    }
}
