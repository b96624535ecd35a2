//! A mount, and the workers that do what its cache asks for.

use crate::dentries::Dentries;
use crate::inode::{Inode, InodeTable};
use crate::{Client, Environment, Lost, Options};
use kinfs_client::ops::driver::{Inode as _, Mount as _, PageCache, Wait};
use kinfs_client::ops::grant_return::return_grant;
use kinfs_client::{Cache, Priority, Result, WorkItem};
use kinfs_proto::{Ino, Kind};
use std::rc::Rc;

/// One mount of the whole file system.
pub struct Mount {
    client: Rc<Client>,
    inodes: Rc<InodeTable>,
    pub(crate) dentries: Dentries,
}

impl Mount {
    /// A mount that is not connected yet.
    pub fn new(environment: impl Environment + 'static, options: Options) -> Self {
        let client = Rc::new(Client::new(Box::new(environment), options));
        Self { inodes: Rc::new(InodeTable::new(&client)), client, dentries: Dentries::default() }
    }

    /// The mount's side of its connections, and its cache.
    pub fn client(&self) -> &Client {
        &self.client
    }

    /// The root, once the mount is attached.
    pub async fn root(&self) -> Result<Rc<Inode>> {
        let session = self.client.wait_client(Wait::change(Priority::Normal), |it| it.session());
        let root = session.await?.root;
        match self.inode(root) {
            Some(inode) => Ok(inode),
            None => self.inodes.obtain(root).await,
        }
    }

    /// The copy of `ino`, if there is one.
    pub fn inode(&self, ino: Ino) -> Option<Rc<Inode>> {
        self.inodes.get(ino)
    }

    /// The inodes that have copies.
    pub fn inodes(&self) -> Vec<Ino> {
        self.inodes.numbers()
    }

    /// Drops the names that lead to `ino` or are in it, and its copy as soon as that is unused.
    pub fn evict(&self, ino: Ino) {
        self.dentries.evict(&self.client, ino);
        self.inodes.uncache(ino);
    }

    /// Evicts `inodes`, and up to `count` of the inodes and names that only the cache has.
    pub fn shrink(&self, inodes: &[Ino], count: usize) {
        for &ino in inodes {
            self.evict(ino);
        }
        self.client.update(|cache| {
            cache.shed(count);
            cache.trim_names(count);
        });
    }

    /// Returns grants for ever. Several tasks may do this side by side.
    pub async fn return_grants(&self) {
        loop {
            let work = self.client.next_work(Cache::next_grant_return).await;
            return_grant::<Inode>(&self.client, self.inode(work.ino), work).await;
        }
    }

    /// Waits until the lease is about to end under a grant, and undoes the file's mappings.
    pub async fn unmap_next(&self) {
        if let Some(inode) = self.inode(self.client.next_work(Cache::next_unmap).await) {
            inode.unmap().await;
        }
    }

    /// Does the cache's work items for ever. `trim` is to [shrink](Self::shrink) it by a count.
    pub async fn do_work_items(&self, trim: impl Fn(usize)) {
        loop {
            match self.client.next_work(Cache::next_work_item).await {
                WorkItem::Evict(ino) => self.evict(ino),
                WorkItem::Trim(count) => trim(count as usize),
                WorkItem::Follow(ino) => self.follow(ino).await,
                WorkItem::LocksLost(ino) => {
                    self.client.peek(|cache| cache.inodes.take_lost_locks(ino));
                    self.client.environment().report(ino, Lost::Locks);
                }
                WorkItem::Refused(ino) => drop(self.client.peek(|it| it.losses.take_refused(ino))),
                // No directory is renamed here, and there is no `lost+found`.
                WorkItem::Relocate(_) | WorkItem::Salvage => {}
            }
        }
    }

    async fn follow(&self, ino: Ino) {
        let Some(inode) = self.inode(ino).filter(|inode| inode.users.open.get() > 0) else {
            return;
        };
        if inode.install(false).await.is_ok() {
            self.client.update(|cache| cache.follow(ino, inode.attrs().kind == Kind::File));
        }
    }
}
