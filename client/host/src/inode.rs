//! The copies of inodes, and keeping them current.

use crate::Mount;
use kinfs_client::{Need, Snapshot, Trust};
use kinfs_proto::meta::{Caller, Changes, Request};
use kinfs_proto::{Error, Ino, Time};
use std::cell::Cell;
use std::rc::Rc;

/// The kernel's inode: a copy of what the cache knows, which pins it there.
pub struct Inode {
    /// Its number.
    pub ino: Ino,
    copy: Cell<Snapshot>,
    /// Uses of the server's last answer.
    hits: Cell<u8>,
}

impl Inode {
    fn hit(&self) {
        self.hits.set(self.hits.get().saturating_add(1));
    }
}

impl Mount {
    /// The root, once the mount is attached.
    pub async fn root(&self) -> Rc<Inode> {
        let root = self.changed.find(|| self.link.borrow().root).await.root;
        self.inode(root).expect("the root is pinned")
    }

    /// The copy of `ino`, if the cache has it.
    pub fn inode(&self, ino: Ino) -> Option<Rc<Inode>> {
        let mut inodes = self.inodes.borrow_mut();
        if let Some(inode) = inodes.get(&ino) {
            return Some(inode.clone());
        }
        let snapshot = self.peek(|cache| cache.obtain(ino))?;
        let inode = Rc::new(Inode { ino, copy: Cell::new(snapshot), hits: Cell::new(0) });
        inodes.insert(ino, inode.clone());
        Some(inode)
    }

    /// The inodes that have copies.
    pub fn cached_inodes(&self) -> Vec<Ino> {
        self.inodes.borrow().keys().copied().collect()
    }

    /// Brings the copy up to date with the cache, whether or not that is current.
    pub fn latest(&self, inode: &Inode) -> Snapshot {
        let snapshot =
            self.peek(|cache| cache.inodes.snapshot(inode.ino)).expect("a copy pins its inode");
        inode.copy.set(snapshot);
        snapshot
    }

    /// A view that meets `need` for the system call that asks.
    pub async fn current(&self, inode: &Inode, need: Need) -> Result<Snapshot, Error> {
        let copy = inode.copy.get();
        let token = match need {
            Need::Access => copy.access,
            Need::Status => copy.status,
            Need::Contents => copy.contents,
        };
        if self.is_valid(token) {
            inode.hit();
            return Ok(copy);
        }
        let trust = || self.peek(|cache| cache.inodes.trust(inode.ino, need, self.now()));
        loop {
            match trust() {
                Trust::Current => {
                    inode.hit();
                    return Ok(self.latest(inode));
                }
                Trust::Wait => self.changed.until(|| trust() != Trust::Wait).await,
                Trust::Ask(version) => {
                    self.call(&need.question(inode.ino, version, inode.hits.take().into())).await?;
                    if trust().settles(version) {
                        return Ok(self.latest(inode));
                    }
                }
            }
        }
    }

    /// The caller of a change. Timestamps decide nothing, so all lie within one second.
    pub(crate) fn caller(&self) -> Caller {
        Caller {
            root: true,
            checked: None,
            now: Time { secs: 1, nanos: (self.now().0 % 1_000_000_000) as u32 },
        }
    }

    /// The request that makes `changes` to `inode`.
    pub fn setting(&self, inode: &Inode, changes: Changes) -> Request<'static> {
        Request::SetAttrs { caller: self.caller(), ino: inode.ino, changes }
    }

    /// Drops the names that lead to `ino` or are in it, and its copy unless that is in use.
    pub fn evict(&self, ino: Ino) {
        self.evict_names(|dir, target| dir == ino || target == Some(ino));
        self.evict_copy(ino);
    }

    /// Stops using `inode`, and drops the copy if nothing else does.
    pub(crate) fn put(&self, inode: Rc<Inode>) {
        let ino = inode.ino;
        drop(inode);
        self.evict_copy(ino);
    }

    fn evict_copy(&self, ino: Ino) {
        let mut inodes = self.inodes.borrow_mut();
        if inodes.get(&ino).is_some_and(|inode| Rc::strong_count(inode) == 1) {
            inodes.remove(&ino);
            self.edit(|cache| cache.unpin(ino));
        }
    }
}
