//! Finding where a name leads, and fetching ahead what is likely to be looked for next.

use super::call::{call, submit, submit_to, Answer};
use super::driver::{Inode, Mount};
use super::inode::{is_fresh, revalidate};
use crate::base::{Error, Host, Memory, Result};
use crate::cache::Cache;
use crate::coherence::{Need, Resolved};
use crate::connection::Priority;
use kinfs_proto::meta::{HeldName, Outcome, Place, Request};
use kinfs_proto::{Error::Stale, Ino, Rank};

/// Where `place` leads, if the cache can say.
pub fn resolve(mount: &impl Mount, place: Place<'_>) -> Option<Resolved> {
    mount.peek(|cache| cache.resolve(place, mount.now()))
}

/// What `place` in `dir` leads to. `rest` gives the names that the caller will look up below that.
pub async fn find<I: Inode>(
    dir: &I,
    place: Place<'_>,
    rest: impl FnOnce() -> Option<<<I::Mount as Mount>::Memory as Memory>::Bytes>,
) -> Result<Option<I::Ref>> {
    let mount = dir.mount();
    if let Some(found) = find_cached(dir, resolve_instead_of_asking(mount, place)).await? {
        return Ok(found);
    }
    if prefetch(mount, place).await {
        if let Some(found) = find_cached(dir, resolve(mount, place)).await? {
            return Ok(found);
        }
    }
    let rest = mount.prefetches().then(rest).flatten();
    let request = match rest.as_deref() {
        Some(rest) => Request::Walk { place, rest },
        None => Request::Lookup { place },
    };
    let answer = call(mount, &request, Priority::Normal).await?;
    match answer.outcome() {
        Outcome::Absent => Ok(None),
        outcome => obtain(dir, outcome).await.map(Some),
    }
}

/// Like [`resolve`], and an absent name earns its directory the request that it saves.
fn resolve_instead_of_asking(mount: &impl Mount, place: Place<'_>) -> Option<Resolved> {
    mount.peek(|cache| {
        let known = cache.resolve(place, mount.now())?;
        if known.target.is_none() {
            cache.prefetch.saved_a_request(place.dir);
        }
        Some(known)
    })
}

/// The inode that a `known` name leads to, if any. None if the server has to be asked.
async fn find_cached<I: Inode>(dir: &I, known: Option<Resolved>) -> Result<Option<Option<I::Ref>>> {
    let Some(known) = known else { return Ok(None) };
    let Some(target) = known.target else { return Ok(Some(None)) };
    let found = async {
        let inode = dir.obtain(target.ino).await?;
        // A kernel reads the owner and the flags in many places without asking the file system.
        if !is_fresh(&*inode, Need::Access) {
            revalidate(&*inode, Need::Access).await?;
        }
        Ok::<_, Error>(inode)
    };
    match found.await {
        // A listing tells of names whose inodes are not held.
        Err(error) if error.is(Stale) => Ok(None),
        found => found.map(|inode| Some(Some(inode))),
    }
}

/// The inode that a lookup or a creation in `dir` has ended with. The caller keeps the reply meanwhile.
pub async fn obtain<I: Inode>(dir: &I, outcome: Outcome<'_>) -> Result<I::Ref> {
    if let Outcome::Pinned { ino, rank } = outcome {
        let _held = open(dir.mount(), rank, ino).await?;
        return dir.obtain(ino).await;
    }
    let (Outcome::Inode { ino } | Outcome::Exists { ino }) = outcome else {
        return Err(Error::Protocol);
    };
    dir.obtain(ino).await
}

/// Asks `rank` for `ino` by its number. It stays in the cache while the answer lives.
pub async fn open<M: Mount>(mount: &M, rank: Rank, ino: Ino) -> Result<Answer<'_, M>> {
    submit_to(mount, Some(rank), &Request::Open { ino }, Priority::Normal).await?.wait(None).await
}

/// What `place` in `dir` is known to lead to, for a caller that is going to create it. A creation can be
/// deferred only if the name is known to be absent, so in a delegated directory this may fetch names.
pub async fn find_before_creating<I: Inode>(dir: &I, place: Place<'_>) -> Result<Option<I::Ref>> {
    let mount = dir.mount();
    let (mut known, delegated) = mount.peek(|cache| {
        let known = cache.resolve(place, mount.now());
        if known.is_some() {
            cache.prefetch.saved_a_request(place.dir);
        }
        (known, known.is_none() && cache.is_delegated(place.dir))
    });
    if delegated && prefetch(mount, place).await {
        known = resolve(mount, place);
    }
    match known.and_then(|known| known.target) {
        Some(_) => find(dir, place, || None).await,
        None => Ok(None),
    }
}

/// Counts a miss of `place`, fetches its fragment if that is due, and says whether it has.
async fn prefetch(mount: &impl Mount, place: Place<'_>) -> bool {
    let fetched = prefetch_if(mount, |cache| {
        let guess = cache.entering(mount.program(), cache.names.key_of(place), mount.now());
        guess.or_else(|| cache.missed(place, mount.now()))
    });
    fetched.await
}

/// Counts a miss of a listing that goes on `from` there, fetches its fragment with the inodes if that is
/// due, and says whether it has.
pub async fn prefetch_listing(mount: &impl Mount, from: HeldName) -> bool {
    prefetch_if(mount, |cache| cache.entering(mount.program(), from, mount.now())).await
}

async fn prefetch_if<M: Mount>(
    mount: &M,
    due: impl FnOnce(&mut Cache<M::Memory>) -> Option<Request<'static>>,
) -> bool {
    match mount.prefetches().then(|| mount.peek(due)).flatten() {
        Some(request) => call(mount, &request, Priority::Normal).await.is_ok(),
        None => false,
    }
}

/// Asks for what surrounds the hot entry at `place`, which leads to `ino`, and waits for no reply.
pub async fn prefetch_around(mount: &impl Mount, place: Place<'_>, ino: Ino) {
    for request in mount.peek(|cache| cache.hot(place, ino, mount.now())).iter().flatten() {
        // It only saves time, and so may fail.
        let _ = submit(mount, request, Priority::Normal).await;
    }
}
