//! Changes that go into the log.

use crate::call::Source;
use crate::{Answer, LogEntry, Mount};
use kinfs_client::{Cache, Deferral, Heap};
use kinfs_proto::meta::{Request, Written};
use kinfs_proto::{Error, Ino};

impl Mount {
    /// Makes a change here if the mount may, or else asks the server for it.
    pub async fn change(&self, request: &Request<'_>) -> Result<Answer<'_>, Error> {
        match self.defer(request).await {
            Some(answer) => Ok(answer),
            None => self.call(request).await,
        }
    }

    /// Makes a change here, if the mount may.
    pub async fn defer(&self, request: &Request<'_>) -> Option<Answer<'_>> {
        if !self.features.defer {
            return None;
        }
        self.log(request.subject()?, |cache| cache.defer(request, self.now())).await
    }

    /// Logs a write to an inline file. If that is refused, the file has to be spilled.
    pub async fn fill(&self, ino: Ino, offset: u64, bytes: &[u8]) -> Option<Answer<'_>> {
        let fill = || self.log(ino, |cache| cache.fill(ino, offset, bytes, self.now()));
        if let Some(answer) = fill().await {
            return Some(answer);
        }
        // More space is reserved as the log is applied.
        self.sync().await;
        fill().await
    }

    /// Closes a file that is open for writing and has no dirty page. If that has logged the end of
    /// its grant, gives the number.
    pub fn close_clean(&self, ino: Ino, written: Option<Written>) -> Option<LogEntry> {
        if self.features.defer
            && self.edit(|cache| cache.close_and_release(ino, written, self.now()))
        {
            self.edit(|cache| cache.grant_returned(ino));
            return Some(self.count_logged(ino));
        }
        self.edit(|cache| cache.closed_for_writing(ino));
        None
    }

    async fn log(
        &self,
        ino: Ino,
        attempt: impl Fn(&mut Cache<Heap>) -> Deferral,
    ) -> Option<Answer<'_>> {
        let mut deferral = self.edit(&attempt);
        if deferral == Deferral::Wait {
            let decided = || Some(self.peek(&attempt)).filter(|&again| again != Deferral::Wait);
            deferral = self.changed.find(decided).await;
        }
        let Deferral::Done(made) = deferral else { return None };
        Some(Answer { mount: self, source: Source::Log(self.count_logged(ino), made) })
    }

    fn count_logged(&self, ino: Ino) -> LogEntry {
        self.with_link(|link| {
            let rank = link.cache.inodes.rank_of(ino);
            link.logged[rank] += 1;
            LogEntry { rank, number: link.logged[rank] }
        })
    }

    /// Waits until each change that is in the log now has been applied, or else lost.
    pub async fn sync(&self) {
        for rank in self.peek(|cache| cache.links.ranks()).iter() {
            let mark = self.edit(|cache| cache.links.flush_log(rank));
            self.changed.until(|| self.peek(|cache| cache.links.has_stored(mark))).await;
        }
    }
}
