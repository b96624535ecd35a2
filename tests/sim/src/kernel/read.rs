//! Reading a file.

use super::file::{File, Page, PAGE};
use super::Kernel;
use kinfs_client::{Need, Snapshot, Trust};
use kinfs_proto::meta::Grant;
use kinfs_proto::{data::Request, Error, Generation};
use std::ops::Range;

fn clamp(range: &Range<usize>, size: u64) -> Range<usize> {
    range.start.min(size as usize)..range.end.min(size as usize)
}

impl Kernel {
    pub async fn read(&self, file: &File, range: Range<usize>) -> Result<Vec<u8>, Error> {
        if !self.mount.latest(&file.inode).direct {
            if let Some(bytes) = self.read_with_no_grant(file, &range).await? {
                return Ok(bytes);
            }
            self.sim().count("repeated reads");
        }
        self.load(file, range).await
    }

    /// Reads as through a mapping, which takes a grant and leaves it in place.
    pub async fn load(&self, file: &File, range: Range<usize>) -> Result<Vec<u8>, Error> {
        loop {
            if let Some(bytes) = self.read_under_grant(file, &range).await? {
                return Ok(bytes);
            }
        }
    }

    async fn read_with_no_grant(
        &self,
        file: &File,
        range: &Range<usize>,
    ) -> Result<Option<Vec<u8>>, Error> {
        let start = self.sim().moment();
        let snapshot = self.mount.current(&file.inode, Need::Contents).await?;
        let range = clamp(range, file.attrs(&snapshot).size);
        let changes = file.state.borrow().changes;
        let bytes = {
            let _paging = file.paging.enter().await;
            if self.mount.latest(&file.inode).data_version != snapshot.data_version
                || file.state.borrow().changes != changes
            {
                return Ok(None);
            }
            self.read_pages(file, &snapshot, range).await?
        };
        // A page that anyone has fetched since the answer may have a later writer's bytes.
        if file.state.borrow().filled < start {
            self.sim().count("cached reads");
            return Ok(Some(bytes));
        }
        let after = self.mount.current(&file.inode, Need::Contents).await?;
        Ok(Some(bytes).filter(|_| after.data_version == snapshot.data_version))
    }

    async fn read_under_grant(
        &self,
        file: &File,
        range: &Range<usize>,
    ) -> Result<Option<Vec<u8>>, Error> {
        let _turn = self.turn(file.ino(), Grant::Read).await?;
        let _paging = file.paging.enter().await;
        let snapshot = self.mount.latest(&file.inode);
        let range = clamp(range, file.attrs(&snapshot).size);
        let bytes = if snapshot.direct {
            self.sim().count("direct reads");
            if self.write_back(file).await.is_err() {
                return Ok(None);
            }
            self.fetch(file, range).await?
        } else {
            self.read_pages(file, &snapshot, range).await?
        };
        // The grant may have been taken away meanwhile.
        Ok(Some(bytes).filter(|_| self.stands(file, snapshot.data_version)))
    }

    fn stands(&self, file: &File, data_version: Generation) -> bool {
        let mount = &self.mount;
        let trust = mount.peek(|cache| cache.inodes.trust(file.ino(), Need::Contents, mount.now()));
        trust == Trust::Current && mount.latest(&file.inode).data_version == data_version
    }

    async fn read_pages(
        &self,
        file: &File,
        snapshot: &Snapshot,
        range: Range<usize>,
    ) -> Result<Vec<u8>, Error> {
        self.fill(file, snapshot, &range, range.end).await?;
        let state = file.state.borrow();
        Ok(range.map(|offset| state.pages[&(offset / PAGE)].bytes[offset % PAGE]).collect())
    }

    /// Brings in the pages of `range`, one at a time. Those beyond `size` are zeros. The caller has
    /// entered `file.paging`.
    pub(super) async fn fill(
        &self,
        file: &File,
        snapshot: &Snapshot,
        range: &Range<usize>,
        size: usize,
    ) -> Result<(), Error> {
        file.follow(snapshot);
        for index in range.start / PAGE..range.end.div_ceil(PAGE) {
            if file.state.borrow().pages.contains_key(&index) {
                continue;
            }
            let mut page = Page { bytes: [0; PAGE], dirty: false };
            if index * PAGE < size {
                let bytes = match self.ask_peers(file, index).await {
                    Some(bytes) => bytes.into(),
                    None => self.fetch(file, index * PAGE..(index + 1) * PAGE).await?,
                };
                page.bytes.copy_from_slice(&bytes);
            }
            let mut state = file.state.borrow_mut();
            state.pages.insert(index, page);
            state.filled = self.sim().moment();
        }
        Ok(())
    }

    async fn fetch(&self, file: &File, range: Range<usize>) -> Result<Vec<u8>, Error> {
        if let Some(contents) = self.read_inline(file).await? {
            return Ok(range.map(|offset| contents.get(offset).copied().unwrap_or(0)).collect());
        }
        let (ticket, offset) = (self.mount.latest(&file.inode).ticket, range.start as u64);
        let read = Request::Read { ticket, offset, len: range.len() as u32 };
        let mut bytes = self.ask_iod(&[(read, &[])]).await.expect("a read does not fail");
        bytes.resize(range.len(), 0);
        Ok(bytes)
    }
}
