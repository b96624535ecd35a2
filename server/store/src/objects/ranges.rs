//! Locks on ranges of files, which are given in the order in which they were asked for.

use crate::lock;
use kinfs_proto::Ino;
use std::ops::Range;
use std::sync::{Condvar, Mutex};

#[derive(Default)]
pub struct RangeLocks {
    queue: Mutex<Queue>,
    released: Condvar,
}

/// The locks that are held or awaited, oldest first. A thread has at most one.
#[derive(Default)]
struct Queue {
    requests: Vec<Request>,
    last: u64,
    waiting: usize,
}

struct Request {
    number: u64,
    ino: Ino,
    range: Range<u64>,
}

pub struct RangeGuard<'a> {
    locks: &'a RangeLocks,
    number: u64,
}

impl RangeLocks {
    pub fn lock(&self, ino: Ino, range: Range<u64>) -> RangeGuard<'_> {
        let mut queue = lock(&self.queue);
        queue.last += 1;
        let number = queue.last;
        queue.requests.push(Request { number, ino, range: range.clone() });
        let blocks = |other: &Request| {
            let overlaps = other.range.start < range.end && range.start < other.range.end;
            other.number < number && other.ino == ino && overlaps
        };
        while queue.requests.iter().any(blocks) {
            queue.waiting += 1;
            queue = self.released.wait(queue).expect("a thread of the store panicked");
            queue.waiting -= 1;
        }
        RangeGuard { locks: self, number }
    }
}

impl Drop for RangeGuard<'_> {
    fn drop(&mut self) {
        let mut queue = lock(&self.locks.queue);
        queue.requests.retain(|request| request.number != self.number);
        if queue.waiting > 0 {
            self.locks.released.notify_all();
        }
    }
}
