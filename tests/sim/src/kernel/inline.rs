//! Files whose contents are with the metadata server.

use super::{file::File, Kernel};
use kinfs_client::Need;
use kinfs_proto::limits::MAX_AHEAD_FILES;
use kinfs_proto::meta::{inline_cost, Outcome, Request};
use kinfs_proto::{data::Ticket, Error, Ino, List, Version};

impl Kernel {
    fn is_inline(&self, file: &File) -> bool {
        self.mount.latest(&file.inode).attrs.inline
    }

    /// All that the metadata server has of `file`. None if it is not inline.
    pub(super) async fn read_inline(&self, file: &File) -> Result<Option<Vec<u8>>, Error> {
        let (mount, ino) = (&self.mount, file.ino());
        if !self.is_inline(file) {
            return Ok(None);
        }
        if let Some(contents) = mount.peek(|cache| cache.take_contents(ino)) {
            self.sim().count("uses of contents read ahead");
            return Ok(Some(contents.into()));
        }
        let mut room =
            vec![Ino::default(); if mount.features.prefetch { MAX_AHEAD_FILES } else { 0 }];
        let ahead = List::new(mount.peek(|cache| cache.files_ahead(ino, mount.now(), &mut room)));
        if let Outcome::Bytes { bytes } =
            mount.call(&Request::ReadInline { ino, ahead }).await?.outcome()
        {
            self.sim().count("inline reads");
            return Ok(Some(bytes.to_vec()));
        }
        self.sim().count("reads overtaken by a spill");
        // A file that was made here has had no ticket for reading.
        mount.call(&Need::Access.question(ino, Version(0), 0)).await.map(|_| None)
    }

    /// Logs `bytes`, if the file can stay inline with them.
    pub(super) async fn write_inline(&self, file: &File, offset: usize, bytes: &[u8]) -> bool {
        let end = offset + bytes.len();
        let fits = self.is_inline(file) && end <= self.world.scenario.inline_limit;
        let logged = fits && self.mount.fill(file.ino(), offset as u64, bytes).await.is_some();
        if let Some(draft) = file.state.borrow_mut().draft.as_mut().filter(|_| logged) {
            draft.written.allocated = draft.written.allocated.max(inline_cost(end as u64));
        }
        logged
    }

    /// The ticket of the write grant. To get one, an inline file moves to the I/O server.
    pub(super) async fn write_ticket(&self, ino: Ino) -> Result<Ticket, Error> {
        let ticket = || self.mount.peek(|cache| cache.inodes.write_ticket(ino));
        if ticket().is_none() {
            self.mount.call(&Request::Spill { ino }).await?;
            self.sim().count("spills");
        }
        Ok(ticket().expect("only the holder of the write grant stores"))
    }
}
