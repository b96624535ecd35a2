//! Programs that work at random while faults strike at random, and the record of what they saw.
//!
//! The programs are probes that threads here drive. So one clock times all calls, and a guest that
//! crashes takes no record with it. A seed fixes the faults and each program's choices, but not how
//! they meet.

mod faults;
mod objects;
mod program;

use std::{
    fmt::Write,
    ops::Range,
    sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize, Ordering::SeqCst},
    sync::Mutex,
    time::Instant,
};

use kinfs_cluster::lock;
use kinfs_history::{Call, NoSpace, Outcome};

pub use faults::{
    strike, Fault, LOSSLESS, OF_DISK, OF_GUESTS, ONE_SERVER, REDUNDANT_SERVERS, SERVER_STALLED,
    SEVERAL_RANKS,
};
pub use objects::preparation;
pub use program::{survey, work, Behaviour};

pub const GUESTS: u8 = 3;
/// Each era has new files, so that logs stay short and small files are still inline.
pub const FAULTS_PER_ERA: usize = 10;

/// One guest, as its programs see it.
#[derive(Default)]
struct Host {
    /// How often the guest has crashed.
    life: AtomicU32,
    /// The start of the latest change that the guest has synced.
    progress: AtomicU64,
    /// These locks are held around each call on a file that is overwritten. On one host those are
    /// not atomic.
    overwritten: [[Mutex<()>; objects::FILES.len()]; GUESTS as usize + 1],
}

/// The state that the programs and the faults have in common.
pub struct Run {
    began: Instant,
    hosts: [Host; GUESTS as usize],
    pub era: AtomicUsize,
    pub stopping: AtomicBool,
    /// The last value, name or process that was given a number.
    numbers: AtomicU32,
    calls: Mutex<Vec<Call>>,
    faults: Mutex<Vec<(u64, String)>>,
    /// The times at which a call may find the server's disk full.
    full: Mutex<Vec<Range<u64>>>,
}

impl Run {
    pub fn new() -> Self {
        let (hosts, era, stopping, numbers, calls, faults, full) = Default::default();
        Self { began: Instant::now(), hosts, era, stopping, numbers, calls, faults, full }
    }

    /// The time since the run began, in microseconds.
    pub fn now(&self) -> u64 {
        self.began.elapsed().as_micros() as u64
    }

    fn host(&self, guest: u8) -> &Host {
        &self.hosts[usize::from(guest - 1)]
    }

    fn next_number(&self) -> u32 {
        self.next_numbers(1)
    }

    /// The first of `count` new numbers in a row.
    fn next_numbers(&self, count: u32) -> u32 {
        self.numbers.fetch_add(count, SeqCst) + 1
    }

    /// Whether each guest has made and synced a change since `time`.
    pub fn has_recovered(&self, time: u64) -> bool {
        self.hosts.iter().all(|host| host.progress.load(SeqCst) > time)
    }

    pub fn history(&self) -> Vec<Call> {
        lock(&self.calls).clone()
    }

    pub fn times_full(&self) -> Vec<Range<u64>> {
        lock(&self.full).clone()
    }

    /// The calls and the faults, a line each, in order of time.
    pub fn journal(&self) -> String {
        let mut lines = lock(&self.faults).clone();
        lines.iter_mut().for_each(|(time, line)| *line = format!("{time} {line}"));
        lines.extend(lock(&self.calls).iter().map(|call| (call.start, call.to_string())));
        lines.sort();
        lines.into_iter().map(|(_, line)| line + "\n").collect()
    }

    pub fn summary(&self) -> String {
        let calls = lock(&self.calls);
        let mut text = format!("{} calls in {} s", calls.len(), self.began.elapsed().as_secs());
        let failed = |errno: &str| (errno.to_owned(), Outcome::Failed(errno.into()));
        let unanswered = ("unanswered".into(), Outcome::Unanswered);
        let refused = ("refused for space".into(), Outcome::NoSpace(NoSpace::Refused));
        for (name, outcome) in
            [unanswered, refused, failed("EIO"), failed("ESTALE"), failed("ENOENT")]
        {
            let count = calls.iter().filter(|call| call.outcome == outcome).count();
            write!(text, ", {count} {name}").expect("a string grows");
        }
        text
    }
}
