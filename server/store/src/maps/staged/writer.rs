//! Writing buffers to the journal, and its stable segments back to the database.

use super::buffer::{decode, Buffer};
use super::{JournalStore, RecordStore, Reporter, Thread, SEGMENTS};
use crate::maps::{Fault, Progress};
use std::sync::mpsc::{channel, Receiver, Sender};
use std::{io, iter, mem, sync::Arc};

/// A segment that is stable and will get no more records.
struct Closed {
    payloads: Vec<u8>,
    /// The segment's last transaction, and where a replay starts without the segment.
    upto: u64,
    next: u64,
}

/// The journal's last stage. After a fault, which it reports, it does nothing.
pub struct Writer {
    journal: Box<dyn JournalStore>,
    /// What the current segment has.
    payloads: Vec<u8>,
    upto: u64,
    /// The queue of closed segments. It is dropped before the thread, and so ends that.
    closed: Sender<Closed>,
    /// The closed segments that are not known to be written back, and the channel that confirms each.
    pending: usize,
    trimmed: Receiver<()>,
    reporter: Reporter,
    failed: bool,
    _write_back: Thread,
}

/// The fault has been reported.
struct Stopped;

impl Writer {
    pub(super) fn new(
        journal: Box<dyn JournalStore>,
        database: Arc<dyn RecordStore>,
        reporter: Reporter,
    ) -> io::Result<Self> {
        let ((closed, queue), (trim, trimmed), report) = (channel(), channel(), reporter.clone());
        let thread = Thread::spawn("kinfs-writeback", move || {
            while let Ok(first) = queue.recv() {
                let segments = Vec::from_iter(iter::once(first).chain(queue.try_iter()));
                match write_back(&*database, &segments) {
                    Ok(upto) => report.send([Ok(Progress::WrittenBack(upto))]),
                    Err(fault) => return report.send([Err(fault)]),
                }
                for _ in segments {
                    let _ = trim.send(());
                }
            }
        })?;
        let (payloads, upto, pending, failed) = Default::default();
        Ok(Self {
            journal,
            payloads,
            upto,
            closed,
            pending,
            trimmed,
            reporter,
            failed,
            _write_back: thread,
        })
    }

    /// An empty buffer.
    pub fn buffer(&self) -> Buffer {
        Buffer::new(self.journal.largest_record())
    }

    /// Makes `buffer` stable, reports that, and empties it. A full journal makes this wait.
    pub fn write(&mut self, buffer: &mut Buffer) {
        self.failed = self.failed || self.try_write(buffer).is_err();
        buffer.clear();
    }

    fn try_write(&mut self, buffer: &mut Buffer) -> Result<(), Stopped> {
        if !buffer.payload().is_empty() {
            if !self.journal.has_room(&buffer.bytes) {
                self.close_segment()?;
            }
            self.wait_until_pending(SEGMENTS - 1)?;
            self.payloads.extend_from_slice(buffer.payload());
            self.upto = buffer.upto;
            if self.journal.has_room(&buffer.bytes) {
                self.journal.append(&mut buffer.bytes).map_err(|fault| {
                    self.reporter.send([Err(fault)]);
                    Stopped
                })?;
            } else {
                // A transaction that no segment can hold is made stable by the database itself.
                self.close_segment()?;
                self.wait_until_pending(0)?;
            }
            self.reporter.send([Ok(Progress::Stable(self.upto))]);
        }
        if buffer.ends_segment {
            self.close_segment()?;
        }
        Ok(())
    }

    fn close_segment(&mut self) -> Result<(), Stopped> {
        if !self.payloads.is_empty() {
            let payloads = mem::take(&mut self.payloads);
            let closed = Closed { payloads, upto: self.upto, next: self.journal.next_segment() };
            self.closed.send(closed).map_err(|_| Stopped)?;
            self.pending += 1;
        }
        Ok(())
    }

    fn wait_until_pending(&mut self, most: usize) -> Result<(), Stopped> {
        while self.pending > most {
            self.trimmed.recv().map_err(|_| Stopped)?;
            self.pending -= 1;
        }
        Ok(())
    }
}

/// Writes `segments` to the database, and returns their last transaction.
fn write_back(database: &dyn RecordStore, segments: &[Closed]) -> Result<u64, Fault> {
    let mut changes = Vec::new();
    for segment in segments {
        changes.extend(decode(&segment.payloads)?);
    }
    let &Closed { upto, next, .. } = segments.last().expect("there is at least one");
    database.write(changes, next, upto).map(|()| upto)
}
