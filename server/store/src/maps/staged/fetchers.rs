//! Threads that read the database, so that the cache's user never waits for the disk.

use super::{RecordStore, Reporter, Thread};
use crate::lock;
use crate::maps::{Progress, Want};
use std::collections::VecDeque;
use std::io;
use std::sync::{Arc, Condvar, Mutex};

/// The most reads that can wait for the disk at once.
const THREADS: usize = 16;
/// The most reads of one request that a thread takes together. Their keys are often close.
const CHUNK: usize = 64;

#[derive(Default)]
struct Queue {
    chunks: VecDeque<Vec<Want>>,
    stopping: bool,
}

#[derive(Default)]
pub(super) struct Fetchers {
    /// The chunks that have not been handed over yet.
    asked: Vec<(u64, Vec<Want>)>,
    shared: Arc<(Mutex<Queue>, Condvar)>,
    threads: Vec<Thread>,
}

impl Fetchers {
    pub fn spawn(database: &Arc<dyn RecordStore>, reporter: &Reporter) -> io::Result<Self> {
        let mut fetchers = Self::default();
        for _ in 0..THREADS {
            let (shared, database, reporter) =
                (fetchers.shared.clone(), database.clone(), reporter.clone());
            fetchers.threads.push(Thread::spawn("kinfs-fetch", move || {
                while let Some(chunk) = next(&shared) {
                    match database.read_all(chunk) {
                        Ok(found) => {
                            reporter.send(found.into_iter().map(Progress::Fetched).map(Ok))
                        }
                        Err(fault) => reporter.send([Err(fault)]),
                    }
                }
            })?);
        }
        Ok(fetchers)
    }

    pub fn fetch(&mut self, want: Want, request: u64) {
        match self.asked.last_mut() {
            Some((last, chunk)) if *last == request && chunk.len() < CHUNK => chunk.push(want),
            _ => self.asked.push((request, vec![want])),
        }
    }

    pub fn start(&mut self) {
        if !self.asked.is_empty() {
            let (queue, filled) = &*self.shared;
            lock(queue).chunks.extend(self.asked.drain(..).map(|(_, chunk)| chunk));
            filled.notify_one();
        }
    }
}

/// Each thread wakes the next if there is more, so that reads from memory wake few.
fn next((queue, filled): &(Mutex<Queue>, Condvar)) -> Option<Vec<Want>> {
    let waited = filled.wait_while(lock(queue), |queue| queue.chunks.is_empty() && !queue.stopping);
    let mut queue = waited.ok().filter(|queue| !queue.stopping)?;
    let (chunk, more) = (queue.chunks.pop_front(), !queue.chunks.is_empty());
    drop(queue);
    if more {
        filled.notify_one();
    }
    chunk
}

impl Drop for Fetchers {
    fn drop(&mut self) {
        lock(&self.shared.0).stopping = true;
        self.shared.1.notify_all();
    }
}
