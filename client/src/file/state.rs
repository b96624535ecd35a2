//! What one file's reads and writes have come to. None of it needs a lock.

use super::write_state::{ChangeCount, WriteEvent, WriteMachine, WriteState};
use crate::base::{Charge, Error, Space};
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicU16, AtomicU32, AtomicU64, AtomicU8};
use kinfs_proto::{limits::WRITE_RETRY, Instant, Rank};

/// In the count of a grant's users: its return waits for the last of them.
const POSTPONED: u32 = 1 << 31;

/// The state of one file's contents. The driver's inode shares it with the requests in flight, so that
/// the receiver of their replies is never the one to drop an inode.
#[derive(Default)]
pub struct FileState {
    writes: WriteMachine,
    charge: Charge,
    /// The rank that has given the write grant, and whose space the file is charged to.
    rank: AtomicU8,
    /// The users of the grant that the cache does not know of.
    users: AtomicU32,
    /// Rises whenever a read ends.
    fetches: AtomicU32,
    /// Rises whenever a write goes into the log.
    inline_writes: AtomicU32,
    /// Rises before writeback ends with its pages dirty again.
    redirtyings: AtomicU32,
    /// The end of the last byte that is stable or logged. Earlier bytes may not be.
    stored_end: AtomicU64,
    /// The bytes that the file takes up.
    allocated: AtomicU64,
    /// The error number with which the server has refused writeback, or zero.
    refusal: AtomicU16,
    /// When writeback may be tried again after that.
    retry_at: AtomicU64,
    /// The inode is being evicted, which waits for its reads and cannot be killed.
    evicted: AtomicBool,
}

impl FileState {
    /// What this host has made of the file.
    #[inline]
    pub fn writes(&self) -> WriteState {
        self.writes.state()
    }

    #[inline]
    pub(crate) fn record(&self, event: WriteEvent) {
        self.writes.record(event);
    }

    pub(crate) fn changes(&self) -> ChangeCount {
        self.writes.changes()
    }

    /// Starts on a write grant from `rank`, with a file of `size` bytes.
    pub(crate) fn begin_writing(&self, rank: Rank, size: u64) {
        self.rank.store(rank.number(), Relaxed);
        self.stored_end.store(size, SeqCst);
        self.refusal.store(0, SeqCst);
        self.record(WriteEvent::Began);
    }

    /// Ends the writes of one grant. Whatever the file is still charged leaves `space`.
    pub(crate) fn end_writing(&self, space: &Space) {
        self.charge.settle(space);
        self.record(WriteEvent::Ended);
    }

    pub(crate) fn rank(&self) -> Rank {
        Rank::from_bits(self.rank.load(Relaxed).into())
    }

    pub(crate) fn charge(&self) -> &Charge {
        &self.charge
    }

    /// Counts a user of the grant. The caller must look at the grant's token afterwards: either it
    /// finds that invalid, or the return of the grant finds this user.
    #[inline]
    pub(crate) fn enter(&self) {
        self.users.fetch_add(1, SeqCst);
    }

    /// Undoes [`Self::enter`], and says whether the caller has to resume a postponed return.
    #[inline]
    pub(crate) fn leave(&self) -> bool {
        self.users.fetch_sub(1, SeqCst) == POSTPONED + 1
            && self.users.compare_exchange(POSTPONED, 0, SeqCst, SeqCst).is_ok()
    }

    pub(crate) fn has_users(&self) -> bool {
        self.users.load(SeqCst) != 0
    }

    /// Leaves the return of the grant to its last user, and says whether there is one.
    pub(crate) fn postpone_return(&self) -> bool {
        let postponed = |users| (users != 0).then_some(users | POSTPONED);
        self.users.fetch_update(SeqCst, SeqCst, postponed).is_ok()
    }

    #[inline]
    pub(crate) fn fetches(&self) -> u32 {
        self.fetches.load(SeqCst)
    }

    pub(crate) fn fetched(&self) {
        self.fetches.fetch_add(1, SeqCst);
    }

    pub(crate) fn inline_writes(&self) -> u32 {
        self.inline_writes.load(SeqCst)
    }

    pub(crate) fn count_inline_write(&self) {
        self.inline_writes.fetch_add(1, SeqCst);
    }

    pub(crate) fn redirtyings(&self) -> u32 {
        self.redirtyings.load(SeqCst)
    }

    /// Writeback is about to end with its pages dirty again.
    pub fn redirtying(&self) {
        self.redirtyings.fetch_add(1, SeqCst);
    }

    pub(crate) fn stored_end(&self) -> u64 {
        self.stored_end.load(SeqCst)
    }

    /// A range that ends at `end` is stable, logged or a hole. Earlier bytes may not be.
    pub(crate) fn raise_stored_end(&self, end: u64) {
        self.stored_end.fetch_max(end, SeqCst);
    }

    pub(crate) fn truncated(&self, size: u64) {
        self.stored_end.store(size, SeqCst);
    }

    /// The bytes that the file takes up on the servers.
    pub fn allocated(&self) -> u64 {
        self.allocated.load(Relaxed)
    }

    pub(crate) fn set_allocated(&self, bytes: u64) {
        self.allocated.store(bytes, Relaxed);
    }

    /// Writes end in any order, and none frees space.
    pub(crate) fn raise_allocated(&self, bytes: u64) {
        self.allocated.fetch_max(bytes, Relaxed);
    }

    /// The server has refused writeback, whose pages are about to become dirty again.
    pub(crate) fn refused(&self, error: Error, now: Instant) {
        self.retry_at.store((now + WRITE_RETRY).0, Relaxed);
        self.refusal.store(error.errno(), SeqCst);
        self.redirtying();
    }

    /// Why the server has refused writeback, unless that has been tried again since.
    #[inline]
    pub(crate) fn refusal(&self) -> Option<Error> {
        let errno = self.refusal.load(SeqCst);
        (errno != 0).then(|| Error::from_errno(errno))
    }

    /// Whether writeback may start now. If not, its pages stay dirty.
    pub(crate) fn may_write_back(&self, now: Instant) -> bool {
        let resting = self.refusal().is_some() && now.0 < self.retry_at.load(Relaxed);
        if resting || self.writes() == WriteState::Fenced {
            self.redirtying();
            return false;
        }
        self.refusal.store(0, SeqCst);
        true
    }

    /// The driver has begun to evict the inode, so its reads are not worth waiting for.
    pub fn evicting(&self) {
        self.evicted.store(true, Relaxed);
    }

    pub(crate) fn is_evicted(&self) -> bool {
        self.evicted.load(Relaxed)
    }
}
