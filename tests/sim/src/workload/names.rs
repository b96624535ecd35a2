//! System calls on names.

use super::{Descriptor, Process};
use crate::check::{NameOp, Path, Span};
use crate::executor::{LEASE, MILLISECOND};
use crate::kernel::{File, Stake};
use kinfs_client::Need;
use kinfs_host::Inode;
use kinfs_proto::meta::{Outcome, RenameMode};
use kinfs_proto::{Error, Ino, Kind, Name, NameHash};
use std::collections::BTreeMap;
use std::future::Future;
use std::rc::Rc;

pub fn directory_name(directory: usize) -> Name<'static> {
    Name::new(&b"xyz"[directory..][..1]).unwrap()
}

impl Process {
    /// Records an operation on the names that are not in the crowd.
    pub(super) fn record_names(&self, start: u64, op: NameOp, logged: Option<u64>) {
        self.record(None, Span { logged, ..self.kernel.span(start, op) });
    }

    /// Records an operation on `path` in `dir`.
    pub(super) fn record_name(
        &self,
        (dir, path): (Ino, Path),
        start: u64,
        op: NameOp,
        logged: Option<u64>,
    ) {
        let object = path.is_in_crowd().then_some((dir, path));
        self.record(object, Span { logged, ..self.kernel.span(start, op) });
    }

    fn record(&self, object: Option<(Ino, Path)>, span: Span<NameOp>) {
        self.kernel.world.history.borrow_mut().names.entry(object).or_default().push(span);
    }

    /// Repeats a call for as long as the server's table has no room for its inode.
    async fn insist<T, F: Future<Output = Result<T, Error>>>(
        &self,
        call: impl Fn() -> F,
    ) -> Result<T, Error> {
        loop {
            match call().await {
                Err(Error::TooMany) => self.sim().count("refused holds"),
                result => return result,
            }
            self.kernel.shrink(usize::MAX);
            self.sim().sleep(0..LEASE / 4).await;
        }
    }

    pub(super) async fn walk(&self, directory: usize, hint: &[u8]) -> Rc<Inode> {
        let mount = self.mount();
        let root = mount.root().await;
        let found = self.insist(|| mount.walk(&root, directory_name(directory), hint)).await;
        found.unwrap().expect("these directories are never removed")
    }

    /// The directory that has `path`. The hint of what follows may be missing or wrong.
    pub(super) async fn parent(&self, path: Path) -> Rc<Inode> {
        let name = path.name().as_bytes();
        let hint = self.sim().pick(&[name, name, b"", b"0/1", b"16/16"]);
        self.walk(path.directory(), hint).await
    }

    pub(super) async fn lookup_in(
        &self,
        dir: &Inode,
        path: Path,
    ) -> Result<Option<Rc<Inode>>, Error> {
        let (mount, start) = (self.mount(), self.sim().moment());
        let (spare, now) = (mount.peek(|cache| cache.spare()), self.sim().now());
        let found = self.insist(|| mount.lookup(dir, path.name())).await?;
        if self.sim().now() == now && mount.peek(|cache| cache.spare()) < spare {
            self.sim().count("uses of inodes fetched ahead");
        }
        let op = NameOp::PeerHints(path, found.as_ref().map(|inode| inode.ino));
        self.record_name((dir.ino, path), start, op, None);
        Ok(found)
    }

    pub(super) async fn lookup(&self, path: Path) -> Option<Rc<Inode>> {
        self.lookup_in(&*self.parent(path).await, path).await.unwrap()
    }

    fn descriptor(&self, inode: Rc<Inode>, writable: bool) -> Descriptor {
        if writable {
            self.mount().edit(|cache| cache.opened_for_writing(inode.ino));
        }
        Descriptor { kernel: self.kernel.clone(), file: self.kernel.file(inode), writable }
    }

    pub(super) async fn open_or_create(&self, path: Path, writable: bool) -> Descriptor {
        match self.lookup(path).await {
            Some(inode) => self.descriptor(inode, writable),
            None => self.create(path, writable).await,
        }
    }

    pub(super) async fn create(&self, path: Path, writable: bool) -> Descriptor {
        self.create_in(&*self.parent(path).await, path, Kind::File, writable).await.unwrap()
    }

    /// Opens `path`, which is made if it is absent.
    pub(super) async fn create_in(
        &self,
        dir: &Inode,
        path: Path,
        kind: Kind,
        writable: bool,
    ) -> Result<Descriptor, Error> {
        let start = self.sim().moment();
        let (inode, answer) =
            self.insist(|| self.mount().create(dir, path.name(), kind, writable)).await?;
        let op = match answer.outcome() {
            Outcome::Exists { ino } => NameOp::PeerHints(path, Some(ino)),
            _ => NameOp::Create(path, inode.ino),
        };
        self.record_name((dir.ino, path), start, op, answer.logged());
        self.kernel.stake(answer.logged(), || Stake::Inode(inode.ino));
        Ok(self.descriptor(inode, writable))
    }

    pub(super) async fn link(&self, file: &File, path: Path) -> Result<(), Error> {
        let dir = self.parent(path).await;
        let start = self.sim().moment();
        let (op, logged) = match self.mount().link(&dir, path.name(), &file.inode).await {
            Ok(answer) => (NameOp::Link(path, file.ino()), answer.logged()),
            Err(Error::Exists) => (NameOp::Taken(path), None),
            Err(Error::NotFound) => (NameOp::Links(file.ino(), 0), None),
            Err(error) => return Err(error),
        };
        self.record_names(start, op, logged);
        Ok(())
    }

    pub(super) async fn unlink(&self, path: Path) {
        let dir = self.parent(path).await;
        let Some(inode) = self.lookup_in(&dir, path).await.unwrap() else { return };
        let (start, ino) = (self.sim().moment(), inode.ino);
        if !self.sim().one_in(8) {
            self.excuse(self.remove(&dir, path, inode).await, ino);
            return;
        }
        self.abandon(&self.mount().removal(&dir, path.name(), &inode), (dir, inode)).await;
        if !self.kernel.is_phantom(ino) {
            self.record_names(start, NameOp::Clear(path), None);
        }
    }

    pub(super) async fn remove(
        &self,
        dir: &Inode,
        path: Path,
        inode: Rc<Inode>,
    ) -> Result<(), Error> {
        let start = self.sim().moment();
        let (op, logged) = match self.mount().remove(dir, path.name(), inode).await {
            Ok(logged) => (NameOp::Remove(path), logged),
            Err(Error::NotFound) => (NameOp::PeerHints(path, None), None),
            Err(error) => return Err(error),
        };
        self.record_name((dir.ino, path), start, op, logged);
        Ok(())
    }

    pub(super) async fn rename(&self, from: Path, to: Path) {
        let (from_dir, to_dir) = (self.parent(from).await, self.parent(to).await);
        let Some(moved) = self.lookup_in(&from_dir, from).await.unwrap() else { return };
        let replaced = self.lookup_in(&to_dir, to).await.unwrap();
        let unusual = if replaced.is_some() { RenameMode::Exchange } else { RenameMode::NoReplace };
        let mode = self.sim().pick(&[RenameMode::Replace, unusual]);
        // The VFS ends a rename between two names of one file by itself.
        if replaced.as_ref().is_some_and(|replaced| replaced.ino == moved.ino) || from == to {
            return;
        }
        let places = [(&*from_dir, from.name()), (&*to_dir, to.name())];
        let start = self.sim().moment();
        let result = self.mount().rename(places, &moved, replaced.as_deref(), mode).await;
        let op = match result {
            Ok(_) => NameOp::Rename(from, to, mode),
            Err(Error::Exists) if mode == RenameMode::NoReplace => NameOp::Taken(to),
            Err(Error::NotFound) if mode == RenameMode::Exchange => NameOp::EitherAbsent(from, to),
            Err(Error::NotFound) => NameOp::PeerHints(from, None),
            Err(Error::Stale) => return self.sim().count("stale renames"),
            Err(error) => panic!("renaming {from:?} failed: {error}"),
        };
        self.record_names(start, op, result.ok().and_then(|answer| answer.logged()));
    }

    /// Lists `dir` in steps, between which anything may happen to it. Gives what it has found.
    pub(super) async fn readdir(
        &self,
        dir: &Inode,
        directory: usize,
    ) -> Result<Vec<(Path, Ino)>, Error> {
        let (sim, start) = (self.sim(), self.sim().moment());
        let (mut listing, mut from) = (Vec::new(), NameHash::FIRST);
        let most = if directory < Path::DIRECTORIES { sim.pick(&[1, 100]) } else { 40 };
        while from < NameHash::END {
            if from > NameHash::FIRST {
                sim.sleep(0..sim.pick(&[MILLISECOND, 20 * MILLISECOND])).await;
            }
            from = self.mount().list(dir, from, most, &mut listing).await?;
        }
        let count = listing.len();
        let listing: BTreeMap<_, _> = listing.into_iter().collect();
        let found = Path::all_in(directory).filter_map(|path| {
            let target = listing.get(path.name().as_bytes()).copied();
            self.record_name((dir.ino, path), start, NameOp::PeerHints(path, target), None);
            Some((path, target?))
        });
        let found: Vec<_> = found.collect();
        assert_eq!(found.len(), count, "a listing has each name once");
        Ok(found)
    }

    pub(super) async fn stat_directory(&self, directory: usize) {
        let dir = self.walk(directory, b"").await;
        let start = self.sim().moment();
        let view = self.mount().current(&dir, Need::Status).await.unwrap();
        self.record_names(start, NameOp::Entries(directory, view.attrs.size), None);
    }
}
