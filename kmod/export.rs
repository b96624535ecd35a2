// SPDX-License-Identifier: GPL-2.0

//! File handles.

use crate::sys::errno::{EPROTO, ESTALE};
use crate::sys::ops::ExportOps;
use crate::transport::Priority;
use crate::{moved, Inode, Kinfs, SuperBlock};
use kernel::{prelude::*, types::ARef};
use kinfs_proto::meta::{Outcome, Request};
use kinfs_proto::Ino;

impl ExportOps for Kinfs {
    fn by_number(sb: &SuperBlock, ino: u64) -> Result<ARef<Inode>> {
        let used_here = sb.cached_inode(ino).is_some();
        let answer = sb.mount().meta().call(Request::Open { ino: Ino(ino) }, Priority::Normal);
        let answer = answer.map_err(|error| if error == ENOENT { ESTALE } else { error })?;
        if answer.outcome() != (Outcome::Inode { ino: Ino(ino) }) {
            return Err(EPROTO);
        }
        let inode = Inode::obtain(sb, Ino(ino))?;
        // A removed file lingers on the server until every host has given it back.
        (used_here || inode.view()?.attrs.nlink > 0).then_some(inode).ok_or(ESTALE)
    }

    fn parent(dir: &Inode) -> Result<ARef<Inode>> {
        moved::locate(dir.sb(), dir.ino()).map(|(parent, _)| parent)
    }
}
