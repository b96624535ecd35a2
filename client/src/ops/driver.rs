//! What the operations need from their driver: locks, ways to wait, inodes and a page cache.

// No future leaves the task that made it, so none has to be `Send`.
#![allow(async_fn_in_trait)]

use super::tokens::Tokens;
use crate::base::{Host, Memory};
use crate::base::{Result, Shared};
use crate::cache::Cache;
use crate::coherence::Need;
use crate::coherence::Snapshot;
use crate::connection::Priority;
use crate::connection::{DataClient, Job, MetaClient, Pages};
use crate::file::FileState;
use crate::peers::PeerHints;
use crate::prefetch::Program;
use core::ops::{Deref, Range};
use core::time::Duration;
use kinfs_proto::meta::Written;
use kinfs_proto::{Ino, Instant, Rank, RequestId, Time};

/// Every byte of a file.
pub const WHOLE: Range<u64> = 0..u64::MAX;

/// What a task is waiting for, and so what wakes it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WaitFor {
    /// Any change to the [`MetaClient`]. The wait fails once the mount is closed.
    Change,
    /// A change that another host may never cause, so any signal ends the wait.
    Lock,
    /// The end of one request.
    Reply(RequestId),
}

/// How a task waits. Every wait ends when the task is killed.
#[derive(Clone, Copy, Debug)]
pub struct Wait {
    /// What wakes the task.
    pub what: WaitFor,
    /// How long it goes on while a server is out of reach.
    pub priority: Priority,
    /// When it fails with [`Error::TimedOut`](crate::Error::TimedOut).
    pub deadline: Option<Instant>,
}

impl Wait {
    /// A wait for a change, with no deadline.
    pub const fn change(priority: Priority) -> Self {
        Self { what: WaitFor::Change, priority, deadline: None }
    }
}

/// One mount. The closures that its methods take run under a lock, and must not wait.
pub trait Mount: Host + Sized {
    /// The collections that it uses.
    type Memory: Memory;
    /// The pages that it moves.
    type Pages: Pages<Self::Memory>;

    /// The part of the cache that needs no lock.
    fn shared(&self) -> &Shared<Self::Memory>;

    /// Whether names and small files may be fetched ahead.
    fn prefetches(&self) -> bool;

    /// Whether the mount has been closed, so that every request fails.
    fn is_closed(&self) -> bool;

    /// The program that is calling.
    fn program(&self) -> Program;

    /// Looks at the client, or changes it in a way that nothing waits for.
    fn peek_client<R>(&self, look: impl FnOnce(&mut MetaClient<Self::Memory>) -> R) -> R;

    /// Changes the client, and wakes the tasks, senders and workers that this may concern.
    fn update_client<R>(&self, change: impl FnOnce(&mut MetaClient<Self::Memory>) -> R) -> R;

    /// Waits until `ready` gives something. Each call of `ready` may make work for senders and workers.
    async fn wait_client<R>(
        &self,
        wait: Wait,
        ready: impl FnMut(&mut MetaClient<Self::Memory>) -> Option<R>,
    ) -> Result<R>;

    /// Fails if a request of `priority` for `rank` would not be waited for at all.
    fn check_reach(&self, priority: Priority, rank: impl FnOnce() -> Rank) -> Result;

    /// Uses the client of the I/O servers, and wakes whom that names.
    fn update_data<R>(
        &self,
        change: impl FnOnce(&mut DataClient<Self::Memory, Self::Pages>) -> R,
    ) -> R;

    /// Like [`Self::wait_client`], for the client of the I/O servers.
    async fn wait_data<R>(
        &self,
        priority: Priority,
        ready: impl FnMut(&mut DataClient<Self::Memory, Self::Pages>) -> Option<R>,
    ) -> Result<R>;

    /// Fails if a request of `priority` for an I/O server would not be waited for at all.
    fn check_data_reach(&self, priority: Priority) -> Result;

    /// Waits for `pause`, and then until no server is out of reach.
    async fn await_servers(&self, pause: Duration) -> Result;

    /// The timestamp for a change that is made now.
    #[inline]
    fn time(&self) -> Time {
        self.shared().clock.time(self.now())
    }

    /// Like [`Self::peek_client`], for the cache.
    fn peek<R>(&self, look: impl FnOnce(&mut Cache<Self::Memory>) -> R) -> R {
        self.peek_client(|client| look(&mut client.cache))
    }

    /// Like [`Self::update_client`], for the cache.
    fn update<R>(&self, change: impl FnOnce(&mut Cache<Self::Memory>) -> R) -> R {
        self.update_client(|client| change(&mut client.cache))
    }

    /// Waits, as long as a request of `priority` would, until `ready` makes something of the cache.
    async fn wait<R>(
        &self,
        priority: Priority,
        mut ready: impl FnMut(&mut Cache<Self::Memory>) -> Option<R>,
    ) -> Result<R> {
        self.wait_client(Wait::change(priority), |client| ready(&mut client.cache)).await
    }
}

/// A request of the mount `M` to an I/O server.
pub type MountJob<M> = Job<<M as Mount>::Memory, <M as Mount>::Pages>;

/// The pages of the inode `I`.
pub type PagesOf<I> = <<I as Inode>::Mount as Mount>::Pages;

/// What is known of a file only while this host is writing it.
pub struct Writing {
    /// What the metadata server last heard of the file.
    pub published: Written,
    /// How many writes had gone into the log by then.
    pub(super) published_inline_writes: u32,
    /// Every byte before this has been stable, or logged, or is a hole.
    pub(super) stored: u64,
    /// A range that the I/O server has space for already, as far as a full store has made that matter.
    pub(super) extent: Range<u64>,
}

/// An inode's own lock, held. The inode's attributes change only under it.
pub trait InodeLock {
    /// What is known of the file, if it is being written.
    fn writing(&mut self) -> Option<&mut Writing>;

    /// Keeps `writing`, and keeps the inode in memory until [`Self::end_writing`].
    fn begin_writing(&mut self, writing: Writing) -> Result;

    /// Undoes [`Self::begin_writing`].
    fn end_writing(&mut self);
}

/// The driver's copy of an inode. It pins the inode in the cache.
pub trait Inode: PageCache {
    /// The mount that it belongs to.
    type Mount: Mount;
    /// A counted reference to an inode.
    type Ref: Deref<Target = Self>;

    /// The mount that it belongs to.
    fn mount(&self) -> &Self::Mount;

    /// Its number.
    fn ino(&self) -> Ino;

    /// What the copy is good for.
    fn tokens(&self) -> &Tokens;

    /// The state of its contents.
    fn file(&self) -> &<<Self::Mount as Mount>::Memory as Memory>::Arc<FileState>;

    /// Whether changes to it, and to the names in it, may be deferred.
    fn defers(&self) -> bool;

    /// Starts filling the pages of the read `job` from the peers in `hints`, which have a file of `size`
    /// bytes, and has the I/O server [asked](super::io::start) for the rest.
    async fn read_from_peers(
        &self,
        job: MountJob<Self::Mount>,
        hints: PeerHints,
        size: u64,
    ) -> Result;

    /// Takes the inode's own lock.
    async fn lock_state(&self) -> impl InodeLock;

    /// Another inode of the mount, with the cache's latest attributes. It is stale if the cache has none.
    async fn obtain(&self, ino: Ino) -> Result<Self::Ref>;

    /// Whether the copy meets `need` as it is: whether its [tokens](Tokens::meet) do, and whatever else
    /// the driver has to renew.
    fn meets(&self, need: Need) -> bool;

    /// Copies the cache's latest attributes under the inode's lock, ending with
    /// [`adopt`](super::inode::adopt). If the caller is `unhurried`, no other host waits for it.
    async fn install(&self, unhurried: bool) -> Result<Snapshot>;

    /// Its size.
    fn size(&self) -> u64;

    /// Sets its size, and changes no page.
    fn set_size(&self, size: u64);

    /// Makes the file at least `size` long, and has the new size published in the background.
    fn grow(&self, size: u64);

    /// When it was last written.
    fn mtime(&self) -> Time;

    /// Sets [`Self::mtime`].
    fn set_mtime(&self, time: Time);

    /// When it was last changed.
    fn ctime(&self) -> Time;

    /// Sets [`Self::ctime`].
    fn set_ctime(&self, time: Time);

    /// If the server has taken the locks on it away, tells their owners.
    fn check_locks(&self);

    /// Tells the file's users that writes to it have been lost.
    fn report_loss(&self);

    /// Collects for `lost+found` what the server has refused of the log, before the pages are dropped.
    fn salvage_refused(&self);

    /// Collects for `lost+found` what a write grant leaves behind. It has `failed` if the servers lack
    /// any of the file's changes.
    fn salvage_grant(&self, failed: bool);

    /// Has the inode evicted when its last user has gone, since it has no name any more.
    fn evict_when_unused(&self);
}

/// The cached pages of one file.
pub trait PageCache {
    /// Keeps pages from being read in, and mapped pages from being dirtied, while the result lives.
    async fn freeze(&self) -> Result<impl Sized>;

    /// Drops the pages that touch `range`. Fails if one is dirty.
    async fn invalidate(&self, range: &Range<u64>) -> Result;

    /// Drops all pages, the dirty ones too.
    async fn discard(&self);

    /// Sets the file's size, and drops or zeroes all that is cached beyond it.
    async fn cut(&self, size: u64);

    /// If the file is about to reach `position`, zeroes what a mapping has stored past its end.
    async fn clear_tail(&self, position: u64) -> Result;

    /// Gives each dirty page in `range` to a [`Writeback`](super::writeback::Writeback).
    async fn start_writeback(&self, range: &Range<u64>) -> Result;

    /// Waits for the writeback that is under way in `range`.
    async fn wait_writeback(&self, range: &Range<u64>) -> Result;

    /// Waits until each page in `range` is neither being read nor being written back.
    async fn wait_idle(&self, range: &Range<u64>) -> Result;

    /// The range of the first page from `position` on that is dirty or under writeback.
    fn first_unwritten(&self, position: u64) -> Option<Range<u64>>;

    /// Whether no page is dirty or under writeback.
    fn is_clean(&self) -> bool;

    /// Whether the file has ever been mapped. That must change only under the mount's lock.
    fn was_mapped(&self) -> bool;

    /// Makes every mapped page fault again.
    async fn unmap(&self);

    /// Runs `flush` for the last time under a write grant, and again for as long as something that
    /// unmapping has not stopped, such as a device, dirties pages.
    async fn flush_last(&self, flush: impl AsyncFn() -> Result) -> Result;
}
