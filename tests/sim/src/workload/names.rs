//! System calls on names.

use super::{Descriptor, Process};
use crate::check::{AccessOp, NameOp, Path, Span};
use crate::executor::{LEASE, MILLISECOND};
use crate::kernel::{File, Stake};
use kinfs_client::Need;
use kinfs_host::{Inode, LogEntry};
use kinfs_proto::meta::{Outcome, RenameMode, Request};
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
        self.record(None, Span { logged, ..self.kernel.span(start, op) });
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
        self.record(object, Span { logged, ..self.kernel.span(start, op) });
    }

    fn record(&self, object: Option<(Ino, Path)>, span: Span<NameOp>) {
        self.kernel.world.history.borrow_mut().names.entry(object).or_default().push(span);
    }

    /// Repeats a call for as long as the server's table has no room for its inode.
    async fn retry_while_full<T, F: Future<Output = Result<T, Error>>>(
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
        let found =
            self.retry_while_full(|| mount.walk(&root, directory_name(directory), hint)).await;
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
        let (spare, now) = (mount.peek(|cache| cache.spare.count()), self.sim().now());
        let found = self.retry_while_full(|| mount.lookup(dir, path.name())).await?;
        if self.sim().now() == now && mount.peek(|cache| cache.spare.count()) < spare {
            self.sim().count("uses of inodes fetched ahead");
        }
        let op = NameOp::LeadsTo(path, found.as_ref().map(|inode| inode.ino));
        self.record_name((dir.ino, path), start, op, None);
        Ok(found)
    }

    pub(super) async fn lookup(&self, path: Path) -> Option<Rc<Inode>> {
        self.lookup_in(&*self.parent(path).await, path).await.unwrap()
    }

    fn descriptor(&self, inode: Rc<Inode>, writable: bool) -> Descriptor {
        if writable {
            self.mount().edit(|cache| cache.inodes.opened_for_writing(inode.ino));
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
            self.retry_while_full(|| self.mount().create(dir, path.name(), kind, writable)).await?;
        let op = match answer.outcome() {
            Outcome::Exists { ino } => NameOp::LeadsTo(path, Some(ino)),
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
            // A file that has lost its last name stays behind when its directory moves.
            Err(Error::CrossRank) if !self.kernel.world.servers.transfers().moved().is_empty() => {
                self.sim().count("links across ranks");
                return Ok(());
            }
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
        if !self.kernel.is_lost(ino) {
            self.record_names(start, NameOp::Clear(path), None);
        }
    }

    pub(super) async fn remove(
        &self,
        dir: &Inode,
        path: Path,
        inode: Rc<Inode>,
    ) -> Result<(), Error> {
        let (start, ino) = (self.sim().moment(), inode.ino);
        let (op, logged) = match self.mount().remove(dir, path.name(), inode).await {
            Ok(logged) => (NameOp::Remove(path), logged),
            Err(Error::NotFound) => (NameOp::LeadsTo(path, None), None),
            // The inode is with another rank than the directory, so the name cannot lead to it.
            Err(Error::Stale)
                if !self.kernel.world.servers.transfers().moved().is_empty()
                    && !self.kernel.is_lost(ino) =>
            {
                (NameOp::LeadsElsewhere(path, ino), None)
            }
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
            Err(Error::NotFound) => NameOp::LeadsTo(from, None),
            Err(Error::Stale) => return self.sim().count("stale renames"),
            Err(Error::CrossRank) if self.may_be_apart(from_dir.ino, to_dir.ino) => {
                return self.sim().count("renames across ranks")
            }
            Err(error) => panic!("renaming {from:?} failed: {error}"),
        };
        self.record_names(start, op, result.ok().and_then(|answer| answer.logged()));
    }

    fn may_be_apart(&self, one: Ino, other: Ino) -> bool {
        let moved = self.kernel.world.servers.transfers().moved();
        one != other && (moved.contains(&one) || moved.contains(&other))
    }

    /// Moves a directory's subtree to some rank, which may be the one that has it.
    pub(super) async fn pin(&self, directory: usize) {
        let (sim, dir) = (self.sim(), self.walk(directory, b"").await);
        let rank = sim.pick(&self.kernel.world.scenario.ranks);
        match self.mount().call(&Request::Pin { dir: dir.ino, rank }).await {
            Ok(_) => sim.count("pins"),
            Err(Error::CrossRank) if directory < Path::DIRECTORIES => {
                sim.count("pins refused for a link")
            }
            Err(Error::NoRank) => sim.count("pins refused for a silent rank"),
            // A pin waits for the cuts in its subtree, and gets the error of one that keeps failing.
            Err(Error::Io) if self.kernel.world.servers.iod().bad_disk().end() > 0 => {}
            Err(error) => panic!("pinning {:?} to {rank} failed: {error}", dir.ino),
        }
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
            self.record_name((dir.ino, path), start, NameOp::LeadsTo(path, target), None);
            Some((path, target?))
        });
        let found: Vec<_> = found.collect();
        assert_eq!(found.len(), count, "a listing has each name once");
        Ok(found)
    }

    pub(super) async fn stat_directory(&self, directory: usize) {
        let (root, dir) = (self.mount().root().await, self.walk(directory, b"").await);
        for dir in [root, dir] {
            let start = self.sim().moment();
            let attrs = self.mount().current(&dir, Need::Status).await.unwrap().attrs;
            self.record_access(dir.ino, start, AccessOp::Mode(attrs.mode), None);
            if dir.ino != Ino::ROOT {
                self.record_names(start, NameOp::Entries(directory, attrs.size), None);
            }
        }
    }

    pub(super) async fn chmod_directory(&self, directory: usize) {
        let (mount, (changes, op)) = (self.mount(), self.any_chmod());
        let dir = match self.sim().one_in(2) {
            true => mount.root().await,
            false => self.walk(directory, b"").await,
        };
        let start = self.sim().moment();
        let answer = mount.change(&mount.setting(&dir, changes)).await.unwrap();
        self.record_access(dir.ino, start, op, answer.logged());
    }
}
