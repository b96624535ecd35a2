//! Requests and their replies.

use crate::{LogEntry, Mount};
use kinfs_client::Made;
use kinfs_proto::meta::{Outcome, Reply, Request};
use kinfs_proto::{decode, Error, Rank, RequestId};

/// A request that is on its way. If this is dropped, the request goes on with nobody waiting.
pub struct Call<'m> {
    mount: &'m Mount,
    id: RequestId,
}

/// How a request ended. The inodes that it describes stay held, and its grant in use, until this is
/// dropped.
pub struct Answer<'m> {
    pub(crate) mount: &'m Mount,
    pub(crate) source: Source,
}

pub(crate) enum Source {
    Reply(Vec<u8>),
    /// The change was made here, and has this number in the log.
    Log(LogEntry, Option<Made>),
}

fn decoded(reply: &[u8]) -> Reply<'_> {
    decode(reply).expect("it was decoded on arrival")
}

impl Mount {
    /// Sends `request`, now or once there is a connection.
    pub fn start(&self, request: &Request<'_>) -> Call<'_> {
        let rank = self.link.borrow().route(request);
        self.start_at(rank, request)
    }

    pub(crate) fn start_at(&self, rank: Rank, request: &Request<'_>) -> Call<'_> {
        Call { mount: self, id: self.with_link(|link| link.submit(rank, request, self.now())) }
    }

    /// Sends `request`, and waits for it to succeed or fail.
    pub async fn call(&self, request: &Request<'_>) -> Result<Answer<'_>, Error> {
        self.start(request).answer().await
    }

    /// Whether the request `id` is still on its way.
    pub fn is_unanswered(&self, id: RequestId) -> bool {
        self.link.borrow().is_unanswered(id)
    }

    /// Whether `test` holds for any request that is still on its way.
    pub fn awaits(&self, test: impl Fn(&Request<'_>) -> bool) -> bool {
        self.link.borrow().unanswered().any(|request| test(&request))
    }
}

impl<'m> Call<'m> {
    /// The request's id.
    pub fn id(&self) -> RequestId {
        self.id
    }

    /// Waits for the reply.
    pub async fn answer(self) -> Result<Answer<'m>, Error> {
        let mount = self.mount;
        let reply = mount.changed.find(|| mount.link.borrow_mut().answers.remove(&self.id)).await;
        let answer = Answer { mount, source: Source::Reply(reply) };
        match answer.outcome() {
            Outcome::Failed { error } => Err(error),
            _ => Ok(answer),
        }
    }
}

impl Drop for Call<'_> {
    fn drop(&mut self) {
        self.mount.with_link(|link| link.abandon(self.id));
    }
}

impl Answer<'_> {
    /// How the request ended.
    pub fn outcome(&self) -> Outcome<'_> {
        match &self.source {
            Source::Reply(reply) => decoded(reply).outcome,
            Source::Log(_, Some(made)) => Outcome::Inode { ino: made.ino },
            Source::Log(_, None) => Outcome::Done,
        }
    }

    /// Its number in the log, if the change was deferred.
    pub fn logged(&self) -> Option<LogEntry> {
        match self.source {
            Source::Reply(_) => None,
            Source::Log(number, _) => Some(number),
        }
    }
}

impl Drop for Answer<'_> {
    fn drop(&mut self) {
        self.mount.edit(|cache| match &self.source {
            Source::Reply(reply) => cache.finished(&decoded(reply)),
            Source::Log(_, made) => made.iter().for_each(|&made| cache.finished_with(made)),
        });
    }
}
