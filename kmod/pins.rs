// SPDX-License-Identifier: GPL-2.0
//! Mapped pages that the kernel writes to for a program, as in a direct read into a mapping.
//!
//! Unmapping does not stop that. So a write grant is kept until no page is pinned. A page that is
//! still referred to after that, by a pin that lasts or by a plain reference, leaves the page cache,
//! where it can damage no other host's writes. It is watched, and if it is written to after all, the
//! file's descriptors get `EIO`.

use crate::clock;
use crate::node::Node;
use crate::Inode;
use core::{sync::atomic::Ordering, time::Duration};
use kinfs_client::WriteState;
use kinfs_proto::limits::PIN_TIMEOUT;
use sys::folio::HeldFolio;
use sys::memory::GFP_NOFS;
use sys::prelude::*;

/// How often pins are looked at. Nothing announces their end.
const STEP: Duration = Duration::from_millis(10);

/// Folios that have left their file while something could still write to them.
pub(crate) type Watched = KVVec<HeldFolio>;

impl Node {
    /// Waits, for the end of the write grant, until no page is pinned. The file has been unmapped. Says
    /// whether any page has been writable under this grant.
    pub(crate) fn await_pins(self: &Inode) -> bool {
        let stored_to = self.node().stored_to.swap(false, Ordering::SeqCst);
        let deadline = clock::now() + PIN_TIMEOUT;
        while stored_to
            && self.mapping().is_pinned()
            && clock::now() < deadline
            && self.node().file.writes() != WriteState::Fenced
            && self.client().pause(STEP).is_ok()
        {}
        stored_to
    }

    /// Watches the folios that others refer to. If the file is `stored`, they leave it here, and
    /// otherwise the caller discards all.
    pub(crate) fn watch_referenced(self: &Inode, stored: bool) {
        let mapping = self.mapping();
        if self.take_stray_store() {
            self.report_loss();
        }
        let watched = mapping.hold_referenced(|folio| {
            // One that is dirty again stays for the next round.
            if stored
                && mapping.freeze().and_then(|_frozen| mapping.invalidate(&folio.range())).is_err()
            {
                return Ok(());
            }
            let mut state = self.node().state.lock();
            let watched = match &mut state.watched {
                Some(watched) => watched,
                none => none.insert(KBox::new(Watched::new(), GFP_NOFS)?),
            };
            Ok(watched.push(folio, GFP_NOFS)?)
        });
        if watched.is_err() {
            self.report_loss();
        }
    }

    /// Whether a watched folio has been written to. Those that nobody can write to any more are let go.
    pub(crate) fn take_stray_store(self: &Inode) -> bool {
        let mut state = self.node().state.lock();
        let Some(watched) = state.watched.take() else { return false };
        let (mut written, mut left) = (false, Watched::new());
        for folio in KBox::into_inner(watched) {
            // In this order, since a writer marks the folio before it lets go.
            let (shared, dirty) = (folio.is_shared(), folio.is_dirty());
            written |= dirty || (shared && left.push(folio, GFP_NOFS).is_err());
        }
        if !left.is_empty() {
            state.watched = KBox::new(left, GFP_NOFS).inspect_err(|_| written = true).ok();
        }
        written
    }
}
