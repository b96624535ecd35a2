//! One request to a metadata server, from its place in the queue to the end of its reply's use.

use super::driver::{Mount, Wait, WaitFor};
use crate::base::{Error, Memory, Result};
use crate::connection::Priority;
use crate::connection::{Collected, Submission};
use kinfs_proto::meta::{Outcome, Reply, Request};
use kinfs_proto::{decode, decode_prefix, Instant, Rank, RequestId};

/// Sends `request`, and waits for a reply that is no refusal.
pub async fn call<'m, M: Mount>(
    mount: &'m M,
    request: &Request<'_>,
    priority: Priority,
) -> Result<Answer<'m, M>> {
    submit_to(mount, None, request, priority).await?.wait(None).await
}

/// Queues `request`. From then on it will reach the server whatever happens to the caller, unless it is
/// of normal priority and times out before it has left.
pub async fn submit<'m, M: Mount>(
    mount: &'m M,
    request: &Request<'_>,
    priority: Priority,
) -> Result<Pending<'m, M>> {
    submit_to(mount, None, request, priority).await
}

/// Like [`submit`], but sends to `rank` first, whatever the request's subject.
pub async fn submit_to<'m, M: Mount>(
    mount: &'m M,
    rank: Option<Rank>,
    request: &Request<'_>,
    priority: Priority,
) -> Result<Pending<'m, M>> {
    let route = || rank.unwrap_or_else(|| mount.peek_client(|client| client.route(request)));
    mount.check_reach(priority, route)?;
    let id = queue(mount, request, Submission::new(request, rank)?, priority).await?;
    let priority = if priority == Priority::Owed { Priority::Urgent } else { priority };
    Ok(Pending { mount, id, priority })
}

/// Queues a request that has no reply.
pub async fn post(mount: &impl Mount, request: &Request<'_>) -> Result {
    queue(mount, request, Submission::new(request, None)?.one_way(), Priority::Owed).await.map(drop)
}

async fn queue<M: Mount>(
    mount: &M,
    request: &Request<'_>,
    submission: Submission<'_, M::Memory>,
    priority: Priority,
) -> Result<RequestId> {
    let mut submission = Some(submission);
    let queued = mount.wait_client(Wait::change(priority), |client| {
        let id = client.vacancy(request, priority)?;
        Some(client.submit(id, submission.take()?, mount).map(|()| id))
    });
    queued.await?
}

/// Tells `rank` that the mount is gone, if that can be done by the `deadline`.
pub async fn detach(mount: &impl Mount, rank: Rank, deadline: Instant) -> Result {
    let wait = Wait { deadline: Some(deadline), ..Wait::change(Priority::Urgent) };
    let ready = mount.wait_client(wait, |client| match client.is_online(rank) {
        true => client.cache.links[rank].give_backs.ready_to_detach().then_some(Ok(())),
        false => Some(Err(Error::Io)),
    });
    ready.await??;
    let pending = submit_to(mount, Some(rank), &Request::Detach, Priority::Urgent).await?;
    pending.wait(Some(deadline)).await.map(drop)
}

/// A request that is on its way. Dropping it leaves the reply to the cache alone.
pub struct Pending<'m, M: Mount> {
    mount: &'m M,
    id: RequestId,
    priority: Priority,
}

impl<'m, M: Mount> Pending<'m, M> {
    /// Waits for a reply that is no refusal.
    pub async fn wait(self, deadline: Option<Instant>) -> Result<Answer<'m, M>> {
        let Self { mount, id, priority } = self;
        let wait = Wait { what: WaitFor::Reply(id), priority, deadline };
        let waited = mount.wait_client(wait, |client| client.collect(id)).await;
        // A change that has failed should not happen later, where that can be helped.
        let failed = waited.as_ref().is_err_and(|&error| error != Error::Interrupted);
        if failed && priority == Priority::Normal {
            mount.update_client(|client| client.withdraw(id, mount));
        }
        let collected = waited?;
        core::mem::forget(self);
        let Collected::Reply(body) = collected else { return Err(Error::Io) };
        let answer = Answer { mount, body };
        if let Outcome::Failed { error } = answer.outcome() {
            return Err(error.into());
        }
        Ok(answer)
    }
}

impl<M: Mount> Drop for Pending<'_, M> {
    fn drop(&mut self) {
        self.mount.update_client(|client| client.abandon(self.id));
    }
}

/// A reply that the cache has taken in. The inodes that it describes stay in the cache, and its grant in
/// use, until it is dropped.
pub struct Answer<'m, M: Mount> {
    mount: &'m M,
    body: <M::Memory as Memory>::Bytes,
}

impl<M: Mount> Answer<'_, M> {
    /// The whole reply.
    pub fn reply(&self) -> Option<Reply<'_>> {
        decode(&self.body).ok()
    }

    /// How the request has ended.
    pub fn outcome(&self) -> Outcome<'_> {
        decode_prefix(&self.body).unwrap_or(Outcome::Failed { error: kinfs_proto::Error::Io })
    }
}

impl<M: Mount> Drop for Answer<'_, M> {
    fn drop(&mut self) {
        if let Some(reply) = self.reply() {
            self.mount.update(|cache| cache.finished(&reply));
        }
    }
}
