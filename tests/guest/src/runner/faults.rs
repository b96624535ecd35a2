//! Faults that a test causes. Each is mended when the test ends, however it ends.

use std::fs;

use crate::test::{state, Test};

/// The TLS record in which a guest's link flips a bit. The other end may be a server or a peer.
#[derive(Clone, Copy)]
pub enum Flip {
    /// The next record that the guest sends.
    Sent,
    /// The last record of the next message of over 16 KiB that the guest sends.
    EndOfSent,
    /// The next record that the guest receives.
    Received,
    /// The last record of the next message of over 16 KiB that the guest receives.
    EndOfReceived,
}

impl Test {
    #[track_caller]
    pub fn cut(&self, guest: u8) {
        self.defer(move |test| test.heal(guest));
        self.host(&format!("fault cut {guest}"));
    }

    #[track_caller]
    pub fn heal(&self, guest: u8) {
        self.host(&format!("fault heal {guest}"));
    }

    /// Runs `fault VERB TARGET` for a server or an OSD.
    #[track_caller]
    pub fn strike(&self, verb: &str, target: &str) {
        let target = target.to_owned();
        let text = format!("fault {verb} {target}");
        self.defer(move |test| test.mend(&target));
        self.host(&text);
    }

    #[track_caller]
    pub fn mend(&self, target: &str) {
        self.host(&format!("fault start {target}"));
    }

    #[track_caller]
    pub fn kill_server(&self) {
        self.strike("kill", "server");
    }

    #[track_caller]
    pub fn start_server(&self) {
        self.mend("server");
    }

    /// The server loses power, and its disk every unsynced page. It is down until
    /// [`Self::start_server`]. This and the other faults of the disk need a cluster that has one.
    #[track_caller]
    pub fn crash_server(&self) {
        self.strike("crash", "server");
    }

    /// Like [`Self::crash_server`], but the pages that `seed` chooses reach the disk first.
    #[track_caller]
    pub fn crash_server_during_writeback(&self, seed: u64) {
        self.defer(Self::start_server);
        self.host(&format!("fault crash server {seed}"));
    }

    /// Another program takes all the free space on the server's disk.
    #[track_caller]
    pub fn fill_disk(&self) {
        self.defer(Self::free_disk);
        self.host("fault fill disk");
    }

    #[track_caller]
    pub fn free_disk(&self) {
        self.host("fault free disk");
    }

    /// Does `work`, during which the guest's link must come to flip one bit.
    #[track_caller]
    pub fn flipping<T>(&self, guest: u8, flip: Flip, work: impl FnOnce() -> T) -> T {
        let aim = match flip {
            Flip::Sent => "out",
            Flip::EndOfSent => "out last",
            Flip::Received => "in",
            Flip::EndOfReceived => "in last",
        };
        let before = self.flips();
        self.defer(move |test| drop(test.host(&format!("fault flip {guest} off"))));
        self.host(&format!("fault flip {guest} {aim}"));
        let result = work();
        assert!(self.flips() > before, "no bit was flipped");
        result
    }

    /// How many bits the cluster's links have flipped so far.
    pub fn flips(&self) -> usize {
        fs::read_to_string(state().join("flips.log")).expect("the log of flips").lines().count()
    }
}
