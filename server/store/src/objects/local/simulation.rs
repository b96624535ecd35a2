//! For tests: a host whose disk fails, or loses power.

use super::host::{HostFile, Operation};
use super::version::BLOCK;
use crate::lock;
use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::os::unix::fs::{symlink, FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::{fs, io, ops::Range};

type Action = dyn Fn(Operation, &Path) -> io::Result<()> + Send + Sync;

static HOOKS: Mutex<Vec<(PathBuf, Arc<Action>)>> = Mutex::new(Vec::new());

pub fn before(operation: Operation, path: &Path) -> io::Result<()> {
    let hook = lock(&HOOKS).iter().find(|(root, _)| path.starts_with(root)).cloned();
    hook.map_or(Ok(()), |(_, action)| action(operation, path))
}

/// Runs an action before each operation below a directory, until it is dropped.
pub struct Hook(PathBuf);

impl Hook {
    pub fn new(
        root: &Path,
        action: impl Fn(Operation, &Path) -> io::Result<()> + Send + Sync + 'static,
    ) -> Self {
        lock(&HOOKS).push((root.into(), Arc::new(action)));
        Self(root.into())
    }

    /// Fails the operations of `kind` below `root` whose `numbers` are given, counted from zero.
    pub fn failing(root: &Path, kind: Operation, numbers: Range<usize>) -> Self {
        let count = AtomicUsize::new(0);
        Self::new(root, move |operation, _| {
            match operation == kind && numbers.contains(&count.fetch_add(1, SeqCst)) {
                true => Err(disk_error()),
                false => Ok(()),
            }
        })
    }
}

impl Drop for Hook {
    fn drop(&mut self) {
        lock(&HOOKS).retain(|(root, _)| *root != self.0);
    }
}

pub fn disk_error() -> io::Error {
    rustix::io::Errno::IO.into()
}

/// The values that something has had since it was last synced. A loss of power leaves any of them.
struct History<T>(Vec<T>);

impl<T: PartialEq> History<T> {
    fn note(&mut self, value: T) {
        if self.0.last() != Some(&value) {
            self.0.push(value);
        }
    }

    fn sync(&mut self) {
        self.0.drain(..self.0.len() - 1);
    }

    fn pick(&self, random: &mut fastrand::Rng) -> &T {
        &self.0[random.usize(..self.0.len())]
    }
}

#[derive(PartialEq)]
enum Node {
    Inode(u64),
    Symlink(PathBuf),
}

struct Inode {
    /// The open file keeps the inode's number from being used again.
    _held: fs::File,
    is_directory: bool,
    len: History<u64>,
    /// The pages, by offset. An empty page is a hole.
    pages: BTreeMap<u64, History<Vec<u8>>>,
    entries: BTreeMap<OsString, History<Option<Node>>>,
}

impl Inode {
    fn sync(&mut self) {
        self.len.sync();
        self.pages.values_mut().for_each(History::sync);
        self.entries.values_mut().for_each(History::sync);
    }
}

/// What a disk may have of one directory: any subset of the pages and entries that are not synced.
pub struct SimulatedDisk {
    root: PathBuf,
    inodes: BTreeMap<u64, Inode>,
}

impl SimulatedDisk {
    /// All that `root` has now is stable.
    pub fn new(root: PathBuf) -> Self {
        let mut disk = Self { root: root.clone(), inodes: BTreeMap::new() };
        disk.scan(&root);
        disk.inodes.values_mut().for_each(Inode::sync);
        disk
    }

    /// This must be called before each change and each sync.
    pub fn observe(&mut self, operation: Operation, path: &Path) {
        self.scan(&self.root.clone());
        if let (Operation::Sync, Ok(metadata)) = (operation, fs::metadata(path)) {
            self.inodes.entry(metadata.ino()).and_modify(Inode::sync);
        }
    }

    fn scan(&mut self, path: &Path) -> u64 {
        let metadata = fs::metadata(path).unwrap();
        let (mut entries, mut pages) = (BTreeMap::new(), BTreeMap::new());
        if metadata.is_dir() {
            for entry in fs::read_dir(path).unwrap().map(Result::unwrap) {
                let node = match fs::read_link(entry.path()) {
                    Ok(target) => Node::Symlink(target),
                    Err(_) => Node::Inode(self.scan(&entry.path())),
                };
                entries.insert(entry.file_name(), Some(node));
            }
        } else {
            let (file, host) = (fs::File::open(path).unwrap(), HostFile::open(path.into(), false));
            let (host, mut offset) = (host.unwrap().unwrap(), 0);
            while let Some(run) = host.next_data(offset).unwrap() {
                offset = run.end;
                for start in run.step_by(BLOCK as usize) {
                    let mut page = vec![0; BLOCK as usize];
                    file.read_at(&mut page, start).unwrap();
                    pages.insert(start, page);
                }
            }
        }
        let inode = self.inodes.entry(metadata.ino()).or_insert_with(|| Inode {
            _held: fs::File::open(path).unwrap(),
            is_directory: metadata.is_dir(),
            len: History(vec![0]),
            pages: BTreeMap::new(),
            entries: BTreeMap::new(),
        });
        inode.len.note(metadata.len());
        note_all(&mut inode.pages, pages);
        note_all(&mut inode.entries, entries);
        metadata.ino()
    }

    /// Leaves the directory as a loss of power might.
    pub fn lose_power(&mut self, random: &mut fastrand::Rng) {
        let root = self.scan(&self.root.clone());
        fs::remove_dir_all(&self.root).unwrap();
        self.rebuild(root, &self.root, random);
    }

    fn rebuild(&self, number: u64, path: &Path, random: &mut fastrand::Rng) {
        let inode = &self.inodes[&number];
        if inode.is_directory {
            fs::create_dir(path).unwrap();
            for (name, history) in &inode.entries {
                match history.pick(random) {
                    Some(Node::Inode(child)) => self.rebuild(*child, &path.join(name), random),
                    Some(Node::Symlink(target)) => symlink(target, path.join(name)).unwrap(),
                    None => {}
                }
            }
        } else {
            let file = fs::File::create_new(path).unwrap();
            for (&offset, history) in &inode.pages {
                file.write_all_at(history.pick(random), offset).unwrap();
            }
            file.set_len(*inode.len.pick(random)).unwrap();
        }
    }
}

/// Notes each value in `now`, and the default for each key that is gone.
fn note_all<K: Ord + Clone, T: PartialEq + Default>(
    histories: &mut BTreeMap<K, History<T>>,
    mut now: BTreeMap<K, T>,
) {
    for key in BTreeSet::from_iter(histories.keys().chain(now.keys()).cloned()) {
        let value = now.remove(&key).unwrap_or_default();
        histories.entry(key).or_insert_with(|| History(vec![T::default()])).note(value);
    }
}
