//! System calls on names.

use super::{Descriptor, Process};
use crate::check::{AccessOp, LogEntry, NameOp, Path, Span};
use crate::executor::{LEASE, MILLISECOND};
use crate::machine::Dependent;
use kinfs_client::ops::{call::call, driver::Mount as _};
use kinfs_client::{Error::Refused, Priority, Result};
use kinfs_host::{File, Inode, Mount, Opened};
use kinfs_proto::meta::{RenameMode, Request};
use kinfs_proto::{Error, Ino, Kind, Name, NameHash};
use std::collections::BTreeMap;
use std::future::Future;
use std::rc::Rc;

pub fn directory_name(directory: usize) -> Name<'static> {
    Name::new(&b"xyz"[directory..][..1]).unwrap()
}

impl Process {
    /// Records an operation on the names that are not in the large directory.
    pub(super) fn record_names(&self, start: u64, op: NameOp, logged: Option<LogEntry>) {
        self.record(None, Span { logged, ..self.recorder().span(start, op) });
    }

    /// Records an operation on `path` in `dir`.
    pub(super) fn record_name(
        &self,
        (dir, path): (Ino, Path),
        start: u64,
        op: NameOp,
        logged: Option<LogEntry>,
    ) {
        let object = path.is_in_large_directory().then_some((dir, path));
        self.record(object, Span { logged, ..self.recorder().span(start, op) });
    }

    fn record(&self, object: Option<(Ino, Path)>, span: Span<NameOp>) {
        self.machine.world.history.borrow_mut().names.entry(object).or_default().push(span);
    }

    /// Repeats a call for as long as the server's table has no room for its inode.
    async fn retry_while_full<T, F: Future<Output = Result<T>>>(
        &self,
        call: impl Fn() -> F,
    ) -> Result<T> {
        loop {
            match call().await {
                Err(Refused(Error::TooMany)) => self.sim().count("refused holds"),
                result => return result,
            }
            self.machine.shrink(usize::MAX);
            self.sim().sleep(0..LEASE / 4).await;
        }
    }

    pub(super) async fn walk(&self, directory: usize, hint: &[u8]) -> Rc<Inode> {
        let mount = self.mount();
        let root = mount.root().await.unwrap();
        let found =
            self.retry_while_full(|| mount.lookup(&root, directory_name(directory), hint)).await;
        found.unwrap().expect("these directories are never removed")
    }

    /// The directory that has `path`. The hint of what follows may be missing or wrong.
    pub(super) async fn parent(&self, path: Path) -> Rc<Inode> {
        let name = path.name().as_bytes();
        let hint = self.sim().pick(&[name, name, b"", b"0/1", b"16/16"]);
        self.walk(path.directory(), hint).await
    }

    pub(super) async fn lookup_in(&self, dir: &Inode, path: Path) -> Result<Option<Rc<Inode>>> {
        let (mount, start) = (self.mount(), self.sim().moment());
        let (spare, now) = (mount.client().peek(|cache| cache.spare.count()), self.sim().now());
        let found = self.retry_while_full(|| mount.lookup(dir, path.name(), b"")).await?;
        if self.sim().now() == now && mount.client().peek(|cache| cache.spare.count()) < spare {
            self.sim().count("uses of inodes fetched ahead");
        }
        let op = NameOp::LeadsTo(path, found.as_ref().map(|inode| inode.ino()));
        self.record_name((dir.ino(), path), start, op, None);
        Ok(found)
    }

    pub(super) async fn lookup(&self, path: Path) -> Option<Rc<Inode>> {
        self.lookup_in(&*self.parent(path).await, path).await.unwrap()
    }

    pub(super) async fn open_or_create(&self, path: Path, writable: bool) -> Descriptor {
        match self.lookup(path).await {
            Some(inode) => self.descriptor(File::open(inode, writable)),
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
    ) -> Result<Descriptor> {
        let (start, recorder) = (self.sim().moment(), self.recorder());
        let create =
            self.retry_while_full(|| self.mount().create(dir, path.name(), kind, writable));
        let (opened, logged) = recorder.logging(create).await;
        let Opened { file, created } = opened?;
        let ino = file.inode().ino();
        let op = if created { NameOp::Create(path, ino) } else { NameOp::LeadsTo(path, Some(ino)) };
        self.record_name((dir.ino(), path), start, op, logged);
        recorder.add_dependent(logged, || Dependent::Inode(ino));
        Ok(self.descriptor(file))
    }

    pub(super) async fn link(&self, inode: &Inode, path: Path) -> Result {
        let dir = self.parent(path).await;
        let start = self.sim().moment();
        let (linked, logged) =
            self.recorder().logging(self.mount().link(&dir, path.name(), inode)).await;
        let op = match linked {
            Ok(()) => NameOp::Link(path, inode.ino()),
            Err(Refused(Error::Exists)) => NameOp::Taken(path),
            Err(Refused(Error::NotFound)) => NameOp::Links(inode.ino(), 0),
            // A file that has lost its last name stays behind when its directory moves.
            Err(Refused(Error::CrossRank)) if self.has_anything_moved() => {
                self.sim().count("links across ranks");
                return Ok(());
            }
            Err(error) => return Err(error),
        };
        self.record_names(start, op, logged);
        Ok(())
    }

    fn has_anything_moved(&self) -> bool {
        !self.machine.world.servers.transfers().moved().is_empty()
    }

    pub(super) async fn unlink(&self, path: Path) {
        let dir = self.parent(path).await;
        let Some(inode) = self.lookup_in(&dir, path).await.unwrap() else { return };
        let (start, ino) = (self.sim().moment(), inode.ino());
        if !self.sim().one_in(8) {
            self.excuse(self.remove(&dir, path, inode).await, ino);
            return;
        }
        if self.abandon(&Mount::removal(&dir, path.name(), &inode), (dir, inode)).await {
            self.record_names(start, NameOp::Remove(path), None);
        }
    }

    pub(super) async fn remove(&self, dir: &Inode, path: Path, inode: Rc<Inode>) -> Result<()> {
        let (start, ino) = (self.sim().moment(), inode.ino());
        let (removed, logged) =
            self.recorder().logging(self.mount().remove(dir, path.name(), inode)).await;
        let op = match removed {
            Ok(()) => NameOp::Remove(path),
            Err(Refused(Error::NotFound)) => NameOp::LeadsTo(path, None),
            // The inode is with another rank than the directory, so the name cannot lead to it.
            Err(Refused(Error::Stale)) if self.has_anything_moved() && !self.is_lost(ino) => {
                NameOp::LeadsElsewhere(path, ino)
            }
            Err(error) => return Err(error),
        };
        self.record_name((dir.ino(), path), start, op, logged);
        Ok(())
    }

    pub(super) async fn rename(&self, from: Path, to: Path) {
        let (from_dir, to_dir) = (self.parent(from).await, self.parent(to).await);
        let Some(moved) = self.lookup_in(&from_dir, from).await.unwrap() else { return };
        let replaced = self.lookup_in(&to_dir, to).await.unwrap();
        let unusual = if replaced.is_some() { RenameMode::Exchange } else { RenameMode::NoReplace };
        let mode = self.sim().pick(&[RenameMode::Replace, unusual]);
        // The VFS ends a rename between two names of one file by itself.
        if replaced.as_ref().is_some_and(|replaced| replaced.ino() == moved.ino()) || from == to {
            return;
        }
        let places = [from_dir.place(from.name()), to_dir.place(to.name())];
        let start = self.sim().moment();
        let rename = self.mount().rename(places, &moved, replaced.as_deref(), mode);
        let (result, logged) = self.recorder().logging(rename).await;
        let op = match result {
            Ok(()) => NameOp::Rename(from, to, mode),
            Err(Refused(Error::Exists)) if mode == RenameMode::NoReplace => NameOp::Taken(to),
            Err(Refused(Error::NotFound)) if mode == RenameMode::Exchange => {
                NameOp::EitherAbsent(from, to)
            }
            Err(Refused(Error::NotFound)) => NameOp::LeadsTo(from, None),
            Err(Refused(Error::Stale)) => return self.sim().count("stale renames"),
            Err(Refused(Error::CrossRank)) if self.may_be_apart(from_dir.ino(), to_dir.ino()) => {
                return self.sim().count("renames across ranks")
            }
            Err(_) => {
                self.excuse(result, moved.ino());
                return;
            }
        };
        self.record_names(start, op, logged);
    }

    fn may_be_apart(&self, one: Ino, other: Ino) -> bool {
        let moved = self.machine.world.servers.transfers().moved();
        one != other && (moved.contains(&one) || moved.contains(&other))
    }

    /// Moves a directory's subtree to some rank, which may be the one that has it.
    pub(super) async fn pin(&self, directory: usize) {
        let (sim, dir) = (self.sim(), self.walk(directory, b"").await);
        let rank = sim.pick(&self.machine.world.scenario.ranks);
        match call(self.machine.client(), &Request::Pin { dir: dir.ino(), rank }, Priority::Normal)
            .await
        {
            Ok(_) => sim.count("pins"),
            Err(Refused(Error::CrossRank)) if directory < Path::DIRECTORIES => {
                sim.count("pins refused for a link")
            }
            Err(Refused(Error::Io)) if self.had_bad_disk() => {
                sim.count("calls failed by a bad disk")
            }
            Err(Refused(Error::NoRank)) => sim.count("pins refused for a silent rank"),
            Err(error) => panic!("pinning {:?} to {rank} failed: {error:?}", dir.ino()),
        }
    }

    /// Lists `dir` in steps, between which anything may happen to it. Gives what it has found.
    pub(super) async fn readdir(&self, dir: &Inode, directory: usize) -> Result<Vec<(Path, Ino)>> {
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
            self.record_name((dir.ino(), path), start, NameOp::LeadsTo(path, target), None);
            Some((path, target?))
        });
        let found: Vec<_> = found.collect();
        assert_eq!(found.len(), count, "a listing has each name once");
        Ok(found)
    }

    pub(super) async fn stat_directory(&self, directory: usize) {
        let (root, dir) = (self.mount().root().await.unwrap(), self.walk(directory, b"").await);
        for dir in [root, dir] {
            let start = self.sim().moment();
            let attrs = dir.stat().await.unwrap();
            self.record_access(dir.ino(), start, AccessOp::Mode(attrs.mode), None);
            if dir.ino() != Ino::ROOT {
                self.record_names(start, NameOp::Entries(directory, attrs.size), None);
            }
        }
    }

    pub(super) async fn chmod_directory(&self, directory: usize) {
        let dir = match self.sim().one_in(2) {
            true => self.mount().root().await.unwrap(),
            false => self.walk(directory, b"").await,
        };
        self.set_access(&dir, self.any_chmod()).await.unwrap();
    }
}
