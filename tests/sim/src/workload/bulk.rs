//! Programs that go through many names: unpacking, reading and removing.

use super::Process;
use crate::check::{NameOp, Path};
use crate::scenario::Syscall;
use kinfs_client::{ops::sync::flush_at_close, Error::Refused};
use kinfs_host::{File, Inode};
use kinfs_proto::{Error, Ino, Kind};
use std::rc::Rc;

/// The most files that one scan reads.
const SCANNED: usize = 24;

/// Some names in the large directory are directories. Each may have one file, of its own name.
fn is_directory(path: Path) -> bool {
    path.is_in_large_directory() && path.0.is_multiple_of(16)
}

impl Process {
    /// Makes a file, and writes it unless it is one of the many in the large directory that stay empty.
    pub(super) async fn unpack(&self, dir: &Inode, path: Path) {
        let writable = !path.is_in_large_directory() || self.sim().one_in(2);
        let open = match self.create_in(dir, path, Kind::File, writable).await {
            // The directory has been removed.
            Err(Refused(Error::NotFound)) if is_directory(path) => None,
            result => self.excuse(result, dir.ino()),
        };
        if let Some(open) = open.filter(|_| writable) {
            let inode = &**open.inode();
            self.excuse(self.on_file(&open, Syscall::Append).await, inode.ino());
            self.excuse(flush_at_close(inode).await, inode.ino());
        }
    }

    pub(super) async fn scan(&self, directory: usize) {
        let (sim, dir) = (self.sim(), self.walk(directory, b"").await);
        // Without a listing, it is the misses that bring fragments.
        let paths: Vec<_> = match sim.one_in(2) {
            true => Path::all_in(directory).collect(),
            false => self.readdir(&dir, directory).await.unwrap().iter().map(|e| e.0).collect(),
        };
        let first = sim.below(paths.len().saturating_sub(SCANNED) + 1);
        let mut inodes = Vec::new();
        for &path in paths.iter().skip(first).take(SCANNED) {
            let found = self.lookup_in(&dir, path).await.unwrap();
            inodes.extend(found.filter(|_| !is_directory(path)).map(|inode| inode.ino()));
        }
        for ino in inodes {
            let Some(inode) = self.mount().inode(ino) else { continue };
            self.excuse(self.read(&self.descriptor(File::open(inode, false)), 0..4).await, ino);
        }
    }

    /// Makes a range of names in the large directory, or in the second half of the run removes one.
    pub(super) async fn fill_or_empty(&self) {
        let (sim, names) = (self.sim(), Path::LARGE);
        let dir = self.walk(Path::DIRECTORIES, b"").await;
        let rising = sim.now() < self.machine.world.scenario.duration / 2;
        let (first, count) = (sim.below(names.len()), sim.pick(&[4, 4, 40, names.len()]));
        for path in names.cycle().skip(first).take(count).map(Path) {
            match (rising, self.lookup_in(&dir, path).await.unwrap()) {
                (true, None) if is_directory(path) => {
                    let made = self.create_in(&dir, path, Kind::Directory, false).await.unwrap();
                    self.unpack(made.inode(), path).await;
                }
                (true, None) => self.unpack(&dir, path).await,
                (false, Some(inode)) if is_directory(path) => {
                    self.remove_directory(&dir, path, inode).await;
                }
                (false, Some(inode)) => self.remove_file(&dir, path, inode).await,
                _ => {}
            }
        }
    }

    async fn remove_file(&self, dir: &Inode, path: Path, inode: Rc<Inode>) {
        let ino = inode.ino();
        self.excuse(self.remove(dir, path, inode).await, ino);
    }

    async fn remove_directory(&self, parent: &Inode, path: Path, dir: Rc<Inode>) {
        let ino = dir.ino();
        match self.lookup_in(&dir, path).await {
            Ok(Some(file)) if !self.sim().one_in(8) => self.remove_file(&dir, path, file).await,
            Ok(_) | Err(Refused(Error::NotFound)) => {}
            result => drop(self.excuse(result, ino)),
        }
        let start = self.sim().moment();
        match self.remove(parent, path, dir).await {
            Err(Refused(Error::NotEmpty)) => {
                self.record_name((ino, path), start, NameOp::Taken(path), None)
            }
            // The name has come to lead to another directory.
            Err(Refused(Error::Stale)) => {}
            result => result.unwrap(),
        }
    }

    /// Adds all that is in the large directory to `found`, and reads some of it.
    pub(super) async fn survey_large_directory(&self, found: &mut Vec<Ino>) {
        let dir = self.walk(Path::DIRECTORIES, b"").await;
        found.push(dir.ino());
        for (path, ino) in self.readdir(&dir, Path::DIRECTORIES).await.unwrap() {
            found.push(ino);
            if !is_directory(path) && !self.sim().one_in(4) {
                continue;
            }
            let mut inode = self.lookup_in(&dir, path).await.unwrap();
            if let Some(dir) = inode.take_if(|_| is_directory(path)) {
                inode = self.lookup_in(&dir, path).await.unwrap();
            }
            if let Some(inode) = inode {
                found.push(inode.ino());
                self.read(&self.descriptor(File::open(inode, false)), 0..usize::from(u8::MAX))
                    .await
                    .unwrap();
            }
        }
    }
}
