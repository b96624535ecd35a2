// SPDX-License-Identifier: GPL-2.0

//! An inode's pages.

use super::folio::{Cached, HeldFolio, LockedFolio};
use super::{inode::Inode, task, wait::Held, FileSystem};
use crate::inode::FileType;
use core::ops::Range;
use kernel::error::{from_err_ptr, to_result};
use kernel::{bindings, page::PAGE_SHIFT, prelude::*};

vfs_object! {
    /// An inode's pages.
    Mapping, bindings::address_space
}

/// Every byte of a file.
pub const WHOLE: Range<u64> = 0..u64::MAX;

/// The first and the last byte of `range`, as the kernel takes them.
fn bounds(range: &Range<u64>) -> (i64, i64) {
    let clamp = |position: u64| position.min(i64::MAX as u64) as i64;
    (clamp(range.start), clamp(range.end.saturating_sub(1).max(range.start)))
}

fn indices(range: &Range<u64>) -> (usize, usize) {
    let (first, last) = bounds(range);
    (first as usize >> PAGE_SHIFT, last as usize >> PAGE_SHIFT)
}

impl<F: FileSystem> Mapping<F> {
    /// The bytes that are cached.
    pub fn cached_bytes(&self) -> u64 {
        (load!(self, nrpages) as u64) << PAGE_SHIFT
    }

    /// Whether any process has the file mapped.
    pub fn is_mapped(&self) -> bool {
        // SAFETY: The mapping is valid. An area that is being resized is out of its tree, with the
        // lock held.
        unsafe {
            let lock = &raw mut (*self.raw()).i_mmap_rwsem;
            bindings::down_read(lock);
            let mapped = bindings::mapping_mapped(self.raw()) != 0;
            bindings::up_read(lock);
            mapped
        }
    }

    /// Whether no folio is dirty or under writeback. It takes no lock.
    pub fn is_clean(&self) -> bool {
        // SAFETY: The mapping is valid.
        let tagged = |tag| unsafe { bindings::mapping_tagged(self.raw(), tag) };
        let (dirty, writeback) = (bindings::PAGECACHE_TAG_DIRTY, bindings::PAGECACHE_TAG_WRITEBACK);
        // A folio may pass from either state to the other meanwhile.
        ![dirty, writeback, dirty].into_iter().any(tagged)
    }

    /// Keeps pages from being read in, and mapped pages from being dirtied.
    pub fn freeze(&self) -> Result<Held<'_>> {
        // SAFETY: The semaphore is part of the mapping.
        unsafe { Held::take(&raw mut (*self.raw()).invalidate_lock, true) }
    }

    /// Waits for, and keeps out, [`Self::freeze`].
    pub fn keep_thawed(&self) -> Result<Held<'_>> {
        // SAFETY: The semaphore is part of the mapping.
        unsafe { Held::take(&raw mut (*self.raw()).invalidate_lock, false) }
    }

    /// Reports `error` to those who have the file open.
    pub fn set_error(&self, error: Error) {
        // SAFETY: The mapping is valid.
        unsafe { bindings::mapping_set_error(self.raw(), error.to_errno()) }
    }

    fn find(
        &self,
        position: u64,
        flags: bindings::fgf_t,
        gfp: bindings::gfp_t,
    ) -> Result<LockedFolio> {
        loop {
            // SAFETY: The mapping is valid. We hold the folio's reference until it is put.
            let locked = unsafe {
                let (index, gfp) =
                    (position as usize >> PAGE_SHIFT, bindings::mapping_gfp_mask(self.raw()) | gfp);
                let folio =
                    from_err_ptr(bindings::__filemap_get_folio(self.raw(), index, flags, gfp))?;
                let locked = LockedFolio::lock(folio, self.raw());
                bindings::folio_put(folio);
                locked
            };
            if let Some(folio) = locked? {
                return Ok(folio);
            }
        }
    }

    /// The cached folio at `position`, or `ENOENT`.
    pub fn cached_folio(&self, position: u64) -> Result<LockedFolio> {
        self.find(position, 0, 0)
    }

    /// What is cached at `position`. It neither waits nor counts as a use.
    pub fn peek(&self, position: u64) -> Cached {
        // SAFETY: The mapping is valid, and the folio's reference is ours.
        unsafe {
            let index = position as usize >> PAGE_SHIFT;
            from_err_ptr(bindings::__filemap_get_folio(self.raw(), index, 0, 0))
                .map_or(Cached::Nothing, |folio| Cached::adopt(folio))
        }
    }

    /// The folio at `position`. A new one is sized for a write of `len` bytes. Unless the caller
    /// has to `insist`, a lack of memory is `ENOMEM` and does not wake the OOM killer.
    pub fn folio_to_write(&self, position: u64, len: usize, insist: bool) -> Result<LockedFolio> {
        // Only a file has the operations that the kernel calls for a folio.
        // SAFETY: The mapping is valid, and so is its inode.
        let file = unsafe { Inode::<F>::from_raw(load!(self, host)) }.kind() == FileType::File;
        file.then_some(()).ok_or(EINVAL)?;
        // `FGP_FOR_MMAP` gives it unlocked, so that the wait for its lock can be killed.
        let flags = bindings::FGP_CREAT | bindings::FGP_FOR_MMAP | bindings::FGP_WRITE;
        let gfp = if insist { 0 } else { bindings::__GFP_RETRY_MAYFAIL | bindings::__GFP_NOWARN };
        // SAFETY: It only computes.
        self.find(position, flags | unsafe { bindings::fgf_set_order(len.max(1)) }, gfp)
    }

    /// Slows a writer down to the pace of writeback. If it may not `sleep`, says whether it can go on.
    pub fn throttle(&self, sleep: bool) -> bool {
        let flags = if sleep { 0 } else { bindings::BDP_ASYNC };
        // SAFETY: The mapping is valid.
        let error = unsafe { bindings::balance_dirty_pages_ratelimited_flags(self.raw(), flags) };
        task::relax();
        error == 0
    }

    /// About how many bytes are dirty or under writeback, in this file and in the others of its
    /// mount that the same cgroup is writing.
    pub fn unwritten_bytes(&self) -> u64 {
        // SAFETY: The mapping is valid, and so is its inode.
        (unsafe { bindings::unwritten_pages(load!(self, host)) } as u64) << PAGE_SHIFT
    }

    /// The range of the first folio from `position` on that is dirty or under writeback.
    pub fn first_unwritten(&self, position: u64) -> Option<Range<u64>> {
        let first = |tag| {
            let mut found = None;
            // The error only ends the walk.
            let _ = self.each_folio(&(position..u64::MAX), Some(tag), |folio| {
                // SAFETY: `each_folio` holds the folio.
                found = unsafe { HeldFolio::new(folio) }.map(|folio| folio.range());
                Err(EEXIST)
            });
            found
        };
        // A folio may pass from either state to the other meanwhile.
        let (dirty, writeback) = (bindings::PAGECACHE_TAG_DIRTY, bindings::PAGECACHE_TAG_WRITEBACK);
        [writeback, dirty, writeback].map(first).into_iter().flatten().min_by_key(|it| it.start)
    }

    /// Whether a device may be about to read or write any of the file's folios, as for direct I/O.
    pub fn is_pinned(&self) -> bool {
        // SAFETY: `each_folio` holds the folio.
        let pinned = |folio| unsafe { bindings::folio_maybe_dma_pinned(folio) };
        self.each_folio(&WHOLE, None, |folio| (!pinned(folio)).then_some(()).ok_or(EBUSY)).is_err()
    }

    /// Gives `take` each folio that is up to date.
    pub fn hold_all(&self, mut take: impl FnMut(HeldFolio) -> Result) -> Result {
        // SAFETY: `each_folio` holds the folio.
        self.each_folio(&WHOLE, None, |it| unsafe { HeldFolio::new(it) }.map_or(Ok(()), &mut take))
    }

    /// Like [`Self::hold_all`], for the folios that anything but the page cache refers to. That may
    /// be no more than a list of the kernel's.
    pub fn hold_referenced(&self, mut take: impl FnMut(HeldFolio) -> Result) -> Result {
        // SAFETY: `each_folio` holds the folio.
        self.each_folio(&WHOLE, None, |folio| unsafe {
            // The page cache has one for each page, and the walk has one. So has the batch in which
            // a new folio waits for the LRU list.
            let known = (bindings::folio_size(folio) >> PAGE_SHIFT)
                + 1
                + usize::from(!bindings::folio_test_lru(folio));
            match bindings::folio_ref_count(folio) as usize > known {
                true => HeldFolio::new(folio).map_or(Ok(()), &mut take),
                false => Ok(()),
            }
        })
    }

    /// Starts writeback of every dirty folio in `range`.
    pub fn start_writeback(&self, range: &Range<u64>) -> Result {
        let (first, last) = bounds(range);
        // SAFETY: The mapping is valid.
        to_result(unsafe { bindings::filemap_fdatawrite_range(self.raw(), first, last) })
    }

    /// Waits, killably, for the writeback that is under way in `range`.
    pub fn wait_writeback(&self, range: &Range<u64>) -> Result {
        // SAFETY: `each_folio` holds the folio.
        let wait = |folio| to_result(unsafe { bindings::folio_wait_writeback_killable(folio) });
        self.each_folio(range, Some(bindings::PAGECACHE_TAG_WRITEBACK), wait)
    }

    /// Waits, killably, for each folio in `range` to be unlocked and written back. The kernel's
    /// own waits cannot be killed, so this goes before whatever uses those.
    pub fn wait_idle(&self, range: &Range<u64>) -> Result {
        // SAFETY: `each_folio` holds the folio.
        let lock = |folio| unsafe { LockedFolio::lock(folio, self.raw()) }.map(drop);
        self.each_folio(range, None, lock)?;
        self.wait_writeback(range)
    }

    /// Waits for faults that have found their page to map it. It waits for no I/O.
    pub fn wait_faults(&self) -> Result {
        // SAFETY: `each_folio` holds the folio.
        self.each_folio(&WHOLE, None, |folio| unsafe {
            match bindings::folio_test_uptodate(folio) {
                true => LockedFolio::lock(folio, self.raw()).map(drop),
                false => Ok(()),
            }
        })
    }

    fn each_folio(
        &self,
        range: &Range<u64>,
        tag: Option<bindings::xa_mark_t>,
        mut visit: impl FnMut(*mut bindings::folio) -> Result,
    ) -> Result {
        let (raw, (mut index, last)) = (self.raw(), indices(range));
        let mut batch = bindings::folio_batch::default();
        loop {
            // SAFETY: The mapping is valid, and the batch is empty.
            let found = unsafe {
                match tag {
                    None => bindings::filemap_get_folios(raw, &mut index, last, &mut batch),
                    Some(tag) => {
                        bindings::filemap_get_folios_tag(raw, &mut index, last, tag, &mut batch)
                    }
                }
            };
            let visited =
                batch.folios.iter().copied().take(found as usize).try_for_each(&mut visit);
            // SAFETY: The batch holds a reference to each of its folios.
            unsafe { bindings::folio_batch_release(&mut batch) };
            if found == 0 || visited.is_err() {
                return visited;
            }
            task::relax();
        }
    }

    /// Makes every mapped page fault again. Private copies stay.
    pub fn unmap(&self) {
        // SAFETY: The mapping is valid.
        unsafe { bindings::unmap_mapping_range(self.raw(), 0, 0, 0) }
    }

    /// Drops the folios that touch `range`. Fails if one is dirty.
    pub fn invalidate(&self, range: &Range<u64>) -> Result {
        self.wait_idle(range)?;
        let (first, last) = indices(range);
        // SAFETY: The mapping is valid.
        to_result(unsafe { bindings::invalidate_inode_pages2_range(self.raw(), first, last) })
    }

    /// Drops all folios, the dirty ones too.
    pub fn discard(&self) {
        self.unmap();
        // Only a fatal signal ends this early, and the pages have to go all the same.
        let _ = self.wait_idle(&WHOLE);
        // SAFETY: The mapping is valid.
        unsafe { bindings::truncate_inode_pages(self.raw(), 0) }
    }

    /// Sets the file's size, and drops or zeroes all that is cached beyond it.
    pub fn truncate(&self, size: u64) {
        // SAFETY: The mapping is valid, and so is its inode.
        unsafe { bindings::truncate_setsize(load!(self, host), size.min(i64::MAX as u64) as i64) }
    }
}
