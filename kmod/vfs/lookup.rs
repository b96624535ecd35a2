// SPDX-License-Identifier: GPL-2.0

//! Finding where a name leads, and fetching ahead what is likely to be looked for next.

use crate::clock;
use crate::net::Priority;
use crate::node::Node;
use crate::{heap::Cache, Inode, SuperBlock};
use kinfs_client::{Need, Program, Resolved};
use kinfs_proto::meta::{HeldName, Outcome, Place, Request};
use kinfs_proto::{limits::MAX_NAME, Ino, Instant, Name, NameHash, Rank};
use sys::errno::{ENAMETOOLONG, EPROTO, ESTALE};
use sys::prelude::*;
use sys::{memory::Bytes, task};

/// What a name leads to, if anything.
type Found = Option<ARef<Inode>>;

impl Node {
    /// The name `name` in this directory. Each `place` below is one of these.
    pub(crate) fn place<'a>(self: &Inode, name: &'a [u8]) -> Result<Place<'a>> {
        let error = if name.len() > MAX_NAME { ENAMETOOLONG } else { EINVAL };
        Ok(Place { dir: self.ino(), name: Name::new(name).map_err(|_| error)? })
    }

    /// Where `place` leads, if the cache can say.
    pub(crate) fn resolve(self: &Inode, place: Place<'_>) -> Option<Resolved> {
        self.mount().meta().peek(|cache| cache.resolve(place, clock::now()))
    }

    fn find_cached(self: &Inode, place: Place<'_>) -> Result<Option<Found>> {
        let Some(known) = self.resolve(place) else { return Ok(None) };
        // The kernel reads the owner and the flags in many places without asking us.
        let obtain = |ino| {
            let inode = Node::obtain(self.sb(), ino)?;
            inode.refresh(Need::Access).map(|()| inode)
        };
        match known.target.map(|target| obtain(target.ino)).transpose() {
            // A listing tells of names whose inodes are not held.
            Err(error) if error == ESTALE => Ok(None),
            found => found.map(Some),
        }
    }

    /// What `place` leads to. `rest` gives the names that the caller will look up below that.
    pub(crate) fn find(
        self: &Inode,
        place: Place<'_>,
        rest: impl FnOnce() -> Option<Bytes>,
    ) -> Result<Found> {
        let mount = self.mount();
        if let Some(found) = self.find_cached(place)? {
            if found.is_none() {
                mount.meta().peek(|cache| cache.prefetch.saved_a_request(place.dir));
            }
            return Ok(found);
        }
        if self.prefetch(place) {
            if let Some(found) = self.find_cached(place)? {
                return Ok(found);
            }
        }
        let rest = mount.prefetches.then(rest).flatten();
        let request = match rest.as_deref() {
            Some(rest) => Request::Walk { place, rest },
            None => Request::Lookup { place },
        };
        let answer = mount.meta().call(request, Priority::Normal)?;
        match answer.outcome() {
            Outcome::Inode { ino } => Node::obtain(self.sb(), ino).map(Some),
            Outcome::Pinned { ino, rank } => Node::open_at(self.sb(), rank, ino).map(Some),
            Outcome::Absent => Ok(None),
            _ => Err(EPROTO),
        }
    }

    /// Whether `name` in this directory leads to `inode`, or to nothing if there is none.
    pub(crate) fn leads_to(self: &Inode, name: &[u8], inode: Option<&Inode>) -> Result<bool> {
        let found = self.find(self.place(name)?, || None)?;
        Ok(found.map(|found| found.ino()) == inode.map(Self::ino))
    }

    /// The inode `ino`, which `rank` is asked for by its number.
    pub(crate) fn open_at(sb: &SuperBlock, rank: Rank, ino: Ino) -> Result<ARef<Inode>> {
        let asked =
            sb.mount().meta().submit_to(Some(rank), Request::Open { ino }, Priority::Normal);
        let _answer = asked?.wait(None)?;
        Self::obtain(sb, ino)
    }

    /// Counts a miss of `place`, and fetches its fragment if that is due. Whether it has.
    fn prefetch(self: &Inode, place: Place<'_>) -> bool {
        self.prefetch_if(|cache, now| {
            let guess = cache.entering(Program(task::process()), cache.names.key_of(place), now);
            guess.or_else(|| cache.missed(place, now))
        })
    }

    /// The same for its listing from `hash` on.
    pub(crate) fn prefetch_listing(self: &Inode, hash: NameHash) -> bool {
        let from = HeldName { dir: self.ino(), hash };
        self.prefetch_if(|cache, now| cache.entering(Program(task::process()), from, now))
    }

    fn prefetch_if(
        self: &Inode,
        due: impl FnOnce(&mut Cache, Instant) -> Option<Request<'static>>,
    ) -> bool {
        let (mount, meta) = (self.mount(), self.mount().meta());
        let request = mount.prefetches.then(|| meta.peek(|cache| due(cache, clock::now())));
        request.flatten().is_some_and(|request| meta.call(request, Priority::Normal).is_ok())
    }

    /// Where `place` leads, if that can be said without a request for it alone. The caller is going
    /// to create it, which can be deferred only if it is known to be absent.
    pub(crate) fn resolve_to_create(self: &Inode, place: Place<'_>) -> Option<Resolved> {
        let (known, owned) = self.mount().meta().peek(|cache| {
            let known = cache.resolve(place, clock::now());
            known.inspect(|_| cache.prefetch.saved_a_request(place.dir));
            (known, cache.is_delegated(place.dir))
        });
        known.or_else(|| (owned && self.prefetch(place)).then(|| self.resolve(place))?)
    }

    /// Asks, without waiting, for what surrounds the hot entry at `place`.
    pub(crate) fn prefetch_around(self: &Inode, place: Place<'_>, inode: &Inode) {
        let meta = self.mount().meta();
        let requests = meta.peek(|cache| cache.hot(place, inode.ino(), clock::now()));
        for request in requests.into_iter().flatten() {
            // It only saves time, and so may fail.
            let _ = meta.submit(request, Priority::Normal);
        }
    }
}
