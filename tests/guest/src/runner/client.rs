//! A mount as a test of the peer cache sees it: where the pages that it reads come from.

use std::ops::Deref;

use crate::{
    counters::{Counters, PAGE},
    probe::{self, Probe},
    test::{Test, MOUNT},
};

pub const ENCRYPTED: &str = ",peers=tcp";
pub const CLEAR: &str = ",peers=tcp,encrypt=metadata";
pub const RDMA: &str = ",peers=rdma,encrypt=metadata";
pub const OFF: &str = ",peers=off,encrypt=metadata";

pub const MIB: u64 = 1 << 20;

/// A mount, and a probe in the test's directory there.
pub struct Client<'a> {
    test: &'a Test,
    guest: u8,
    pub point: String,
    probe: Probe<'a>,
}

impl<'a> Client<'a> {
    /// A new mount, which has no connection to a peer and has given up on none.
    #[track_caller]
    pub fn new(test: &'a Test, guest: u8, options: &str) -> Self {
        if options == RDMA {
            let checkout = probe::program().with_file_name("../..");
            let script = checkout.join("qemu/guest-rdma");
            test.on(guest, &format!("[ -e /sys/class/infiniband/rxe0 ] || {}", script.display()));
        }
        Self::at(test, guest, test.mount(guest, "server", options))
    }

    #[track_caller]
    pub fn at(test: &'a Test, guest: u8, point: String) -> Self {
        Self { test, guest, probe: test.probe_in(guest, &point), point }
    }

    /// The mount that the guest has booted with.
    #[track_caller]
    pub fn main(test: &'a Test, guest: u8) -> Self {
        Self { test, guest, point: MOUNT.into(), probe: test.probe(guest) }
    }

    #[track_caller]
    pub fn counters(&self) -> Counters {
        self.test.counters_of(self.guest, &self.point)
    }

    /// What `line` adds to the mount's counters.
    #[track_caller]
    pub fn cost(&self, line: &str) -> Counters {
        self.test.cost_of(self.guest, &self.point, || self.run(line))
    }

    /// All `size` bytes that `line` reads must come from peers. Gives its cost.
    #[track_caller]
    pub fn reads_from_peers(&self, line: &str, size: u64) -> Counters {
        let (cost, pages) = (self.cost(line), size.div_ceil(PAGE));
        assert_eq!((cost["peer_pages_asked"], cost["peer_pages_got"]), (pages, pages));
        assert_eq!((cost["bytes_read"], cost["peer_failures"]), (0, 0));
        cost
    }

    /// All `size` bytes that `line` reads must come from the I/O server, and no peer be asked.
    #[track_caller]
    pub fn asks_no_peer(&self, line: &str, size: u64) {
        let cost = self.cost(line);
        assert_eq!(cost["bytes_read"], size);
        for counter in ["peer_pages_asked", "peer_connections", "peer_failures"] {
            assert_eq!(cost[counter], 0, "{counter}");
        }
    }
}

impl<'a> Deref for Client<'a> {
    type Target = Probe<'a>;

    fn deref(&self) -> &Probe<'a> {
        &self.probe
    }
}
