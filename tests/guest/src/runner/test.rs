//! One running test: its directory, its time limit, its transcript and what it must undo.
//!
//! A test fails by panicking, and its transcript is then printed.

use std::{
    cell::{Cell, RefCell},
    env, fs,
    panic::{self, AssertUnwindSafe},
    path::PathBuf,
    process::Command,
    sync::Mutex,
    thread,
    time::{Duration, Instant},
};

use crate::process::Process;

pub const MOUNT: &str = "/mnt/kinfs";
pub const CREDENTIAL: &str = "/run/kinfs/credential";
/// The options with which a mount honours setuid programs and device nodes.
pub const SUID_DEV: &str = ",suid,dev";

const TIME_LIMIT: Duration = Duration::from_secs(60);
const PAUSE: Duration = Duration::from_millis(100);
/// How much of a transcript is shown: lines from its end, and characters of each.
const SHOWN_LINES: usize = 60;
const SHOWN_WIDTH: usize = 400;

static TRANSCRIPT: Mutex<Vec<String>> = Mutex::new(Vec::new());

pub fn note(text: &str) {
    let lines = text.lines().map(|line| line.chars().take(SHOWN_WIDTH).collect());
    TRANSCRIPT.lock().expect("nothing panics with the lock").extend(lines);
}

/// What the cluster's own mounts name: "server", and its standby if it has one.
pub fn servers() -> String {
    env::var("KINFS_SERVERS").expect("qemu/cluster sets KINFS_SERVERS")
}

/// The cluster's scratch directory.
pub fn state() -> PathBuf {
    env::var_os("KINFS_STATE").expect("qemu/cluster sets KINFS_STATE").into()
}

/// Where a command runs.
#[derive(Clone, Copy, PartialEq)]
pub enum Place {
    Host,
    Guest(u8),
}

pub type Body = fn(&Test);
type Undo = Box<dyn FnOnce(&Test)>;

pub struct Test {
    /// The name of the test's directory, in the root of the file system.
    pub name: String,
    pub policy: &'static str,
    pub on_rados: bool,
    /// Whether the server has a disk of its own, for the faults that need one.
    pub has_disk: bool,
    /// What to multiply counts of rounds by.
    pub scale: usize,
    /// What to multiply time limits by.
    slowdown: u32,
    deadline: Cell<Instant>,
    undo: RefCell<Vec<Undo>>,
}

/// What the tests of one cluster have in common. [`Test`] describes each field.
pub struct Conditions {
    pub policy: &'static str,
    pub on_rados: bool,
    pub has_disk: bool,
    pub scale: usize,
    pub slowdown: u32,
}

impl Test {
    /// Runs each test, and prints its result.
    pub fn run_all(tests: Vec<(String, Body)>, conditions: &Conditions) {
        panic::set_hook(Box::new(|panic| note(&panic.to_string())));
        let &Conditions { policy, on_rados, has_disk, scale, slowdown } = conditions;
        for (name, body) in tests {
            let began = Instant::now();
            let (own, deadline, undo) = (name.replace("::", "."), began.into(), RefCell::default());
            let test =
                Test { name: own, policy, on_rados, has_disk, scale, slowdown, deadline, undo };
            let passed = test.run(body);
            let transcript = std::mem::take(&mut *TRANSCRIPT.lock().expect("an intact lock"));
            println!("test {name} ... {}", if passed { "ok" } else { "FAILED" });
            if env::var_os("KINFS_TEST_TIMES").is_some() {
                println!("    {:.1?}", began.elapsed());
            }
            if !passed {
                for line in &transcript[transcript.len().saturating_sub(SHOWN_LINES)..] {
                    println!("    {line}");
                }
            }
        }
    }

    fn run(&self, body: Body) -> bool {
        let mut passed = self.attempt(|test| {
            test.succeed(Place::Guest(1), &format!("mkdir {}", test.dir()), "");
            body(test);
        });
        for undo in self.undo.take().into_iter().rev() {
            passed &= self.attempt(undo);
        }
        passed
    }

    fn attempt(&self, step: impl FnOnce(&Self)) -> bool {
        self.allow(TIME_LIMIT);
        panic::catch_unwind(AssertUnwindSafe(|| step(self))).is_ok()
    }

    /// Sets the time limit, from now.
    pub fn allow(&self, time: Duration) {
        self.deadline.set(Instant::now() + time * self.slowdown);
    }

    pub fn deadline(&self) -> Instant {
        self.deadline.get()
    }

    /// Does `undo` when the test ends, however it ends. The last to be deferred is done first.
    pub fn defer(&self, undo: impl FnOnce(&Self) + 'static) {
        self.undo.borrow_mut().push(Box::new(undo));
    }

    /// The test's directory, in a guest.
    pub fn dir(&self) -> String {
        format!("{MOUNT}/{}", self.name)
    }

    /// A directory of the test's own on the host, which goes with the cluster.
    pub fn scratch(&self) -> PathBuf {
        let scratch = state().join(&self.name);
        fs::create_dir_all(&scratch).expect("a scratch directory");
        scratch
    }

    pub fn start(&self, place: Place, text: &str) -> Process {
        let (mut command, first) = match place {
            Place::Host => (Command::new("bash"), "-c".into()),
            Place::Guest(guest) => (Command::new("on"), guest.to_string()),
        };
        note(&format!("{}# {text}", if place == Place::Host { "host" } else { &first }));
        command.arg(first).arg(format!("set -euo pipefail; {text}"));
        Process::start(command)
    }

    /// Returns the output of shell text, and whether it succeeded.
    #[track_caller]
    pub fn execute(&self, place: Place, text: &str, input: &str) -> (String, bool) {
        let mut process = self.start(place, text);
        process.send(input);
        let (output, status) = process.finish(self.deadline());
        note(&output);
        (output, status.expect("the time limit has passed").success())
    }

    #[track_caller]
    pub fn succeed(&self, place: Place, text: &str, input: &str) -> String {
        let (output, succeeded) = self.execute(place, text, input);
        assert!(succeeded, "the command failed");
        output
    }

    /// Runs shell text on the host.
    #[track_caller]
    pub fn host(&self, text: &str) -> String {
        self.succeed(Place::Host, text, "")
    }

    /// Runs shell text in a guest, without touching the file system first.
    #[track_caller]
    pub fn on(&self, guest: u8, text: &str) -> String {
        self.succeed(Place::Guest(guest), text, "")
    }

    /// Runs shell text in a guest, in the test's directory.
    #[track_caller]
    pub fn sh(&self, guest: u8, text: &str) -> String {
        self.on(guest, &format!("cd {}; {text}", self.dir()))
    }

    /// Like [`Self::sh`], in a new mount, which reads what the servers have stored.
    #[track_caller]
    pub fn sh_without_peers(&self, guest: u8, text: &str) -> String {
        self.on(guest, &format!("cd {}; {text}", self.mount(guest, &servers(), ",peers=off")))
    }

    /// Like [`Self::sh`], for text that must fail and say `complaint`.
    #[track_caller]
    pub fn refused(&self, guest: u8, text: &str, complaint: &str) {
        let text = format!("cd {}; {text}", self.dir());
        let (output, succeeded) = self.execute(Place::Guest(guest), &text, "");
        assert!(!succeeded && output.contains(complaint), "expected a failure with {complaint:?}");
    }

    /// Waits for something that happens in the background.
    #[track_caller]
    pub fn until(&self, what: &str, mut happened: impl FnMut() -> bool) {
        while !happened() {
            assert!(Instant::now() + PAUSE < self.deadline(), "waited in vain until {what}");
            thread::sleep(PAUSE);
        }
    }

    /// Mounts the test's directory once more, through `server`, and returns the mount point.
    #[track_caller]
    pub fn mount(&self, guest: u8, server: &str, options: &str) -> String {
        let source = format!("{server}:/{}", self.name);
        self.mount_source(guest, &source, &format!("credential={CREDENTIAL}{options}"))
    }

    /// Mounts `source` until the test ends, and returns the mount point.
    #[track_caller]
    pub fn mount_source(&self, guest: u8, source: &str, options: &str) -> String {
        let point = format!("/tmp/{}.{}", self.name, self.undo.borrow().len());
        self.on(guest, &format!("mkdir {point}; mount -t kinfs {source} {point} -o {options}"));
        // The unmount is lazy, since the processes of a failed test may not have died yet.
        let unmount = format!("if grep -q ' {point} ' /proc/mounts; then umount -l {point}; fi");
        self.defer(move |test| drop(test.on(guest, &unmount)));
        point
    }

    /// Makes a guest evict the names and inodes that are not in use.
    #[track_caller]
    pub fn evict(&self, guest: u8) {
        self.on(guest, "echo 2 >/proc/sys/vm/drop_caches");
    }
}
