//! Changing a file under the write grant.

use super::file::{Draft, File, Using, PAGE};
use super::{Kernel, Stake};
use crate::check::{Loss, Offsets};
use kinfs_client::{AcquireStep, Need, Snapshot, Trust};
use kinfs_proto::meta::{CacheMode, Changes, Grant, Request, Written};
use kinfs_proto::{data, Attrs, Error, Time};
use std::cell::RefMut;

/// Where a write goes.
#[derive(Clone, Copy)]
pub enum Position {
    At(usize),
    End,
}

impl Kernel {
    /// The file's draft, which is begun if this is the first change under the grant.
    fn draft<'f>(&self, file: &'f File, snapshot: &Snapshot, since: u64) -> RefMut<'f, Draft> {
        RefMut::map(file.state.borrow_mut(), |state| {
            state.changes += 1;
            let Attrs { size, allocated, mtime, ctime, .. } = snapshot.attrs;
            state.draft.get_or_insert_with(|| Draft {
                written: Written { size, allocated, mtime, ctime },
                unsynced: Offsets::default(),
                since,
                begun: self.sim().moment(),
            })
        })
    }

    /// Writes `bytes`, and says where they went.
    pub async fn write(
        &self,
        file: &File,
        position: Position,
        bytes: &[u8],
        mtime: Time,
    ) -> Result<usize, Error> {
        let start = self.sim().moment();
        let _changing = file.changing.enter().await;
        let _turn = self.turn(file.ino(), Grant::Write).await?;
        let _paging = file.paging.enter().await;
        let snapshot = self.granted_view(file)?;
        let size = file.attrs(&snapshot).size as usize;
        let offset = if let Position::At(offset) = position { offset } else { size };
        let range = offset..offset + bytes.len();
        if range.end > Offsets::END {
            return Err(Error::FileTooBig);
        }
        self.draft(file, &snapshot, start).unsynced.add(offset.min(size)..range.end);
        if snapshot.direct {
            self.sim().count("direct writes");
            self.write_back(file).await?;
            self.store(file, offset, bytes).await?;
            file.state.borrow_mut().pages.clear();
        } else {
            if snapshot.cache_mode == CacheMode::Shared {
                self.sim().count("writes in stints");
            }
            self.fill(file, &snapshot, &range, size).await?;
            let mut state = file.state.borrow_mut();
            for (offset, byte) in range.clone().zip(bytes) {
                let page = state.pages.get_mut(&(offset / PAGE)).unwrap();
                (page.bytes[offset % PAGE], page.dirty) = (*byte, true);
            }
        }
        let written = &mut self.draft(file, &snapshot, start).written;
        (written.size, written.mtime) = (size.max(range.end) as u64, mtime);
        Ok(offset)
    }

    /// The view for a user of the write grant, unless that is known to be lost.
    fn granted_view(&self, file: &File) -> Result<Snapshot, Error> {
        let mount = &self.mount;
        match mount.peek(|cache| cache.inodes.trust(file.ino(), Need::Contents, mount.now())) {
            Trust::Wait => Err(Error::Revoked),
            _ => Ok(mount.latest(&file.inode)),
        }
    }

    pub async fn truncate(&self, file: &File, size: usize, mtime: Time) -> Result<(), Error> {
        let start = self.sim().moment();
        let _changing = file.changing.enter().await;
        let _turn = self.turn(file.ino(), Grant::Write).await?;
        let _paging = file.paging.enter().await;
        let snapshot = self.granted_view(file)?;
        file.follow(&snapshot);
        let (written, unsynced) = {
            let mut draft = self.draft(file, &snapshot, start);
            let unsynced = draft.unsynced;
            let lowest = size.min(draft.written.size as usize);
            draft.unsynced.add(lowest..Offsets::END);
            (Written { size: size as u64, mtime, ..draft.written }, unsynced)
        };
        self.mount.call(&Request::Truncate { ino: file.ino(), written }).await?;
        let mut draft = self.draft(file, &snapshot, start);
        (draft.written, draft.unsynced) = (written, unsynced);
        drop(draft);
        let pages = &mut file.state.borrow_mut().pages;
        pages.retain(|&index, _| index * PAGE < size);
        if let Some(page) = pages.get_mut(&(size / PAGE)) {
            page.bytes[size % PAGE..].fill(0);
        }
        Ok(())
    }

    /// Sets the modification time. Under our write grant, that must come before the `Release`.
    pub async fn touch(&self, file: &File, mtime: Time) -> Result<(), Error> {
        let start = self.sim().moment();
        let _changing = file.changing.enter().await;
        let _turn = self.join(file).await;
        let changes = Changes { mtime: Some(mtime), ..Changes::default() };
        let answer = self.mount.change(&self.mount.setting(&file.inode, changes)).await?;
        self.stake(answer.logged(), || {
            let (ino, begun, unsynced) = (file.ino(), self.sim().moment(), Offsets::default());
            Stake::Contents(self.span(start, Loss { ino, begun, fenced: None, unsynced }))
        });
        if let Some(draft) = &mut file.state.borrow_mut().draft {
            draft.written.mtime = mtime;
        }
        Ok(())
    }

    /// Makes what has been written safe from a revocation.
    pub async fn fsync(&self, file: &File) -> Result<(), Error> {
        self.publish(file).await?;
        self.mount.sync().await;
        Ok(())
    }

    /// What `close` does first.
    pub async fn flush(&self, file: &File) -> Result<(), Error> {
        let Some(_turn) = self.join(file).await else { return Ok(()) };
        let _paging = file.paging.enter().await;
        self.write_back(file).await
    }

    async fn publish(&self, file: &File) -> Result<(), Error> {
        let _changing = file.changing.enter().await;
        let Some(_turn) = self.join(file).await else { return Ok(()) };
        let _paging = file.paging.enter().await;
        self.write_back(file).await?;
        let written = file.state.borrow().draft.as_ref().map(|draft| draft.written);
        let Some(written) = written else { return Ok(()) };
        self.mount.call(&Request::Publish { ino: file.ino(), written }).await?;
        if let Some(draft) = &mut file.state.borrow_mut().draft {
            draft.unsynced = Offsets::default();
        }
        Ok(())
    }

    async fn join(&self, file: &File) -> Option<Using<'_>> {
        let (mount, ino) = (&*self.mount, file.ino());
        let settled = || {
            Some(mount.peek(|cache| cache.join_write(ino)))
                .filter(|&t| t != Some(AcquireStep::Wait))
        };
        mount.changed.find(settled).await.map(|_| Using(mount, ino))
    }

    /// Stores the dirty pages, one at a time. The caller has entered `file.paging`.
    pub(super) async fn write_back(&self, file: &File) -> Result<(), Error> {
        let next_dirty = || {
            let state = file.state.borrow();
            let (&index, page) = state.pages.iter().find(|(_, page)| page.dirty)?;
            let size = state.draft.as_ref().expect("dirty pages have a draft").written.size;
            Some((index, page.bytes[..PAGE.min(size as usize - index * PAGE)].to_vec()))
        };
        while let Some((index, bytes)) = next_dirty() {
            self.store(file, index * PAGE, &bytes).await?;
            file.state.borrow_mut().pages.get_mut(&index).unwrap().dirty = false;
        }
        Ok(())
    }

    async fn store(&self, file: &File, offset: usize, bytes: &[u8]) -> Result<(), Error> {
        if self.write_inline(file, offset, bytes).await {
            return Ok(());
        }
        let ticket = self.write_ticket(file.ino()).await?;
        let write = data::Request::Write { ticket, offset: offset as u64, sync: false };
        let requests = [(write, bytes), (data::Request::Sync { ticket }, &[])];
        self.ask_iod(&requests).await.map(drop).ok_or(Error::Revoked)
    }
}
