// SPDX-License-Identifier: GPL-2.0

//! Pages as an adapter addresses them.

use super::Endpoint;
use crate::{memory, pages::Pages};
use kernel::{bindings, ffi::c_int, page::PAGE_SIZE, prelude::*};

/// The most pieces that one transfer has.
pub(super) const PIECES: usize = super::MAX_TRANSFER / PAGE_SIZE;

/// A scatter list, and the pages that it describes.
///
/// # Invariants
///
/// If `mapped` is not zero, the pages' entries are mapped in `direction`, and have become so many.
pub(super) struct Scatter {
    list: KVVec<bindings::scatterlist>,
    direction: bindings::dma_data_direction,
    pages: Option<Pages>,
    mapped: c_int,
}

impl Scatter {
    pub(super) fn new(direction: bindings::dma_data_direction) -> Result<Self> {
        let list = memory::filled(PIECES, Default::default)?;
        Ok(Self { list, direction, pages: None, mapped: 0 })
    }

    /// Maps `pages` for the device of `endpoint`. They stay here until [`Self::unmap`], even if
    /// this fails.
    ///
    /// # Safety
    ///
    /// The list must have no pages.
    pub(super) unsafe fn map(&mut self, endpoint: &Endpoint, pages: Pages) -> Result {
        let vectors = self.pages.insert(pages).vectors();
        if !(1..=self.list.len()).contains(&vectors.len()) {
            return Err(E2BIG);
        }
        // SAFETY: The list has an entry for each vector, whose page is kept until it is unmapped.
        self.mapped = unsafe {
            bindings::sg_init_table(self.list.as_mut_ptr(), vectors.len() as u32);
            for (entry, vector) in self.list.iter_mut().zip(vectors) {
                bindings::sg_set_page(entry, vector.bv_page, vector.bv_len, vector.bv_offset);
            }
            let (list, len) = (self.list.as_mut_ptr(), vectors.len() as c_int);
            verb!(endpoint.verbs, ib_dma_map_sg(endpoint.device(), list, len, self.direction))
                .max(0)
        };
        (self.mapped > 0).then_some(()).ok_or(EIO)
    }

    pub(super) fn is_used(&self) -> bool {
        self.pages.is_some()
    }

    /// The entries that have been mapped.
    pub(super) fn entries(&mut self) -> &mut [bindings::scatterlist] {
        self.list.get_mut(..self.mapped as usize).unwrap_or_default()
    }

    /// Gives the pages back.
    ///
    /// # Safety
    ///
    /// `endpoint` must be the one that the pages were mapped for, and its device must be done with
    /// them.
    pub(super) unsafe fn unmap(&mut self, endpoint: &Endpoint) -> Option<Pages> {
        let pages = self.pages.take()?;
        if core::mem::take(&mut self.mapped) > 0 {
            let (list, len) = (self.list.as_mut_ptr(), pages.vectors().len() as c_int);
            // SAFETY: By the invariant, and the caller vouches for the device.
            unsafe {
                verb!(endpoint.verbs, ib_dma_unmap_sg(endpoint.device(), list, len, self.direction))
            };
        }
        Some(pages)
    }
}
