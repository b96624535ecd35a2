//! Closing the seals of files that are no longer written, in the background.

use super::files::Files;
use super::seal::Seal;
use super::Result;
use crate::lock;
use kinfs_proto::Ino;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::{channel, RecvTimeoutError, Sender, TryRecvError};
use std::time::{Duration, Instant};
use std::{io, sync::Arc, thread};

/// How long a file stays open after a change. By then Linux has written it back of its own accord.
const IDLE: Duration = Duration::from_secs(35);
const ROUND: Duration = Duration::from_secs(5);
/// With more files open than this, a round closes them whether they are idle or not.
const MAX_OPEN: usize = 16_384;
/// For more files than this, one sync of the host's whole file system is cheaper.
const MAX_SYNCS: usize = 64;

/// The thread, which ends when this is dropped.
pub struct Closer {
    stop: Option<Sender<()>>,
    thread: Option<thread::JoinHandle<()>>,
}

impl Closer {
    pub fn spawn(files: Arc<Files>) -> io::Result<Self> {
        let (stop, stopped) = channel();
        let thread = thread::Builder::new().name("kinfs-seals".into()).spawn(move || {
            let go_on = || stopped.try_recv() == Err(TryRecvError::Empty);
            if let Err(error) = files.find_strays(&go_on) {
                tracing::error!("cannot look for the files that were being written: {error}");
            }
            while stopped.recv_timeout(ROUND) == Err(RecvTimeoutError::Timeout) {
                files.close_idle(IDLE, &go_on);
            }
        })?;
        Ok(Self { stop: Some(stop), thread: Some(thread) })
    }
}

impl Drop for Closer {
    fn drop(&mut self) {
        drop(self.stop.take());
        self.thread.take().map(thread::JoinHandle::join);
    }
}

impl Files {
    /// Takes over the files that an earlier process left open.
    pub fn find_strays(&self, go_on: &dyn Fn() -> bool) -> Result<()> {
        let layout = &self.disk.layout;
        for shard in layout.shards().filter(|_| self.strays.load(SeqCst)) {
            for ino in layout.files(&shard)? {
                if !go_on() {
                    return Ok(());
                }
                let seal = layout.seal(ino)?.and_then(|text| Seal::decode(ino, &text));
                if seal.is_none_or(|seal| seal.open.is_some()) {
                    report(ino, self.change(ino, |_| Ok(())));
                }
            }
            if self.open_files().len() > MAX_OPEN {
                self.close_idle(IDLE, go_on);
            }
        }
        self.strays.store(false, SeqCst);
        Ok(())
    }

    /// Closes the files that have not changed for `idle`. Torn ones are mended while `go_on`.
    pub fn close_idle(&self, idle: Duration, go_on: &dyn Fn() -> bool) {
        let (open, now) = (self.open_files(), Instant::now());
        let idle = if open.len() > MAX_OPEN { Duration::ZERO } else { idle };
        let mut due = Vec::new();
        for ino in open {
            report(ino, self.prepare(ino, go_on).map(|state| due.extend(state)));
        }
        due.retain(|file| now.saturating_duration_since(file.changed_at) >= idle);
        if due.iter().filter(|file| file.dirty).count() > MAX_SYNCS {
            // Each file's own sync reports a failure.
            let _ = self.sync_all();
        }
        due.into_iter().for_each(|file| report(file.ino, self.close(&file)));
    }

    /// Mends a file. Gives it unless it cannot be closed.
    fn prepare(&self, ino: Ino, go_on: &dyn Fn() -> bool) -> Result<Option<Due>> {
        // One object at a time, so that the file stays in use.
        while self.change(ino, |contents| Ok(!contents.has_failed() && contents.mend_one()?))? {
            if !go_on() {
                return Ok(None);
            }
        }
        self.with(ino, |contents| {
            let (changes, changed_at) = (contents.changes(), contents.changed_at());
            let due = Due { ino, changes, changed_at, dirty: contents.has_unsynced() };
            Ok((!contents.has_failed() && !contents.is_torn()).then_some(due))
        })
    }

    fn close(&self, file: &Due) -> Result<()> {
        self.sync(file.ino)?;
        self.change(file.ino, |contents| match contents.changes() == file.changes {
            true => Ok(contents.close()?),
            false => Ok(()),
        })
    }

    /// For the end of a process: closes all that can be closed without reading it.
    pub fn close_all(&self) -> io::Result<()> {
        if !*lock(&self.marked) {
            return Ok(());
        }
        self.close_idle(Duration::ZERO, &|| false);
        if self.open_files().is_empty() && !self.strays.load(SeqCst) {
            let layout = &self.disk.layout;
            layout.shards().try_for_each(|shard| super::layout::sync_directory(&shard))?;
            layout.set_all_closed(true)?;
        }
        Ok(())
    }
}

/// A file as it was before its sync.
struct Due {
    ino: Ino,
    changes: u64,
    changed_at: Instant,
    dirty: bool,
}

fn report(ino: Ino, result: Result<()>) {
    if let Err(error) = result {
        tracing::error!("inode {}: cannot take it to stable storage: {error}", ino.0);
    }
}
