//! The fetches under way, and the requests that wait for each.

use super::Want;
use hashbrown::HashMap;
use std::collections::VecDeque;

/// The most waits for fetches, over all requests. Further misses are read in place, which pushes back.
const MAX_WAITS: usize = 1 << 16;

#[derive(Default)]
pub(super) struct Fetches {
    waiters: HashMap<Want, Vec<u64>>,
    /// How many fetches each request waits for.
    outstanding: HashMap<u64, usize>,
    waits: usize,
    /// The requests whose fetches have all ended.
    pub ready: VecDeque<u64>,
}

impl Fetches {
    pub fn has_room(&self) -> bool {
        self.waits < MAX_WAITS
    }

    pub fn is_empty(&self) -> bool {
        self.waits == 0
    }

    /// Makes `request` wait for `want`. Returns true if it is the first to do so.
    pub fn join(&mut self, want: &Want, request: u64) -> bool {
        let waiters = self.waiters.entry(want.clone()).or_default();
        let first = waiters.is_empty();
        if waiters.last() != Some(&request) {
            waiters.push(request);
            *self.outstanding.entry(request).or_default() += 1;
            self.waits += 1;
        }
        first
    }

    /// Ends the waits for `want`, and returns the request that asked first.
    pub fn finish(&mut self, want: &Want) -> u64 {
        let waiters = self.waiters.remove(want).unwrap_or_default();
        self.waits -= waiters.len();
        for &request in &waiters {
            match self.outstanding.get_mut(&request) {
                Some(count) if *count > 1 => *count -= 1,
                _ => self.ready.extend(self.outstanding.remove_entry(&request).map(|(id, _)| id)),
            }
        }
        waiters.first().copied().unwrap_or(0)
    }
}
