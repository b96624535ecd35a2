// SPDX-License-Identifier: GPL-2.0

//! The module's part of an inode, and copying the cache's attributes into the kernel's part.

use crate::batches::Batches;
use crate::block::Block;
use crate::clock;
use crate::convert::ToKernel;
use crate::mount::Mount;
use crate::moves::Moves;
use crate::net::Client;
use crate::pins::Watched;
use crate::stats::Count;
use crate::{Inode, SuperBlock};
use core::ops::Range;
use core::sync::atomic::{AtomicBool, AtomicU16, AtomicU64, AtomicU8, Ordering};
use kinfs_client::ops::{self, driver::Writing, grant::Use, tokens::Tokens};
use kinfs_client::{FileState, Heat, Need, Snapshot};
use kinfs_proto::meta::{CacheMode, Grant};
use kinfs_proto::principal::Realm;
use kinfs_proto::{AccessDigest, Flags, Ino, Instant, PrincipalId, Time, Version};
use sys::errno::ESTALE;
use sys::inode::Access;
use sys::memory::{Bytes, GFP_NOFS};
use sys::prelude::*;
use sys::superblock::Found;

/// A reference to the grant on a file.
pub(crate) type GrantRef<'a> = ops::grant::GrantRef<'a, Inode>;

/// What changes under [`Node::state`], as do the inode's attributes. What few inodes have is boxed.
#[derive(Default)]
pub(crate) struct State {
    /// The owner and group that the inode's own numbers stand for.
    owners: (PrincipalId, PrincipalId),
    /// The [`principal_epoch`](kinfs_client::Shared::principal_epoch) at which they were mapped.
    owners_epoch: u32,
    cache_mode: Option<CacheMode>,
    /// The version of the extended attributes, and the encoded list of some version.
    pub(crate) xattrs: (Version, Option<Arc<(Version, Bytes)>>),
    pub(crate) batches: Option<KBox<Batches>>,
    pub(crate) writing: Option<KBox<Writing>>,
    pub(crate) watched: Option<KBox<Watched>>,
}

/// This host's numbers for a stored owner and group.
#[derive(Clone, Copy)]
struct MappedOwners {
    stored: (PrincipalId, PrincipalId),
    uid: u32,
    gid: u32,
    /// When they are to be mapped again.
    until: Instant,
    epoch: u32,
}

/// The furthest that a file has ever been mapped.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(crate) enum Mapped {
    Never,
    Private,
    Shared,
}

/// The state of an inode. What a warm system call needs is atomic.
#[pin_data]
pub(crate) struct Node {
    pub(crate) tokens: Tokens,
    pub(crate) file: Arc<FileState>,
    /// When the owner and the group are to be mapped again, as an [`Instant`].
    owners_until: AtomicU64,
    /// The [`AccessDigest`] of the inode's own fields. It is stored after they are.
    access_digest: AtomicU64,
    /// The birth time, which never changes: seconds and nanoseconds.
    btime: [AtomicU64; 2],
    /// The bytes that have become dirty since a cgroup's limit last had the file written back.
    pub(crate) newly_dirty: AtomicU64,
    pub(crate) has_xattrs: AtomicBool,
    /// How often the server has taken away locks, which this host's table may still have.
    pub(crate) lock_losses: AtomicU16,
    /// How often writes to the file have been lost.
    pub(crate) losses: AtomicU16,
    /// A [`Mapped`].
    mapped: AtomicU8,
    /// Whether the file has ever been open for both reading and writing.
    pub(crate) read_write: AtomicBool,
    /// Whether a mapped page has been writable under the present grant.
    pub(crate) stored_to: AtomicBool,
    pub(crate) moves: Moves,
    /// How often paths have led through the inode.
    pub(crate) heat: Heat,
    #[pin]
    pub(crate) state: Mutex<State>,
}

impl Node {
    pub(crate) fn new() -> impl PinInit<Self, Error> {
        try_pin_init!(Self {
            tokens: Tokens::default(),
            file: Arc::new(FileState::default(), GFP_NOFS)?,
            owners_until: AtomicU64::new(0),
            access_digest: AtomicU64::new(0),
            btime: Default::default(),
            newly_dirty: AtomicU64::new(0),
            has_xattrs: AtomicBool::new(false),
            lock_losses: AtomicU16::new(0),
            losses: AtomicU16::new(0),
            mapped: AtomicU8::new(Mapped::Never as u8),
            read_write: AtomicBool::new(false),
            stored_to: AtomicBool::new(false),
            moves: Moves::default(),
            heat: Heat::default(),
            state <- new_mutex!(State::default()),
        })
    }

    /// Whether the inode meets `need` as it is.
    #[inline]
    pub(crate) fn meets(&self, need: Need, mount: &Mount) -> bool {
        self.meets_at(need, mount, clock::now())
    }

    #[inline]
    pub(crate) fn meets_at(&self, need: Need, mount: &Mount, now: Instant) -> bool {
        self.tokens.meet(need, &mount.shared, now)
            && now.0 < self.owners_until.load(Ordering::Relaxed)
    }

    pub(crate) fn access_digest(&self) -> AccessDigest {
        AccessDigest(self.access_digest.load(Ordering::Acquire))
    }

    pub(crate) fn btime(&self) -> Time {
        let [secs, nanos] = self.btime.each_ref().map(|word| word.load(Ordering::Relaxed));
        Time { secs: secs as i64, nanos: nanos as u32 }
    }

    pub(crate) fn mapped(&self) -> Mapped {
        match self.mapped.load(Ordering::SeqCst) {
            0 => Mapped::Never,
            1 => Mapped::Private,
            _ => Mapped::Shared,
        }
    }

    /// Records a new mapping. The last `close` of a writer looks at that under the cache's lock.
    pub(crate) fn map(self: &Inode, mapped: Mapped) {
        if self.node().mapped() < mapped {
            self.client().peek(|_| self.node().mapped.fetch_max(mapped as u8, Ordering::SeqCst));
        }
    }

    pub(crate) fn ino(self: &Inode) -> Ino {
        Ino(self.number())
    }

    #[inline]
    pub(crate) fn mount<'a>(self: &'a Inode) -> &'a Mount {
        self.sb().mount()
    }

    #[inline]
    pub(crate) fn client<'a>(self: &'a Inode) -> &'a Client {
        self.mount().client()
    }

    /// Whether this host is writing the file, so that the inode's own size and times are the truth.
    pub(crate) fn is_being_written(self: &Inode) -> bool {
        self.node().file.writes().is_writing()
    }

    /// The latest that the cache knows of the inode.
    pub(crate) fn snapshot(self: &Inode) -> Result<Snapshot> {
        ops::inode::snapshot(self).map_err(|_| ESTALE)
    }

    /// The inode for `ino`, with the cache's latest attributes. `ESTALE` if the cache has none.
    pub(crate) fn obtain(sb: &SuperBlock, ino: Ino) -> Result<ARef<Inode>> {
        let client = sb.mount().client();
        let attrs = client.peek(|cache| cache.obtain(ino)).ok_or(ESTALE)?.attrs;
        // A new inode keeps the pin until it is evicted.
        let inode = match sb.inode(ino.0) {
            Ok(Found::New(new)) => new.publish(attrs.kind.to_kernel(), attrs.rdev),
            found => {
                client.update(|cache| cache.unpin(ino));
                let Found::Live(inode) = found? else { return Err(EIO) };
                inode
            }
        };
        inode.install()?;
        Ok(inode)
    }

    /// Makes the inode meet `need`, for this system call at least.
    #[inline]
    pub(crate) fn refresh(self: &Inode, need: Need) -> Result {
        match ops::inode::is_fresh(self, need) {
            true => Ok(()),
            false => self.revalidate(need),
        }
    }

    #[inline(never)]
    fn revalidate(self: &Inode, need: Need) -> Result {
        ops::inode::revalidate(self, need).block()
    }

    /// Makes the inode meet [`Need::Status`], and gives the size that goes with its times.
    #[inline(never)]
    pub(crate) fn revalidate_status(self: &Inode) -> Result<u64> {
        ops::inode::refresh_status(self).block()
    }

    /// Waits for a grant, and brings the inode's size and pages up to date.
    #[inline]
    pub(crate) fn use_grant<'a>(
        self: &'a Inode,
        grant: Grant,
        purpose: Use,
    ) -> Result<GrantRef<'a>> {
        GrantRef::try_take(self, grant, purpose).map_or_else(|| self.acquire(grant, purpose), Ok)
    }

    #[inline(never)]
    fn acquire<'a>(self: &'a Inode, grant: Grant, purpose: Use) -> Result<GrantRef<'a>> {
        GrantRef::acquire(self, grant, purpose).block()
    }

    /// Writes `range` back, and waits until it is stable.
    #[inline(never)]
    pub(crate) fn flush(self: &Inode, range: &Range<u64>) -> Result {
        ops::flush::flush(self, range).block()
    }

    /// Makes the file at least `size` long.
    pub(crate) fn grow(self: &Inode, size: u64) {
        if size > self.size() {
            self.set_size(size);
            self.mark_dirty();
        }
    }

    /// Copies the cache's latest attributes into the inode.
    pub(crate) fn install(self: &Inode) -> Result<Snapshot> {
        self.install_with(false)
    }

    /// Like [`Self::install`]. With `remap`, owners whose mapping is old are mapped again. That may
    /// wait for the name service, so it is not for a task that others wait for.
    pub(crate) fn install_with(self: &Inode, remap: bool) -> Result<Snapshot> {
        let (node, mount, mut mapped) = (self.node(), self.mount(), None);
        loop {
            let mut state = node.state.lock();
            let snapshot = self.snapshot()?;
            let stored = (snapshot.attrs.uid, snapshot.attrs.gid);
            let epoch = mount.shared.principal_epoch();
            let Access { uid, gid, .. } = self.access();
            let until = Instant(node.owners_until.load(Ordering::Relaxed));
            let present =
                MappedOwners { stored: state.owners, uid, gid, until, epoch: state.owners_epoch };
            let old = until <= clock::now() || present.epoch != epoch;
            let present = (state.cache_mode.is_some() && !(remap && old)).then_some(present);
            if let Some(owners) = mapped.or(present).filter(|owners| owners.stored == stored) {
                let until = if owners.epoch == epoch { owners.until } else { Instant(0) };
                self.apply(&mut state, &snapshot, MappedOwners { until, ..owners });
                return Ok(snapshot);
            }
            // Mapping may have to ask the server and the helper.
            drop(state);
            let user = mount.local_id(Realm::User, stored.0)?;
            let group = mount.local_id(Realm::Group, stored.1)?;
            let until = user.until.min(group.until);
            mapped = Some(MappedOwners { stored, uid: user.id, gid: group.id, until, epoch });
        }
    }

    fn apply(self: &Inode, state: &mut State, snapshot: &Snapshot, owners: MappedOwners) {
        let (node, attrs, MappedOwners { uid, gid, .. }) = (self.node(), &snapshot.attrs, owners);
        let (immutable, append_only) =
            (attrs.flags.contains(Flags::IMMUTABLE), attrs.flags.contains(Flags::APPEND));
        self.set_access(Access { mode: attrs.mode, uid, gid, immutable, append_only });
        self.set_links(attrs.nlink);
        self.set_atime(attrs.atime.to_kernel());
        let asks = |cache_mode| cache_mode == CacheMode::Revalidate;
        let before = state.cache_mode.replace(snapshot.cache_mode);
        if before.is_some_and(|before| asks(before) != asks(snapshot.cache_mode)) {
            self.client().stats().count(Count::PolicyChanges);
        }
        (state.owners, state.owners_epoch) = (owners.stored, owners.epoch);
        state.xattrs.0 = attrs.xattrs;
        let [secs, nanos] = &node.btime;
        secs.store(attrs.btime.secs as u64, Ordering::Relaxed);
        nanos.store(attrs.btime.nanos.into(), Ordering::Relaxed);
        node.has_xattrs.store(attrs.xattrs != Version(0), Ordering::Relaxed);
        node.owners_until.store(owners.until.0, Ordering::Relaxed);
        node.access_digest.store(attrs.access_digest().0, Ordering::Release);
        ops::inode::adopt(self, snapshot);
    }
}
