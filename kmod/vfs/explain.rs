// SPDX-License-Identifier: GPL-2.0

//! What `kinfs explain` shows. Making it refreshes no status and reads no page.

use crate::clock;
use crate::node::Node;
use crate::Inode;
use kinfs_client::Priority;
use kinfs_client::{Need, Trust};
use kinfs_proto::explain::{Cached, Insight};
use kinfs_proto::meta::{Outcome, Request};
use kinfs_proto::{decode, encode, encoded_len, Generation};
use sys::errno::EPROTO;
use sys::memory::{self, Bytes};
use sys::prelude::*;

impl Node {
    /// An encoded [`Insight`].
    pub(crate) fn explain(self: &Inode) -> Result<Bytes> {
        let (mount, ino) = (self.mount(), self.ino());
        let answer = mount.client().call(Request::Explain { ino }, Priority::Normal)?;
        let Outcome::Bytes { bytes } = answer.outcome() else { return Err(EPROTO) };
        let insight = Insight {
            ino,
            client: mount.client().dialer.id,
            rank: mount.client().peek(|cache| cache.inodes.rank_of(ino)),
            // Only now, since the cache has taken in all that the server sent before its answer.
            cached: self.what_is_cached()?,
            explanation: decode(bytes).map_err(|_| EPROTO)?,
        };
        let mut value = memory::zeroed(encoded_len(&insight))?;
        encode(&insight, &mut value).map_err(|_| EPROTO)?;
        Ok(value)
    }

    fn what_is_cached(self: &Inode) -> Result<Cached> {
        let (snapshot, pages, meta) = (self.snapshot()?, self.mapping(), self.client());
        let trust = meta.peek(|cache| cache.inodes.trust(self.ino(), Need::Status, clock::now()));
        let kept = self.node().tokens.page_version() == snapshot.data_version;
        Ok(Cached {
            status: trust == Trust::Current,
            bytes: pages.cached_bytes(),
            generation: if kept { snapshot.attrs.generation } else { Generation(0) },
            dirty: !pages.is_clean(),
            mapped: pages.is_mapped(),
        })
    }
}
