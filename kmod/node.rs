// SPDX-License-Identifier: GPL-2.0

//! Keeping the kernel's inode, and its pages, as good as the cache.

use crate::clock;
use crate::convert::ToKernel;
use crate::mount::Mount;
use crate::net::{Priority, Transfers};
use crate::pins::Watched;
use crate::vfs::moved::Moves;
use crate::vfs::readdir::Batches;
use crate::vfs::stats::Count;
use crate::{Inode, SuperBlock};
use core::ops::Range;
use core::sync::atomic::{AtomicBool, AtomicU16, AtomicU64, AtomicU8, Ordering};
use kinfs_client::{Heat, Need, Snapshot, Token, Trust};
use kinfs_proto::meta::{CacheMode, Written};
use kinfs_proto::upcall::Realm;
use kinfs_proto::{AccessDigest, Flags, Ino, Instant, PrincipalId, Time, Version};
use sys::errno::ESTALE;
use sys::inode::Access;
use sys::mapping::WHOLE;
use sys::memory::{Bytes, GFP_NOFS};
use sys::prelude::*;
use sys::{superblock::Found, wait::Sleep};

/// Where a [`Token`] is kept beside the copy that it vouches for.
pub(crate) struct Seal<'a>(pub(crate) &'a AtomicU64);

impl Seal<'_> {
    #[inline]
    pub(crate) fn is_intact(&self, mount: &Mount, now: Instant) -> bool {
        mount.shared.is_valid(Token(self.0.load(Ordering::Acquire)), now)
    }

    pub(crate) fn set(&self, token: Token) {
        self.0.store(token.0, Ordering::Release);
    }
}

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
    /// While the file is being written under a grant. The inode's size and times are then the
    /// truth, and are not replaced by the cache's.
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

/// In place of a lineage: the size is that of contents which no page here belongs to.
const NO_LINEAGE: u64 = u64::MAX;

/// What is known of a file only while this host has its write grant.
pub(crate) struct Writing {
    /// What the server last heard of it.
    pub(crate) published: Written,
    /// Every byte before this has been stable, or logged, or is a hole.
    pub(crate) stored: u64,
    /// A range that the I/O server has space for already, as far as a full store has made that matter.
    pub(crate) extent: Range<u64>,
}

impl State {
    pub(crate) fn published(&self) -> Option<Written> {
        self.writing.as_ref().map(|writing| writing.published)
    }

    /// Applies `change`, if the file is being written.
    pub(crate) fn while_writing(&mut self, change: impl FnOnce(&mut Writing)) {
        if let Some(writing) = &mut self.writing {
            change(writing);
        }
    }
}

/// The state of an inode. What a warm system call needs is atomic.
#[pin_data]
pub(crate) struct Node {
    access: AtomicU64,
    status: AtomicU64,
    contents: AtomicU64,
    mapping: AtomicU64,
    /// When the owner and the group are to be mapped again, as an [`Instant`].
    owners_until: AtomicU64,
    /// The [`AccessDigest`] of the inode's own fields. Stored after they are.
    access_digest: AtomicU64,
    /// The lineage that the inode's size belongs to. Stored before the size is.
    pub(crate) size_lineage: AtomicU64,
    /// The lineage that its pages belong to. It only rises, with the mapping frozen.
    pub(crate) page_lineage: AtomicU64,
    /// Its birth time, which never changes: seconds and nanoseconds.
    btime: [AtomicU64; 2],
    /// Uses of the status since the server was last asked.
    hits: AtomicU8,
    /// See [`Snapshot::direct`].
    pub(crate) direct: AtomicBool,
    pub(crate) has_xattrs: AtomicBool,
    /// How often the server has taken away locks, which this host's table may still have.
    pub(crate) lock_losses: AtomicU16,
    /// How often writes to it have been lost.
    pub(crate) losses: AtomicU16,
    /// Whether [`State::writing`] is there.
    pub(crate) writing: AtomicBool,
    /// Whether it has been written since the server last had all of it.
    pub(crate) dirtied: AtomicBool,
    /// Whether it has ever been mapped. It is set under the cache's lock.
    pub(crate) mapped: AtomicBool,
    /// Whether it has ever been open for both reading and writing.
    pub(crate) read_write: AtomicBool,
    /// Whether it has ever had a shared mapping.
    pub(crate) shared: AtomicBool,
    /// Whether a mapped page has been writable under the present grant.
    pub(crate) stored_to: AtomicBool,
    pub(crate) moves: Moves,
    /// How often paths have led through it.
    pub(crate) heat: Heat,
    pub(crate) transfers: Arc<Transfers>,
    #[pin]
    pub(crate) state: Mutex<State>,
}

impl Node {
    pub(crate) fn new() -> impl PinInit<Self, Error> {
        try_pin_init!(Self {
            access: AtomicU64::new(0),
            status: AtomicU64::new(0),
            contents: AtomicU64::new(0),
            mapping: AtomicU64::new(0),
            owners_until: AtomicU64::new(0),
            access_digest: AtomicU64::new(0),
            size_lineage: AtomicU64::new(0),
            page_lineage: AtomicU64::new(0),
            btime: Default::default(),
            hits: AtomicU8::new(0),
            direct: AtomicBool::new(false),
            has_xattrs: AtomicBool::new(false),
            lock_losses: AtomicU16::new(0),
            losses: AtomicU16::new(0),
            writing: AtomicBool::new(false),
            dirtied: AtomicBool::new(false),
            mapped: AtomicBool::new(false),
            read_write: AtomicBool::new(false),
            shared: AtomicBool::new(false),
            stored_to: AtomicBool::new(false),
            moves: Moves::default(),
            heat: Heat::default(),
            transfers: Arc::new(Transfers::default(), GFP_NOFS)?,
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
        let word = match need {
            Need::Access => &self.access,
            Need::Status => &self.status,
            Need::Contents => &self.contents,
        };
        Seal(word).is_intact(mount, now) && now.0 < self.owners_until.load(Ordering::Relaxed)
    }

    pub(crate) fn access_digest(&self) -> AccessDigest {
        AccessDigest(self.access_digest.load(Ordering::Acquire))
    }

    /// Whether its pages may be mapped as they are.
    pub(crate) fn may_map(&self, mount: &Mount) -> bool {
        mount.shared.is_valid_for_mapping(Token(self.mapping.load(Ordering::Acquire)), clock::now())
    }

    pub(crate) fn btime(&self) -> Time {
        let [secs, nanos] = self.btime.each_ref().map(|word| word.load(Ordering::Relaxed));
        Time { secs: secs as i64, nanos: nanos as u32 }
    }

    fn seal_pages(&self, view: &Snapshot) {
        let current = self.page_lineage.load(Ordering::Acquire) == view.data_version.0;
        Seal(&self.contents).set(if current { view.contents } else { Token::NONE });
        Seal(&self.mapping).set(if current { view.grant } else { Token::NONE });
    }
}

impl Node {
    pub(crate) fn ino(self: &Inode) -> Ino {
        Ino(self.number())
    }

    #[inline]
    pub(crate) fn mount<'a>(self: &'a Inode) -> &'a Mount {
        self.sb().mount()
    }

    /// The cache's latest.
    pub(crate) fn view(self: &Inode) -> Result<Snapshot> {
        self.mount().meta().peek(|cache| cache.inodes.snapshot(self.ino())).ok_or(ESTALE)
    }

    /// The inode for `ino`, with the cache's latest attributes. `ESTALE` if the cache has none.
    pub(crate) fn obtain(sb: &SuperBlock, ino: Ino) -> Result<ARef<Inode>> {
        let meta = sb.mount().meta();
        let pinned = meta.peek(|cache| cache.obtain(ino));
        let attrs = pinned.ok_or(ESTALE)?.attrs;
        // A new inode keeps the pin until it is evicted.
        let inode = match sb.inode(ino.0) {
            Ok(Found::New(new)) => new.publish(attrs.kind.to_kernel(), attrs.rdev),
            found => {
                meta.update(|cache| cache.unpin(ino));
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
        if !self.node().meets(need, self.mount()) {
            return self.revalidate(need);
        }
        self.count_hit(need);
        Ok(())
    }

    #[inline]
    fn count_hit(self: &Inode, need: Need) {
        if need != Need::Access {
            self.mount().stats().count(Count::Hits);
            // Once it is full, readers stop writing to this cache line.
            if let Some(hits) = self.node().hits.load(Ordering::Relaxed).checked_add(1) {
                self.node().hits.store(hits, Ordering::Relaxed);
            }
        }
    }

    fn revalidate(self: &Inode, need: Need) -> Result {
        let (mount, ino) = (self.mount(), self.ino());
        let trust = |cache: &mut crate::heap::Cache| {
            Some(cache.inodes.trust(ino, need, clock::now())).filter(|trust| *trust != Trust::Wait)
        };
        loop {
            let Trust::Ask(version) = mount.meta().wait(Sleep::Killable, trust)? else {
                self.count_hit(need);
                break;
            };
            mount.stats().count(Count::Revalidations);
            let hits = self.node().hits.swap(0, Ordering::Relaxed);
            mount.meta().call(need.question(ino, version, hits.into()), Priority::Normal)?;
            if mount.meta().peek(trust).is_some_and(|trust| trust.settles(version)) {
                break;
            }
        }
        self.check_locks();
        let view = self.install_with(true)?;
        match need {
            Need::Contents => self.sync_pages(&view),
            _ => Ok(()),
        }
    }

    /// Copies the cache's latest attributes into the inode.
    pub(crate) fn install(self: &Inode) -> Result<Snapshot> {
        self.install_with(false)
    }

    /// Like [`Self::install`]. With `remap`, owners whose mapping is old are mapped again. That may
    /// wait for the name service, so it is not for a task that others wait for.
    fn install_with(self: &Inode, remap: bool) -> Result<Snapshot> {
        let (node, mount, mut mapped) = (self.node(), self.mount(), None);
        loop {
            let mut state = node.state.lock();
            let view = self.view()?;
            let (stored, epoch) =
                ((view.attrs.uid, view.attrs.gid), mount.shared.principal_epoch());
            let Access { uid, gid, .. } = self.access();
            let until = Instant(node.owners_until.load(Ordering::Relaxed));
            let present =
                MappedOwners { stored: state.owners, uid, gid, until, epoch: state.owners_epoch };
            let old = until <= clock::now() || present.epoch != epoch;
            let present = (state.cache_mode.is_some() && !(remap && old)).then_some(present);
            if let Some(owners) = mapped.or(present).filter(|owners| owners.stored == stored) {
                let until = if owners.epoch == epoch { owners.until } else { Instant(0) };
                self.apply(&mut state, &view, MappedOwners { until, ..owners });
                return Ok(view);
            }
            // Mapping may have to ask the server and the helper.
            drop(state);
            let user = mount.local_id(Realm::User, stored.0)?;
            let group = mount.local_id(Realm::Group, stored.1)?;
            let until = user.until.min(group.until);
            mapped = Some(MappedOwners { stored, uid: user.id, gid: group.id, until, epoch });
        }
    }

    fn apply(self: &Inode, state: &mut State, view: &Snapshot, owners: MappedOwners) {
        let (node, attrs, MappedOwners { uid, gid, .. }) = (self.node(), &view.attrs, owners);
        let (immutable, append_only) =
            (attrs.flags.contains(Flags::IMMUTABLE), attrs.flags.contains(Flags::APPEND));
        self.set_access(Access { mode: attrs.mode, uid, gid, immutable, append_only });
        self.set_links(attrs.nlink);
        self.set_atime(attrs.atime.to_kernel());
        if state.writing.is_some() {
            self.set_ctime(attrs.ctime.to_kernel().max(self.ctime()));
        } else {
            let lineage = if view.later_size.is_some() { NO_LINEAGE } else { view.data_version.0 };
            node.size_lineage.store(lineage, Ordering::SeqCst);
            self.set_size(view.later_size.unwrap_or(attrs.size));
            self.set_mtime(attrs.mtime.to_kernel());
            self.set_ctime(attrs.ctime.to_kernel());
            node.transfers.allocated.store(attrs.allocated, Ordering::Relaxed);
        }
        let asks = |cache_mode| cache_mode == CacheMode::Revalidate;
        if state
            .cache_mode
            .replace(view.cache_mode)
            .is_some_and(|old| asks(old) != asks(view.cache_mode))
        {
            self.mount().stats().count(Count::PolicyChanges);
        }
        (state.owners, state.owners_epoch) = (owners.stored, owners.epoch);
        state.xattrs.0 = attrs.xattrs;
        self.mount().shared.clock.saw(attrs.ctime, clock::now());
        let [secs, nanos] = &node.btime;
        secs.store(attrs.btime.secs as u64, Ordering::Relaxed);
        nanos.store(attrs.btime.nanos.into(), Ordering::Relaxed);
        node.has_xattrs.store(attrs.xattrs != Version(0), Ordering::Relaxed);
        node.direct.store(view.direct, Ordering::Relaxed);
        node.owners_until.store(owners.until.0, Ordering::Relaxed);
        node.access_digest.store(attrs.access_digest().0, Ordering::Release);
        Seal(&node.access).set(view.access);
        Seal(&node.status).set(view.status);
        node.seal_pages(view);
    }

    /// Drops the pages unless they are of the lineage of `view`, which has been installed.
    pub(crate) fn sync_pages(self: &Inode, view: &Snapshot) -> Result {
        let node = self.node();
        let outdated = || node.page_lineage.load(Ordering::Acquire) < view.data_version.0;
        if outdated() {
            let _frozen = self.mapping().freeze()?;
            if outdated() {
                self.salvage_refused();
                self.mapping().invalidate(&WHOLE)?;
                node.page_lineage.store(view.data_version.0, Ordering::Release);
            }
            node.seal_pages(view);
        }
        Ok(())
    }
}
