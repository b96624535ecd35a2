// SPDX-License-Identifier: GPL-2.0

//! File handles.

use crate::sys::errno::{EPROTO, ESTALE};
use crate::sys::ops::ExportOps;
use crate::transport::Priority;
use crate::{chores, Inode, Kinfs, SuperBlock};
use kernel::{prelude::*, types::ARef};
use kinfs_proto::meta::{Outcome, Request};
use kinfs_proto::Ino;

impl ExportOps for Kinfs {
    fn by_number(sb: &SuperBlock, ino: u64) -> Result<ARef<Inode>> {
        let answer = sb.mount().meta().call(Request::Open { ino: Ino(ino) }, Priority::Normal);
        let answer = answer.map_err(|error| if error == ENOENT { ESTALE } else { error })?;
        match answer.outcome() {
            Outcome::Inode { ino: found } if found.0 == ino => Inode::obtain(sb, found),
            _ => Err(EPROTO),
        }
    }

    fn parent(dir: &Inode) -> Result<ARef<Inode>> {
        chores::locate(dir.sb(), dir.ino()).map(|(parent, _)| parent)
    }
}
