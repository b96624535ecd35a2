//! The system calls on an inode, and on an open file.
//!
//! A kernel makes no call atomic against the other calls of its own host. Here each is, so that a test
//! can ask for one order of the calls of all hosts.

use crate::inode::{Inode, Mapping};
use crate::pages::Io;
use crate::signal::Guard;
use kinfs_client::ops::driver::{Inode as _, Mount as _, PageCache, WHOLE};
use kinfs_client::ops::grant::{GrantRef, Use};
use kinfs_client::ops::inode::{refresh, refresh_status};
use kinfs_client::ops::{flush::flush, grant_return, read, space, sync, write};
use kinfs_client::{Host, Need, Result};
use kinfs_proto::meta::{Caller, Changes, Grant};
use kinfs_proto::{Attrs, Generation, Time};
use std::{ops::Range, rc::Rc};

impl Inode {
    /// The attributes, of which those that decide access are current.
    pub async fn access(&self) -> Result<Attrs> {
        refresh(self, Need::Access).await.map(|()| self.attrs())
    }

    /// The current attributes.
    pub async fn stat(&self) -> Result<Attrs> {
        loop {
            let size = refresh_status(self).await?;
            if !self.users.half_changed.is_held() {
                return Ok(Attrs { size, ..self.attrs() });
            }
            self.users.half_changed.until_free().await;
        }
    }

    /// The caller of a change. Timestamps decide nothing, so all lie within one second.
    pub fn caller(&self) -> Caller {
        let nanos = (self.mount().now().0 % 1_000_000_000) as u32;
        Caller { root: true, checked: None, now: Time { secs: 1, nanos } }
    }

    /// Changes attributes other than the size.
    pub async fn set_attrs(&self, changes: Changes) -> Result {
        let _locked = self.users.change_lock.lock().await;
        let grant = GrantRef::join(self).await?;
        write::set_attrs(self, self.caller(), changes, grant.as_ref()).await
    }

    /// Does what a kernel does in the background: writes back, publishes, and drops clean pages.
    pub async fn reclaim_pages(&self) {
        // After a failure the pages stay dirty, and the size is published later.
        let _ = self.start_writeback(&WHOLE).await;
        let _ = sync::publish_in_background(self).await;
        self.pages().remove(&WHOLE, |state| !state.dirty && state.io == Io::None);
    }

    /// The bytes of `range` for a peer, if this host has them as they are in `generation`.
    pub fn serve_peer(&self, generation: Generation, range: &Range<u64>) -> Option<Vec<u8>> {
        let clean = self.pages().find(range, |state| state.is_unwritten()).is_none();
        self.pages().read(range).filter(|_| clean && read::may_serve(self, generation))
    }

    /// The part of `range` that lies within the file.
    fn within(&self, range: &Range<u64>) -> Range<u64> {
        range.start..range.end.min(self.size())
    }

    /// The bytes of `range`, if they are all cached and no change is half made.
    fn cached(&self, range: &Range<u64>) -> Option<Vec<u8>> {
        self.pages().read(&self.within(range)).filter(|_| !self.users.half_changed.is_held())
    }

    /// Waits until [`Self::cached`] is worth asking again.
    async fn bring_in(&self, range: &Range<u64>) -> Result {
        self.users.half_changed.until_free().await;
        self.fetch(&self.within(range)).await
    }
}

/// An open file, which has to be [closed](Self::close).
pub struct File {
    inode: Rc<Inode>,
    writable: bool,
}

impl File {
    /// Opens `inode`.
    pub fn open(inode: Rc<Inode>, writable: bool) -> Self {
        inode.users.open.update(|count| count + 1);
        if writable {
            grant_return::open_for_writing(&*inode);
        }
        Self { inode, writable }
    }

    /// Ends the use of the file, as the exit of its program would.
    pub async fn close(self) {
        self.inode.users.open.update(|count| count - 1);
        if self.writable {
            grant_return::close_for_writing(&*self.inode).await;
        }
    }

    /// The file's inode.
    pub fn inode(&self) -> &Rc<Inode> {
        &self.inode
    }

    /// Whether the file is open for writing.
    pub fn is_writable(&self) -> bool {
        self.writable
    }

    /// Reads `range` through the page cache. If that gives nothing, use [`Self::read_direct`].
    pub async fn read_cached(&self, range: &Range<u64>) -> Result<Option<Vec<u8>>> {
        let (inode, mut bytes) = (&*self.inode, None);
        let copy = async || loop {
            bytes = inode.cached(range);
            match bytes {
                Some(_) => return Ok(()),
                None => inode.bring_in(range).await?,
            }
        };
        let valid = read::read_cached(inode, copy).await?;
        Ok(bytes.filter(|_| valid))
    }

    /// Reads `range` past the page cache.
    pub async fn read_direct(&self, range: &Range<u64>) -> Result<Vec<u8>> {
        let (inode, users) = (&*self.inode, &self.inode.users);
        loop {
            users.half_changed.until_free().await;
            let changes = users.changes.get();
            let read =
                read::read_direct(inode, range.start, (range.end - range.start) as usize).await?;
            if users.changes.get() == changes {
                return Ok(read.map(|read| read.pages.contents().clone()).unwrap_or_default());
            }
        }
    }

    /// Reads `range` through a shared mapping, which stays until the client has it undone.
    pub async fn load(&self, range: &Range<u64>) -> Result<Vec<u8>> {
        let (inode, client, mapping) =
            (&*self.inode, self.inode.mount(), &self.inode.users.mapping);
        if let Some(bytes) = inode.cached(range).filter(|_| mapping.get() == Mapping::Mapped) {
            return Ok(bytes);
        }
        mapping.set(Mapping::Unmapped);
        loop {
            let _grant = GrantRef::take(inode, Grant::Read, Use::Mapping).await?;
            let may_map = inode.tokens().may_map(client.shared(), client.now())
                || client.peek(|cache| cache.inodes.may_map(inode.ino(), client.now()));
            if let Some(bytes) = inode.cached(range).filter(|_| may_map) {
                mapping.set(Mapping::Mapped);
                return Ok(bytes);
            }
            inode.bring_in(range).await?;
        }
    }

    /// Waits until the contents may be changed, by this task alone.
    pub async fn writer(&self) -> Result<Writer<'_>> {
        let _locked = self.inode.users.change_lock.lock().await;
        let grant = GrantRef::take(&*self.inode, Grant::Write, Use::Write).await?;
        Ok(Writer { grant, _locked })
    }
}

/// The right to change a file's contents.
pub struct Writer<'f> {
    grant: GrantRef<'f, Inode>,
    _locked: Guard<'f>,
}

impl<'f> Writer<'f> {
    /// Writes `bytes`, and sets the modification time. With `direct`, they go past the page cache.
    pub async fn write(&self, offset: u64, bytes: &[u8], mtime: Time, direct: bool) -> Result {
        let inode = self.grant.inode();
        if write::is_refused(inode) {
            flush(inode, &WHOLE).await?;
        }
        inode.clear_tail(offset).await?;
        if direct || inode.tokens().is_direct() {
            let _half_changed = self.begin_steps().await;
            write::write_direct(&self.grant, offset, bytes.into()).await?;
        } else {
            self.prepare_pages(&(offset..offset + bytes.len() as u64)).await?;
            inode.users.changes.update(|count| count + 1);
            inode.pages().write(offset, bytes);
            inode.grow(offset + bytes.len() as u64);
        }
        inode.set_mtime(mtime);
        inode.set_ctime(inode.mount().time());
        Ok(())
    }

    /// Sets the size and the modification time.
    pub async fn truncate(&self, size: u64, mtime: Time) -> Result {
        let _half_changed = self.begin_steps().await;
        write::truncate(&self.grant, size, Some(mtime)).await
    }

    async fn begin_steps(&self) -> Guard<'f> {
        let users = &self.grant.inode().users;
        users.changes.update(|count| count + 1);
        users.half_changed.lock().await
    }

    /// Reads in the pages of which a write to `range` keeps a part, and charges for the clean ones.
    async fn prepare_pages(&self, range: &Range<u64>) -> Result {
        let (inode, mut extent) = (self.grant.inode(), 0..0);
        let pages = inode.pages();
        let keeps_some = |page: &Range<u64>| {
            let stored = inode.within(page);
            !stored.is_empty() && (stored.start < range.start || range.end < stored.end)
        };
        loop {
            pages.wait(range, |state| state.io == Io::Reading).await;
            let mut partial = pages.split(range).filter(keeps_some);
            if let Some((offset, lacking)) = partial.find_map(|page| pages.begin_read(&page, 1)) {
                read::read_pages(inode, offset, lacking).await?;
                continue;
            }
            let clean =
                pages.split(range).filter(|page| pages.state(page).is_none_or(|it| !it.dirty));
            let Some(clean) = clean.reduce(|first, last| first.start..last.end) else {
                return Ok(());
            };
            if space::try_charge(&self.grant, &clean, &extent) {
                return Ok(());
            }
            extent = space::find_space(&self.grant, &clean).await?;
        }
    }
}
