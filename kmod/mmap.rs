// SPDX-License-Identifier: GPL-2.0

//! Mapped files. A page is mapped only under a grant, and unmapped before that is given up, so
//! loads and stores are as coherent between hosts as reads and writes are.

use crate::grant::{Turn, Use};
use crate::sys::folio::LockedFolio;
use crate::sys::ops::{Fault, Faulted, MapOps};
use crate::{File, Kinfs};
use core::sync::atomic::Ordering;
use kernel::prelude::*;
use kinfs_proto::meta::Grant;

impl MapOps for Kinfs {
    fn map(file: &File) {
        let (inode, mapped) = (file.inode(), &file.inode().node().mapped);
        if !mapped.load(Ordering::Acquire) {
            inode.mount().meta().peek(|_| mapped.store(true, Ordering::Release));
        }
        file.accessed();
    }

    fn fault(fault: Fault<'_, Self>) -> Result<Faulted> {
        // A store would get a read grant only to trade it, and might lose the page in between.
        let grant = if fault.writes_file() { Grant::Write } else { Grant::Read };
        let _turn = Turn::take(fault.file.inode(), grant, Use::Mapping)?;
        Ok(fault.resolve())
    }

    fn may_map(file: &File) -> bool {
        file.inode().node().may_map(file.inode().mount())
    }

    fn make_writable(
        file: &File,
        lock: impl FnOnce() -> Result<Option<LockedFolio>>,
    ) -> Result<Option<LockedFolio>> {
        let inode = file.inode();
        let _turn = Turn::take(inode, Grant::Write, Use::Mapping)?;
        file.modified()?;
        let _thawed = inode.mapping().keep_thawed()?;
        let folio = lock()?.filter(|folio| folio.is_uptodate() && folio.position() < inode.size());
        Ok(folio.inspect(LockedFolio::mark_dirty))
    }
}
