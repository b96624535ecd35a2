//! What the back ends have in common: the threads around a journal and a database.
//!
//! ```text
//! append ─► encode ─► flush ─► journal ─► write back ─► database ─► fetch
//!           (pipeline, writer)            (writer)                  (fetchers)
//! ```

pub(super) mod buffer;
mod fetchers;
mod pipeline;
mod snapshots;
mod writer;

pub use buffer::Buffer;
pub use pipeline::{Pipeline, Stages};
pub use writer::Writer;

use super::{Backend, DatabaseSnapshot, Fault, Found, Progress, Transaction, Want};
use buffer::Change;
use fetchers::Fetchers;
use snapshots::OpenSnapshots;
use std::sync::mpsc::{channel, Receiver, Sender};
use std::{io, path::PathBuf, sync::Arc, thread};

/// The segments of a journal that may be in use at once.
pub(crate) const SEGMENTS: usize = 4;

/// A callback that runs, on any thread, when there is [`Progress`].
pub type Wake = Arc<dyn Fn() + Send + Sync>;

/// Makes the journal's stages, as [`Pipeline::spawn`] does.
pub type MakeStages = fn(Writer) -> io::Result<Box<dyn Stages>>;

/// A journal: records in segments. A record is a [`Buffer`]'s bytes, which start with room for a head.
pub(super) trait JournalStore: Send {
    /// The bytes in a record, unless it is a single transaction.
    fn largest_record(&self) -> usize;
    /// Whether the segment takes `record`. If an empty one does not, [`RecordStore::write`] must be
    /// atomic.
    fn has_room(&self, record: &[u8]) -> bool;
    /// Takes a record to stable storage.
    fn append(&mut self, record: &mut [u8]) -> Result<(), Fault>;
    /// Goes on to the next segment, and says where a replay starts that leaves out the earlier ones.
    fn next_segment(&mut self) -> u64;
}

/// A database: the maps as of the last write-back.
pub(super) trait RecordStore: Send + Sync {
    /// Answers a query. The answer may include part of a write that is under way.
    fn read(&self, want: Want) -> Result<Found, Fault>;

    /// Like [`Self::read`] for several queries, which are answered in any order.
    fn read_all(&self, wants: Vec<Want>) -> Result<Vec<Found>, Fault> {
        wants.into_iter().map(|want| self.read(want)).collect()
    }

    /// Applies `changes`, which are in the order in which they were made and end with the transaction
    /// `upto`, and makes that stable along with where the next replay starts.
    fn write(&self, changes: Vec<Change<'_>>, replay_from: u64, upto: u64) -> Result<(), Fault>;

    /// See [`Backend::snapshot`].
    fn snapshot(self: Arc<Self>) -> Result<DatabaseSnapshot, Fault>;

    /// See [`Backend::is_short`].
    fn is_short(&self) -> bool;
}

/// A thread that is waited for when this is dropped.
struct Thread(Option<thread::JoinHandle<()>>);

impl Thread {
    fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<Self> {
        thread::Builder::new().name(name.into()).spawn(work).map(|handle| Self(Some(handle)))
    }
}

impl Drop for Thread {
    fn drop(&mut self) {
        self.0.take().map(thread::JoinHandle::join);
    }
}

/// The channel on which the threads report progress. It holds no more than was asked of them.
#[derive(Clone)]
struct Reporter {
    results: Sender<Result<Progress, Fault>>,
    wake: Wake,
}

impl Reporter {
    fn send(&self, results: impl IntoIterator<Item = Result<Progress, Fault>>) {
        for result in results {
            let _ = self.results.send(result);
        }
        (self.wake)();
    }
}

/// A back end whose threads are running.
pub struct StagedStore {
    stages: Box<dyn Stages>,
    fetchers: Fetchers,
    snapshots: OpenSnapshots,
    database: Arc<dyn RecordStore>,
    progress: Receiver<Result<Progress, Fault>>,
}

impl StagedStore {
    /// Starts the threads, on a `database` that has all of the `journal`. `place` is for messages.
    pub(super) fn start(
        place: PathBuf,
        journal: Box<dyn JournalStore>,
        database: Arc<dyn RecordStore>,
        stages: MakeStages,
        wake: Wake,
    ) -> Result<Self, Fault> {
        let (results, progress) = channel();
        let (reporter, io) = (Reporter { results, wake }, |error| Fault::io(&place, error));
        let fetchers = Fetchers::spawn(&database, &reporter).map_err(io)?;
        let stages =
            Writer::new(journal, database.clone(), reporter).and_then(stages).map_err(io)?;
        Ok(Self { stages, fetchers, snapshots: OpenSnapshots::new(place), database, progress })
    }
}

impl Backend for StagedStore {
    fn read(&mut self, want: Want) -> Result<Found, Fault> {
        self.database.read(want)
    }

    fn fetch(&mut self, want: Want, request: u64) {
        self.fetchers.fetch(want, request);
    }

    fn snapshot(&self) -> Result<DatabaseSnapshot, Fault> {
        Ok(self.snapshots.register(self.database.clone().snapshot()?))
    }

    fn append(&mut self, transaction: Transaction) {
        self.stages.append(transaction);
    }

    fn write_back(&mut self) {
        self.stages.end_segment();
    }

    fn start(&mut self) {
        self.stages.start();
        self.fetchers.start();
    }

    fn progress(&mut self) -> Result<Option<Progress>, Fault> {
        self.progress.try_recv().ok().transpose()
    }

    fn is_short(&self) -> bool {
        self.database.is_short()
    }
}
