//! The specification of the namespace: a few names in two directories, or one name in a large one.

use super::linearize::Model;
use kinfs_proto::meta::RenameMode;
use kinfs_proto::{Ino, Name};
use std::{ops::Range, sync::LazyLock};

/// One of the paths that the workload uses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Path(pub usize);

static NAMES: LazyLock<Vec<String>> =
    LazyLock::new(|| (0..Path::LARGE.end).map(|number| number.to_string()).collect());

impl Path {
    pub const COUNT: usize = 12;
    pub const DIRECTORIES: usize = 2;
    /// The names in a third, large directory, which splits. They are never renamed or linked.
    pub const LARGE: Range<usize> = Self::COUNT..Self::COUNT + 300;

    pub fn directory(self) -> usize {
        match self.is_in_large_directory() {
            true => Self::DIRECTORIES,
            false => self.0 % Self::DIRECTORIES,
        }
    }

    pub fn is_in_large_directory(self) -> bool {
        Self::LARGE.contains(&self.0)
    }

    pub fn name(self) -> Name<'static> {
        let number = if self.is_in_large_directory() { self.0 } else { self.0 / Self::DIRECTORIES };
        Name::new(NAMES[number].as_bytes()).unwrap()
    }

    fn slot(self) -> usize {
        self.0 % Self::COUNT
    }

    pub fn all_in(directory: usize) -> impl Iterator<Item = Self> {
        let end = if directory < Self::DIRECTORIES { Self::COUNT } else { Self::LARGE.end };
        (0..end).map(Self).filter(move |path| path.directory() == directory)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Names([Option<Ino>; Path::COUNT]);

#[derive(Debug)]
pub enum NameOp {
    LeadsTo(Path, Option<Ino>),
    /// The name is absent, or leads to another inode than this one.
    LeadsElsewhere(Path, Ino),
    Taken(Path),
    EitherAbsent(Path, Path),
    Links(Ino, u32),
    /// The size of a directory.
    Entries(usize, u64),
    Create(Path, Ino),
    Link(Path, Ino),
    Remove(Path),
    Rename(Path, Path, RenameMode),
}

impl Names {
    fn links(&self, ino: Ino) -> u32 {
        self.0.iter().filter(|&&target| target == Some(ino)).count() as u32
    }

    fn with(&self, path: Path, target: Option<Ino>) -> Self {
        let mut names = self.clone();
        names.0[path.slot()] = target;
        names
    }

    fn renamed(&self, from: Path, to: Path, mode: RenameMode) -> Option<Self> {
        let (moved, replaced) = (Some(self.0[from.slot()]?), self.0[to.slot()]);
        let left = match mode {
            RenameMode::Exchange => Some(replaced?),
            RenameMode::NoReplace if replaced.is_some() => return None,
            // Two names of one file both stay.
            _ => replaced.filter(|_| replaced == moved),
        };
        Some(self.with(from, left).with(to, moved))
    }
}

impl Model for Names {
    type Op = NameOp;

    fn explains(&self, op: &NameOp) -> Option<bool> {
        let taken = |path: Path| self.0[path.slot()].is_some();
        Some(match *op {
            NameOp::LeadsTo(path, target) => self.0[path.slot()] == target,
            NameOp::LeadsElsewhere(path, ino) => self.0[path.slot()] != Some(ino),
            NameOp::Taken(path) => taken(path),
            NameOp::EitherAbsent(one, other) => !taken(one) || !taken(other),
            NameOp::Links(ino, count) => self.links(ino) == count,
            NameOp::Entries(directory, count) => {
                Path::all_in(directory).filter(|&path| taken(path)).count() as u64 == count
            }
            _ => return None,
        })
    }

    fn after(&self, op: &NameOp) -> Option<Self> {
        let add =
            |path: Path, ino| self.0[path.slot()].is_none().then(|| self.with(path, Some(ino)));
        match *op {
            NameOp::Create(path, ino) if self.links(ino) == 0 => add(path, ino),
            NameOp::Link(path, ino) if self.links(ino) > 0 => add(path, ino),
            NameOp::Remove(path) => self.0[path.slot()].map(|_| self.with(path, None)),
            NameOp::Rename(from, to, mode) => self.renamed(from, to, mode),
            _ => None,
        }
    }
}
