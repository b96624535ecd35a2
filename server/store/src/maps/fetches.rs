//! The fetches under way, and the requests that wait for each.

use super::Want;
use hashbrown::HashMap;
use std::collections::VecDeque;

/// Waits for fetches, over all requests. Beyond this a miss is read in place, which pushes back.
const MAX_WAITS: usize = 1 << 16;

#[derive(Default)]
pub(super) struct Fetches {
    waiters: HashMap<Want, Vec<u64>>,
    /// How many fetches each request waits for.
    outstanding: HashMap<u64, usize>,
    waits: usize,
    /// Requests that wait no more.
    pub ready: VecDeque<u64>,
}

impl Fetches {
    pub fn has_room(&self) -> bool {
        self.waits < MAX_WAITS
    }

    pub fn is_empty(&self) -> bool {
        self.waits == 0
    }

    /// Has `request` wait for `want`. True if nobody did yet.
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

    /// Gives the request that asked first.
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
