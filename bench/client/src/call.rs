//! Requests and their replies.

use crate::Mount;
use kinfs_proto::meta::{Outcome, Reply, Request};
use kinfs_proto::{decode, Error, RequestId};

/// A request that is on its way. If this is dropped, the request goes on with nobody waiting.
pub struct Call<'m> {
    mount: &'m Mount,
    id: RequestId,
}

/// A reply. The inodes that it describes stay held, and its grant in use, until this is dropped.
pub struct Answer<'m> {
    mount: &'m Mount,
    reply: Vec<u8>,
}

impl Mount {
    /// Sends `request`, now or once there is a connection.
    pub fn start(&self, request: &Request<'_>) -> Call<'_> {
        Call { mount: self, id: self.with_link(|link| link.submit(request, self.now())) }
    }

    /// Sends `request`, and waits for it to succeed or fail.
    pub async fn call(&self, request: &Request<'_>) -> Result<Answer<'_>, Error> {
        self.start(request).answer().await
    }

    /// Whether the request `id` is still on its way.
    pub fn is_unanswered(&self, id: RequestId) -> bool {
        self.link.borrow().is_unanswered(id)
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
        let answer = Answer { mount, reply };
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
    fn reply(&self) -> Reply<'_> {
        decode(&self.reply).expect("it was decoded on arrival")
    }

    /// How the request ended.
    pub fn outcome(&self) -> Outcome<'_> {
        self.reply().outcome
    }
}

impl Drop for Answer<'_> {
    fn drop(&mut self) {
        self.mount.edit(|cache| cache.finished(&self.reply()));
    }
}
