//! System calls on names.

use super::{Descriptor, Process};
use crate::check::{NameOp, Path};
use crate::executor::LEASE;
use crate::kernel::File;
use kinfs_cache::Need;
use kinfs_client::Inode;
use kinfs_proto::meta::{Outcome, RenameMode};
use kinfs_proto::{Error, Ino, Kind, Name};
use std::future::Future;
use std::rc::Rc;

pub fn directory_name(directory: usize) -> Name<'static> {
    Name::new(&b"xy"[directory..][..1]).unwrap()
}

impl Process {
    pub(super) fn record_name(&self, start: u64, op: NameOp) {
        self.kernel.world.history.borrow_mut().names.push(self.kernel.span(start, op));
    }

    /// Repeats a call for as long as the server's table has no room for its inode.
    async fn insist<T, F: Future<Output = Result<T, Error>>>(&self, call: impl Fn() -> F) -> T {
        loop {
            match call().await {
                Err(Error::TooMany) => self.sim().count("refused holds"),
                result => return result.unwrap(),
            }
            self.kernel.shrink(usize::MAX);
            self.sim().sleep(0..LEASE / 4).await;
        }
    }

    pub(super) async fn walk(&self, directory: usize) -> Rc<Inode> {
        let mount = self.mount();
        let root = mount.root().await;
        let found = self.insist(|| mount.lookup(&root, directory_name(directory))).await;
        found.expect("directories are never removed")
    }

    async fn lookup_in(&self, dir: &Inode, path: Path) -> Option<Rc<Inode>> {
        let start = self.sim().moment();
        let found = self.insist(|| self.mount().lookup(dir, path.name())).await;
        self.record_name(start, NameOp::Leads(path, found.as_ref().map(|inode| inode.ino)));
        found
    }

    pub(super) async fn lookup(&self, path: Path) -> Option<Rc<Inode>> {
        self.lookup_in(&*self.walk(path.directory()).await, path).await
    }

    fn descriptor(&self, inode: Rc<Inode>, writable: bool) -> Descriptor {
        if writable {
            self.mount().edit(|cache| cache.opened_for_writing(inode.ino));
        }
        Descriptor { mount: self.kernel.mount.clone(), file: self.kernel.file(inode), writable }
    }

    pub(super) async fn open_or_create(&self, path: Path, writable: bool) -> Descriptor {
        match self.lookup(path).await {
            Some(inode) => self.descriptor(inode, writable),
            None => self.create(path, writable).await,
        }
    }

    pub(super) async fn create(&self, path: Path, writable: bool) -> Descriptor {
        let dir = self.walk(path.directory()).await;
        let start = self.sim().moment();
        let create = || self.mount().create(&dir, path.name(), Kind::File, writable);
        let (inode, answer) = self.insist(create).await;
        let op = match answer.outcome() {
            Outcome::Exists { ino } => NameOp::Leads(path, Some(ino)),
            _ => NameOp::Create(path, inode.ino),
        };
        self.record_name(start, op);
        self.descriptor(inode, writable)
    }

    pub(super) async fn link(&self, file: &File, path: Path) -> Result<(), Error> {
        let dir = self.walk(path.directory()).await;
        let start = self.sim().moment();
        let op = match self.mount().link(&dir, path.name(), &file.inode).await {
            Ok(()) => NameOp::Link(path, file.ino()),
            Err(Error::Exists) => NameOp::Taken(path),
            Err(Error::NotFound) => NameOp::Links(file.ino(), 0),
            Err(error) => return Err(error),
        };
        self.record_name(start, op);
        Ok(())
    }

    pub(super) async fn unlink(&self, path: Path) {
        let dir = self.walk(path.directory()).await;
        let Some(inode) = self.lookup_in(&dir, path).await else { return };
        let start = self.sim().moment();
        if self.sim().one_in(8) {
            self.abandon(&self.mount().removal(&dir, path.name(), &inode), (dir, inode)).await;
            return self.record_name(start, NameOp::Clear(path));
        }
        match self.mount().remove(&dir, path.name(), inode).await {
            Ok(()) => self.record_name(start, NameOp::Remove(path)),
            Err(Error::NotFound) => self.record_name(start, NameOp::Leads(path, None)),
            Err(error) => panic!("unlinking {path:?} failed: {error}"),
        }
    }

    pub(super) async fn rename(&self, from: Path, to: Path) {
        let (from_dir, to_dir) =
            (self.walk(from.directory()).await, self.walk(to.directory()).await);
        let Some(moved) = self.lookup_in(&from_dir, from).await else { return };
        let replaced = self.lookup_in(&to_dir, to).await;
        let unusual = if replaced.is_some() { RenameMode::Exchange } else { RenameMode::NoReplace };
        let mode = self.sim().pick(&[RenameMode::Replace, unusual]);
        // The VFS ends a rename between two names of one file by itself.
        if replaced.as_ref().is_some_and(|replaced| replaced.ino == moved.ino) || from == to {
            return;
        }
        let places = [(&*from_dir, from.name()), (&*to_dir, to.name())];
        let start = self.sim().moment();
        let op = match self.mount().rename(places, &moved, replaced.as_deref(), mode).await {
            Ok(()) => NameOp::Rename(from, to, mode),
            Err(Error::Exists) if mode == RenameMode::NoReplace => NameOp::Taken(to),
            Err(Error::NotFound) if mode == RenameMode::Exchange => NameOp::EitherAbsent(from, to),
            Err(Error::NotFound) => NameOp::Leads(from, None),
            Err(Error::Stale) => return self.sim().count("stale renames"),
            Err(error) => panic!("renaming {from:?} failed: {error}"),
        };
        self.record_name(start, op);
    }

    pub(super) async fn readdir(&self, directory: usize) -> Ino {
        let dir = self.walk(directory).await;
        let start = self.sim().moment();
        let mut listing = self.mount().list(&dir).await.unwrap();
        for path in Path::all_in(directory) {
            let index = listing.iter().position(|(name, _)| name == path.name().as_bytes());
            let target = index.map(|index| listing.swap_remove(index).1);
            self.record_name(start, NameOp::Leads(path, target));
        }
        assert_eq!(listing, [], "a listing has each name once");
        dir.ino
    }

    pub(super) async fn stat_directory(&self, directory: usize) {
        let dir = self.walk(directory).await;
        let start = self.sim().moment();
        let view = self.mount().current(&dir, Need::Status).await.unwrap();
        self.record_name(start, NameOp::Entries(directory, view.attrs.size));
    }
}
