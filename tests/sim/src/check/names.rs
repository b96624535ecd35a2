//! The specification of the namespace: a few names in two directories.

use super::linearize::Model;
use kinfs_proto::meta::RenameMode;
use kinfs_proto::{Ino, Name};

/// One of the paths that the workload uses.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Path(pub usize);

impl Path {
    pub const COUNT: usize = 12;
    pub const DIRECTORIES: usize = 2;

    pub fn directory(self) -> usize {
        self.0 % Self::DIRECTORIES
    }

    pub fn name(self) -> Name<'static> {
        Name::new(&b"abcdef"[self.0 / Self::DIRECTORIES..][..1]).unwrap()
    }

    pub fn all_in(directory: usize) -> impl Iterator<Item = Self> {
        (directory..Self::COUNT).step_by(Self::DIRECTORIES).map(Self)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Names([Option<Ino>; Path::COUNT]);

#[derive(Debug)]
pub enum NameOp {
    Leads(Path, Option<Ino>),
    Taken(Path),
    EitherAbsent(Path, Path),
    Links(Ino, u32),
    /// The size of a directory.
    Entries(usize, u64),
    Create(Path, Ino),
    Link(Path, Ino),
    Remove(Path),
    /// A removal whose caller did not wait to hear whether the name was there.
    Clear(Path),
    Rename(Path, Path, RenameMode),
}

impl Names {
    fn links(&self, ino: Ino) -> u32 {
        self.0.iter().filter(|&&target| target == Some(ino)).count() as u32
    }

    fn with(&self, path: Path, target: Option<Ino>) -> Self {
        let mut names = self.clone();
        names.0[path.0] = target;
        names
    }

    fn renamed(&self, from: Path, to: Path, mode: RenameMode) -> Option<Self> {
        let (moved, replaced) = (Some(self.0[from.0]?), self.0[to.0]);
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
        let taken = |path: Path| self.0[path.0].is_some();
        Some(match *op {
            NameOp::Leads(path, target) => self.0[path.0] == target,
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
        let add = |path: Path, ino| self.0[path.0].is_none().then(|| self.with(path, Some(ino)));
        match *op {
            NameOp::Create(path, ino) if self.links(ino) == 0 => add(path, ino),
            NameOp::Link(path, ino) if self.links(ino) > 0 => add(path, ino),
            NameOp::Remove(path) => self.0[path.0].map(|_| self.with(path, None)),
            NameOp::Clear(path) => Some(self.with(path, None)),
            NameOp::Rename(from, to, mode) => self.renamed(from, to, mode),
            _ => None,
        }
    }
}
