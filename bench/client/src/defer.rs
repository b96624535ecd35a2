//! Changes that go into the log.

use crate::call::Source;
use crate::{Answer, Mount};
use kinfs_cache::{Cache, Deferral, Heap};
use kinfs_proto::meta::Request;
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
        self.log(|cache| cache.defer(request, self.now())).await
    }

    /// Logs a write to an inline file. If that is refused, the file has to be spilled.
    pub async fn fill(&self, ino: Ino, offset: u64, bytes: &[u8]) -> Option<Answer<'_>> {
        self.log(|cache| cache.fill(ino, offset, bytes, self.now())).await
    }

    async fn log(&self, attempt: impl Fn(&mut Cache<Heap>) -> Deferral) -> Option<Answer<'_>> {
        loop {
            match self.edit(&attempt) {
                Deferral::Done(made) => {
                    let logged = &mut self.link.borrow_mut().traffic.logged;
                    *logged += 1;
                    return Some(Answer { mount: self, source: Source::Log(*logged, made) });
                }
                Deferral::Refused => return None,
                Deferral::Wait => self.sync().await,
            }
        }
    }

    /// Waits until each change that is in the log now has been applied, or else lost.
    pub async fn sync(&self) {
        let mark = self.edit(Cache::flush_log);
        self.changed.until(|| self.peek(|cache| cache.has_stored(mark))).await;
    }
}
