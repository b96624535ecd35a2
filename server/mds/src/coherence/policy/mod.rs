//! The adaptive policy: which files are cheaper to ask about than to be told about.
//!
//! # The costs
//! A *miss* is a client's first read of a file after an update. Under `notify` a miss costs a
//! notice, its acknowledgement and a refetch, and other reads are free. Under `revalidate` every
//! read costs a question. A miss weighs about two and a half questions, so the choice turns on
//! **reads per miss**: how often each holder reads between two updates. Both can be counted under
//! either policy, since a miss is a question about an old version, and questions report the `hits`
//! that went before them.
//!
//! # The rule
//! 1. Every file starts as `notify`, and is not tracked until an update has to tell somebody.
//! 2. Such an update opens a [`WINDOW`], in which updated files are collected. If they come to be
//!    [`MANY`], they are all *marked*. If they stay few, none is.
//! 3. At a later update a file changes to `revalidate`, on the invalidation that is sent anyway:
//!    - if it has been measured at fewer than [`ENTER`] reads per miss; or
//!    - if it is marked, has not been measured yet, and over a fifth of those who were told of the
//!      last update have not been back. Were they reading twice per update, they would have been.
//! 4. It returns to `notify` at the question that takes it over [`LEAVE`] reads per miss, or when
//!    it has had no update for [`QUIET`]. That needs no message: `STATUS` is just given again.
//! 5. Nothing flaps: `ENTER` is below `LEAVE`, counts carry over at half their weight from one
//!    update to the next, and a file that has returned stays for [`REST`].
//!
//! At one update a second a file changes at its second or third update, and returns within 2.5 s.
//! With few holders the measurement is noisy, and the change takes a few more updates.

use kinfs_proto::{explain::Reason, Ino, Instant, Version};
use rustc_hash::FxHashMap;
use std::time::Duration;

const WINDOW: Duration = Duration::from_secs(1);
const MANY: usize = 8;
const ENTER: u64 = 2;
const LEAVE: u64 = 3;
const QUIET: Duration = Duration::from_secs(2);
const REST: Duration = Duration::from_secs(2);
/// Updates that are closer together are judged as one: readers have had no time to show.
const ROUND: Duration = Duration::from_millis(250);
/// Fewer reads than this say nothing.
const EVIDENCE: u64 = 8;
/// How many files are tracked at once. Any more stay as `notify`.
const MAX_TRACKED: usize = 1 << 16;
/// How often to look for files that have gone quiet, while any is tracked.
pub const SWEEP: Duration = Duration::from_millis(500);

struct Traffic {
    revalidate: bool,
    /// Whether the file changed to `revalidate` on a measurement, and not for being marked.
    measured: bool,
    marked: bool,
    /// Hits on versions up to this one date from before the updates began.
    quiet_version: Version,
    reads: u64,
    misses: u64,
    /// The holders that were told in this round, less those that have been back.
    away: u64,
    told: u64,
    round_start: Instant,
    updated: Instant,
    resting_until: Instant,
    /// The window that last collected the file.
    window: Instant,
}

impl Traffic {
    fn should_revalidate(&self) -> bool {
        if self.reads >= EVIDENCE {
            self.reads < ENTER * self.misses
        } else {
            self.marked && self.reads <= ENTER * self.misses && self.away * 5 > self.told
        }
    }
}

#[derive(Default)]
pub struct Chooser {
    files: FxHashMap<Ino, Traffic>,
    window_end: Instant,
    /// The first [`MANY`] files of the window.
    collected: Vec<Ino>,
    changes: u64,
}

impl Chooser {
    pub fn revalidates(&self, ino: Ino) -> bool {
        self.files.get(&ino).is_some_and(|file| file.revalidate)
    }

    pub fn reason(&self, ino: Ino) -> Reason {
        match self.files.get(&ino) {
            None => Reason::Quiet,
            Some(&Traffic { revalidate: false, reads, misses, .. }) => {
                Reason::Watched { reads, misses }
            }
            Some(&Traffic { measured: true, reads, misses, .. }) => {
                Reason::Outpaced { reads, misses }
            }
            Some(_) => Reason::Storm,
        }
    }

    pub fn revalidating(&self) -> usize {
        self.files.values().filter(|file| file.revalidate).count()
    }

    /// How many files have changed their policy, in either direction.
    pub fn changes(&self) -> u64 {
        self.changes
    }

    /// Notes that `told` holders lose `version` of `ino`. Returns whether the file is tracked.
    pub fn update(&mut self, ino: Ino, version: Version, told: usize, now: Instant) -> bool {
        if !self.files.contains_key(&ino) {
            if told == 0 || self.files.len() >= MAX_TRACKED {
                return false;
            }
            self.files.insert(ino, new_traffic(version, now));
        }
        self.collect(ino, now);
        let Some(file) = self.files.get_mut(&ino) else { return false };
        if now.since(file.round_start) >= ROUND {
            if !file.revalidate && now >= file.resting_until && file.should_revalidate() {
                (file.revalidate, file.measured) = (true, file.reads >= EVIDENCE);
                self.changes += 1;
            }
            // A file with few readers needs several rounds to be measured at all.
            if file.reads >= EVIDENCE {
                (file.reads, file.misses) = (file.reads / 2, file.misses.div_ceil(2));
            }
            (file.round_start, file.told, file.away) = (now, 0, 0);
        }
        file.updated = now;
        file.told += told as u64;
        file.away += told as u64;
        true
    }

    fn collect(&mut self, ino: Ino, now: Instant) {
        if now >= self.window_end {
            self.window_end = now + WINDOW;
            self.collected.clear();
        }
        let file = self.files.get_mut(&ino).filter(|file| file.window != self.window_end);
        let Some(file) = file else { return };
        file.window = self.window_end;
        if self.collected.len() == MANY {
            file.marked = true;
            return;
        }
        self.collected.push(ino);
        if self.collected.len() == MANY {
            for ino in &self.collected {
                self.files.entry(*ino).and_modify(|file| file.marked = true);
            }
        }
    }

    /// A client has asked whether `version` is `current`, having used it `hits` times unasked.
    pub fn question(&mut self, ino: Ino, version: Version, current: bool, hits: u16, now: Instant) {
        let Some(file) = self.files.get_mut(&ino) else { return };
        file.away = file.away.saturating_sub(u64::from(!current));
        if version <= file.quiet_version {
            return;
        }
        file.reads += 1 + u64::from(hits);
        file.misses += u64::from(!current);
        if file.revalidate && file.reads > LEAVE * file.misses + EVIDENCE {
            (file.revalidate, file.resting_until) = (false, now + REST);
            self.changes += 1;
        }
    }

    /// Returns a file that nobody is asking about to `notify`.
    pub fn forget(&mut self, ino: Ino) {
        self.changes += u64::from(self.files.remove(&ino).is_some_and(|file| file.revalidate));
    }

    /// Puts the quiet files back under `notify`, and returns whether any file is still tracked.
    pub fn sweep(&mut self, now: Instant) -> bool {
        self.files.retain(|_, file| {
            let quiet = now.since(file.updated) >= QUIET;
            self.changes += u64::from(quiet && file.revalidate);
            !quiet
        });
        !self.files.is_empty()
    }
}

fn new_traffic(quiet_version: Version, now: Instant) -> Traffic {
    Traffic {
        revalidate: false,
        measured: false,
        marked: false,
        quiet_version,
        reads: 0,
        misses: 0,
        away: 0,
        told: 0,
        round_start: now,
        updated: now,
        resting_until: now,
        window: Instant(0),
    }
}

#[cfg(test)]
mod tests;
