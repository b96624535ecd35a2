// SPDX-License-Identifier: GPL-2.0

//! Folios on their way to or from a socket.

use super::folio::{CleanFolio, LockedFolio};
use super::iter::UserIter;
use super::memory::{self, Bytes, GFP_NOFS};
use core::ops::Range;
use core::sync::atomic::{AtomicBool, Ordering};
use kernel::{bindings, page::PAGE_SIZE, prelude::*};

/// Why the folios are travelling.
#[derive(Clone, Copy, PartialEq)]
pub enum PagesUse {
    /// The folios are read into the page cache. They stay locked, and are up to date if that succeeded.
    Filling,
    /// The folios are written back from the page cache. They are dirty again unless that was settled.
    Flushing,
    /// The folios carry direct I/O, and belong to no file.
    Bounce,
    /// The folios are sent from the page cache, and nothing keeps them there.
    Borrowed,
}

/// A run of bytes in folios. Dropping it ends their I/O.
///
/// # Invariants
///
/// Each vector lies within a folio, owns a reference to it, and unless `Borrowed` starts with it. The
/// folio is also locked for `Filling`, and under writeback for `Flushing`. Their lengths add up to
/// `len`.
pub struct Pages {
    vectors: KVec<bindings::bio_vec>,
    len: usize,
    usage: PagesUse,
    settled: AtomicBool,
}

// SAFETY: Any task may end a folio's I/O.
unsafe impl Send for Pages {}
// SAFETY: No Rust reference to the folios' bytes is ever made.
unsafe impl Sync for Pages {}

impl Pages {
    /// An empty run.
    pub fn new(usage: PagesUse) -> Self {
        Self { vectors: KVec::new(), len: 0, usage, settled: AtomicBool::new(false) }
    }

    /// Allocates `len` zeros in new folios.
    pub fn bounce(len: usize) -> Result<Self> {
        let mut pages = Self::new(PagesUse::Bounce);
        pages.vectors.reserve(len.div_ceil(PAGE_SIZE), GFP_NOFS)?;
        while pages.len < len {
            // SAFETY: The flags are valid.
            let folio =
                unsafe { bindings::folio_alloc(bindings::GFP_NOFS | bindings::__GFP_ZERO, 0) };
            if folio.is_null() {
                return Err(ENOMEM);
            }
            // SAFETY: The folio is ours, and a page long. There is room for it.
            unsafe { pages.push(folio, PAGE_SIZE.min(len - pages.len)) };
        }
        Ok(pages)
    }

    pub fn usage(&self) -> PagesUse {
        self.usage
    }

    #[expect(clippy::len_without_is_empty)]
    pub fn len(&self) -> usize {
        self.len
    }

    /// The size of the run's folios, with the bytes beyond its end.
    pub fn footprint(&self) -> u64 {
        // SAFETY: By the invariant each vector has a reference to its folio.
        let size = |page| unsafe { bindings::folio_size(bindings::page_folio(page)) } as u64;
        self.vectors.iter().map(|vector| size(vector.bv_page)).sum()
    }

    /// # Safety
    ///
    /// The folio must meet the invariant, and there must be spare capacity.
    unsafe fn push(&mut self, folio: *mut bindings::folio, len: usize) {
        let vector = bindings::bio_vec { bv_page: folio.cast(), bv_len: len as u32, bv_offset: 0 };
        self.push_vector(vector);
    }

    fn push_vector(&mut self, vector: bindings::bio_vec) {
        if self.vectors.push(vector, GFP_NOFS).is_ok() {
            self.len += vector.bv_len as usize;
        }
    }

    pub(super) fn vectors(&self) -> &[bindings::bio_vec] {
        &self.vectors
    }

    /// Appends up to `len` bytes of `folio`, from `position` in its file on. Returns how many.
    pub fn add_clean(&mut self, folio: CleanFolio, position: u64, len: usize) -> Result<usize> {
        self.make_room(PagesUse::Borrowed)?;
        let (offset, available) = folio.locate(position).ok_or(EINVAL)?;
        let (bv_len, bv_offset) = (len.min(available) as u32, (offset % PAGE_SIZE) as u32);
        // SAFETY: The offset is within the folio, whose reference we take over. There is room.
        let bv_page = unsafe { bindings::folio_page(folio.into_raw(), offset / PAGE_SIZE) };
        self.push_vector(bindings::bio_vec { bv_page, bv_len, bv_offset });
        Ok(bv_len as usize)
    }

    fn make_room(&mut self, usage: PagesUse) -> Result {
        (self.usage == usage).then_some(()).ok_or(EINVAL)?;
        Ok(self.vectors.reserve(1, GFP_NOFS)?)
    }

    /// Appends all of `folio`, to be filled.
    pub fn add_for_reading(&mut self, folio: LockedFolio) -> Result {
        self.make_room(PagesUse::Filling)?;
        (!folio.is_uptodate()).then_some(()).ok_or(EEXIST)?;
        let len = folio.size();
        // SAFETY: We take over its lock and reference, and there is room.
        unsafe { self.push(folio.into_raw(), len) };
        Ok(())
    }

    /// Appends the first `len` bytes of a folio that writeback has picked. On failure it is dirty.
    pub fn add_for_writeback(&mut self, folio: Picked, len: usize) -> Result {
        self.make_room(PagesUse::Flushing)?;
        let (raw, len) = (folio.0.raw(), len.min(folio.0.size()));
        // SAFETY: A picked folio is locked and not under writeback, and there is room.
        unsafe {
            bindings::folio_start_writeback(raw);
            bindings::folio_get(raw);
            self.push(raw, len);
        }
        folio.skip();
        Ok(())
    }

    /// An iterator over as much of `range` as there is. It must not outlive `self`.
    pub(super) fn iter(&self, direction: u32, range: Range<usize>) -> bindings::iov_iter {
        let end = range.end.min(self.len);
        let mut iter = bindings::iov_iter::default();
        // SAFETY: By the invariant the vectors cover `end` bytes.
        unsafe {
            bindings::iov_iter_bvec(
                &mut iter,
                direction,
                self.vectors.as_ptr(),
                self.vectors.len(),
                end,
            );
            bindings::iov_iter_advance(&mut iter, range.start.min(end));
        }
        iter
    }

    /// Copies `bytes` to `start`, as far as they fit.
    pub fn store(&self, start: usize, bytes: &[u8]) {
        let mut iter = self.iter(bindings::READ, start..self.len);
        // SAFETY: The bytes are as many as stated, and the iterator bounds the copy.
        unsafe { bindings::_copy_to_iter(bytes.as_ptr().cast(), bytes.len(), &mut iter) };
    }

    /// A copy of the run.
    pub fn to_bytes(&self) -> Result<Bytes> {
        let (mut bytes, mut iter) =
            (memory::zeroed(self.len)?, self.iter(bindings::WRITE, 0..self.len));
        // SAFETY: There is room for as many bytes as stated, and the iterator bounds the copy.
        unsafe { bindings::_copy_from_iter(bytes.as_mut_ptr().cast(), bytes.len(), &mut iter) };
        Ok(bytes)
    }

    /// Zeroes as much of `range` as there is.
    pub fn zero(&self, range: Range<usize>) {
        let mut iter = self.iter(bindings::READ, range);
        // SAFETY: The iterator bounds the write.
        unsafe { bindings::iov_iter_zero(self.len, &mut iter) };
    }

    /// Fills the run from `source`, and shortens it to what of that was in memory.
    pub fn copy_from(&mut self, source: &mut UserIter<'_>) {
        let mut short = self.usage == PagesUse::Borrowed;
        self.len = 0;
        for vector in self.vectors.iter_mut() {
            let want = if short { 0 } else { vector.bv_len as usize };
            // SAFETY: By the invariant the range lies within the folio.
            let copied = unsafe { source.copy_to_folio(vector.bv_page.cast(), 0, want) };
            short |= copied < want;
            vector.bv_len = copied as u32;
            self.len += copied;
        }
    }

    /// Copies the run to `sink`, which may fault, and returns how much it took.
    pub fn copy_to(&self, sink: &mut UserIter<'_>) -> usize {
        let mut total = 0;
        for vector in self.vectors.iter() {
            let len = vector.bv_len as usize;
            // SAFETY: By the invariant the range lies within the folio, and the sink is valid.
            let copied = unsafe {
                bindings::copy_page_to_iter(
                    vector.bv_page,
                    vector.bv_offset as usize,
                    len,
                    sink.raw(),
                )
            };
            total += copied;
            if copied < len {
                break;
            }
        }
        total
    }

    /// Records that the I/O has succeeded.
    pub fn settle(&self) {
        self.settled.store(true, Ordering::Release);
    }
}

impl Drop for Pages {
    fn drop(&mut self) {
        let settled = *self.settled.get_mut();
        for vector in self.vectors.iter() {
            // SAFETY: By the invariant. Writeback keeps a folio from being truncated.
            unsafe {
                let folio = bindings::page_folio(vector.bv_page);
                match self.usage {
                    PagesUse::Filling => bindings::folio_end_read(folio, settled),
                    PagesUse::Flushing => {
                        if !settled {
                            bindings::folio_mark_dirty(folio);
                        }
                        bindings::folio_end_writeback(folio);
                    }
                    PagesUse::Bounce | PagesUse::Borrowed => {}
                }
                bindings::folio_put(folio);
            }
        }
    }
}

/// A folio that writeback has picked, and marked clean. Dropping it makes it dirty again.
///
/// # Invariants
///
/// The folio is not under writeback.
pub struct Picked(pub(super) LockedFolio);

impl Picked {
    pub fn folio(&self) -> &LockedFolio {
        &self.0
    }

    /// Leaves the folio clean, without writing it.
    pub fn skip(self) {
        let this = core::mem::ManuallyDrop::new(self);
        // SAFETY: `this` is not used or dropped again.
        drop(unsafe { core::ptr::read(&this.0) });
    }
}

impl Drop for Picked {
    fn drop(&mut self) {
        self.0.mark_dirty();
    }
}
