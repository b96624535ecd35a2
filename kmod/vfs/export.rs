// SPDX-License-Identifier: GPL-2.0

//! File handles.

use crate::block::Block;
use crate::{node::Node, vfs::relocate, Inode, Kinfs, SuperBlock};
use kinfs_client::ops::{lookup, sync};
use kinfs_proto::Ino;
use sys::errno::ESTALE;
use sys::ops::ExportOps;
use sys::prelude::*;

impl ExportOps for Kinfs {
    fn by_number(sb: &SuperBlock, ino: u64) -> Result<ARef<Inode>> {
        let used_here = sb.cached_inode(ino).is_some();
        // The rank that made it knows where it has gone, but may no longer be in use.
        let ranks = sb.mount().client().peek(|cache| cache.ranks_in_use());
        let mut answers = ranks.iter().map(|rank| {
            let _held = lookup::open(sb.mount().client(), rank, Ino(ino)).block()?;
            Node::obtain(sb, Ino(ino))
        });
        let found =
            answers.find(|it| !matches!(it, Err(error) if [ENOENT, ESTALE].contains(error)));
        let inode = found.ok_or(ESTALE)??;
        // A removed file lingers on the server until every host has given it back.
        (used_here || inode.snapshot()?.attrs.nlink > 0).then_some(inode).ok_or(ESTALE)
    }

    fn parent(dir: &Inode) -> Result<ARef<Inode>> {
        relocate::locate(dir.sb(), dir.ino()).map(|(parent, _)| parent)
    }

    fn commit_metadata(inode: &Inode) -> Result {
        sync::store_if_writing(inode).block()?;
        inode.mount().store_log()?;
        if inode.client().peek(|cache| cache.take_loss(Some(inode.ino()))) {
            inode.report_loss();
            return Err(EIO);
        }
        Ok(())
    }
}
