// SPDX-License-Identifier: GPL-2.0

//! Finding where a name leads.

use crate::block::Block;
use crate::{node::Node, Inode};
use kinfs_client::ops::lookup;
use kinfs_proto::{limits::MAX_NAME, meta::Place, Name};
use sys::prelude::*;
use sys::{errno::ENAMETOOLONG, memory::Bytes};

impl Node {
    /// The name `name` in this directory.
    pub(crate) fn place<'a>(self: &Inode, name: &'a [u8]) -> Result<Place<'a>> {
        let error = if name.len() > MAX_NAME { ENAMETOOLONG } else { EINVAL };
        Ok(Place { dir: self.ino(), name: Name::new(name).map_err(|_| error)? })
    }

    /// What `place` in this directory leads to. `rest` gives the names that the caller will look up
    /// below that.
    #[inline(never)]
    pub(crate) fn find(
        self: &Inode,
        place: Place<'_>,
        rest: &dyn Fn() -> Option<Bytes>,
    ) -> Result<Option<ARef<Inode>>> {
        lookup::find(self, place, rest).block()
    }

    /// Whether `name` in this directory leads to `inode`, or to nothing if there is none.
    pub(crate) fn leads_to(self: &Inode, name: &[u8], inode: Option<&Inode>) -> Result<bool> {
        let found = self.find(self.place(name)?, &|| None)?;
        Ok(found.map(|found| found.ino()) == inode.map(Self::ino))
    }
}
