//! One request to an I/O server.

use super::driver::{Inode, Mount, MountJob};
use crate::base::{Error, Memory, Result};
use crate::connection::Delivery;
use crate::connection::{Job, JobRef, Pages, Priority};
use kinfs_proto::data::{Reply, Request};
use kinfs_proto::RequestId;

/// Starts `job`. Its pages learn how it ends.
pub async fn start<M: Mount>(mount: &M, job: MountJob<M>) -> Result {
    start_as(mount, job, Delivery::Background).await
}

pub(super) async fn start_as<M: Mount>(mount: &M, job: MountJob<M>, delivery: Delivery) -> Result {
    let job = M::Memory::try_new_arc(job).map_err(|job| {
        job.redirty();
        Error::OutOfMemory
    })?;
    queue(mount, &job, delivery).await.map(drop)
}

/// Runs `job` to a reply that is no refusal. If the caller gives up, the job goes on.
pub async fn run<M: Mount>(mount: &M, job: &JobRef<M::Memory, M::Pages>) -> Result<Reply> {
    let awaited = Awaited { mount, id: queue(mount, job, Delivery::Awaited).await? };
    let result = mount.wait_data(Priority::Normal, |data| data.collect(awaited.id)).await?;
    core::mem::forget(awaited);
    result
}

/// Like [`run`], for a job whose pages the caller does not need.
pub async fn call<M: Mount>(mount: &M, job: MountJob<M>) -> Result<Reply> {
    run(mount, &M::Memory::new_arc(job)?).await
}

/// Makes a request about `inode` that moves no contents.
pub async fn ask(inode: &impl Inode, request: Request) -> Result<Reply> {
    call(inode.mount(), Job::bare(request, Some(inode.file().clone()))).await
}

/// Waits until the servers have answered each request that changes `inode`, stable or not.
pub(super) async fn drain(inode: &impl Inode) -> Result {
    let (mount, file) = (inode.mount(), inode.file());
    mount.wait_data(Priority::Normal, |data| (!data.is_changing(file)).then_some(())).await
}

async fn queue<M: Mount>(
    mount: &M,
    job: &JobRef<M::Memory, M::Pages>,
    delivery: Delivery,
) -> Result<RequestId> {
    let priority = if job.pages.is_writeback() { Priority::Writeback } else { Priority::Normal };
    mount.check_data_reach(priority).inspect_err(|_| job.redirty())?;
    let queued = mount.wait_data(priority, |data| data.submit(job, delivery, mount)).await;
    queued.inspect_err(|_| job.redirty())?
}

/// A request whose reply has not been collected.
struct Awaited<'m, M: Mount> {
    mount: &'m M,
    id: RequestId,
}

impl<M: Mount> Drop for Awaited<'_, M> {
    fn drop(&mut self) {
        self.mount.update_data(|data| data.abandon(self.id));
    }
}
