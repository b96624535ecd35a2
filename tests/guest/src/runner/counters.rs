//! What `kinfs stats` and a guest's TCP say.

use std::ops::Index;

use serde_json::{Map, Value};

use crate::test::{Test, MOUNT};

/// The unit of the counters `peer_pages_*`.
pub const PAGE: u64 = 4096;

pub struct Counters(Vec<(String, u64)>);

impl Counters {
    #[track_caller]
    fn parse(json: &str) -> Self {
        let object: Map<String, Value> = serde_json::from_str(json).expect("a JSON object");
        Self(object.into_iter().filter_map(|(name, value)| Some((name, value.as_u64()?))).collect())
    }

    /// How much each counter has risen.
    pub fn since(self, before: &Self) -> Self {
        let rise = |(name, now): (String, u64)| {
            let rise = now.saturating_sub(before[&name]);
            (name, rise)
        };
        Self(self.0.into_iter().map(rise).collect())
    }

    /// Requests to either server.
    pub fn sent(&self) -> u64 {
        self["requests"] + self["data_requests"]
    }

    /// Bytes of contents that came from the servers or, in whole pages, from peers.
    pub fn fetched(&self) -> u64 {
        self["bytes_read"] + PAGE * self["peer_pages_got"]
    }

    /// Whether the I/O server or a peer was asked for anything.
    pub fn asked_for_data(&self) -> bool {
        self["data_requests"] > 0 || self["peer_pages_asked"] > 0
    }
}

impl Index<&str> for Counters {
    type Output = u64;

    #[track_caller]
    fn index(&self, name: &str) -> &u64 {
        let found = self.0.iter().find(|counter| counter.0 == name);
        &found.unwrap_or_else(|| panic!("there is no counter {name:?}")).1
    }
}

impl Test {
    #[track_caller]
    pub fn counters(&self, guest: u8) -> Counters {
        self.counters_of(guest, MOUNT)
    }

    #[track_caller]
    pub fn counters_of(&self, guest: u8, mount: &str) -> Counters {
        Counters::parse(&self.on(guest, &format!("exec kinfs stats --json {mount}")))
    }

    #[track_caller]
    pub fn server_counters(&self) -> Counters {
        Counters::parse(&self.host("kinfs stats --json \"$KINFS_DIR\""))
    }

    #[track_caller]
    pub fn rank_counters(&self, rank: u8) -> Counters {
        Counters::parse(&self.host(&format!("kinfs stats --json --rank {rank} \"$KINFS_DIR\"")))
    }

    /// What `work` adds to a guest's counters.
    #[track_caller]
    pub fn cost<T>(&self, guest: u8, work: impl FnOnce() -> T) -> Counters {
        self.cost_of(guest, MOUNT, work)
    }

    #[track_caller]
    pub fn cost_of<T>(&self, guest: u8, mount: &str, work: impl FnOnce() -> T) -> Counters {
        let before = self.counters_of(guest, mount);
        work();
        self.counters_of(guest, mount).since(&before)
    }

    /// What `work` adds to the server's counters.
    #[track_caller]
    pub fn server_cost<T>(&self, work: impl FnOnce() -> T) -> Counters {
        let before = self.server_counters();
        work();
        self.server_counters().since(&before)
    }

    /// A guest may send no more than `limit` TCP segments during `work`, renewals included.
    #[track_caller]
    pub fn sends_at_most<T>(&self, guest: u8, limit: u64, work: impl FnOnce() -> T) {
        let before = self.segments(guest);
        work();
        let sent = self.segments(guest) - before;
        assert!(sent <= limit, "{sent} TCP segments were sent, and the limit is {limit}");
    }

    /// How many TCP segments with new data a guest has sent, by its kernel's own count.
    #[track_caller]
    pub fn segments(&self, guest: u8) -> u64 {
        let text = "{ read -ra names; read -ra values; } </proc/net/netstat; \
            for i in ${!names[@]}; do [ ${names[i]} != TCPOrigDataSent ] || echo ${values[i]}; done";
        self.on(guest, text).parse().expect("a number")
    }
}
