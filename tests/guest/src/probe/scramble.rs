//! `scramble SEED THREADS CALLS`: each thread makes that many random calls on a few names beneath
//! the working directory, while another host does the same. It needs root.
//!
//! The command fails if any call gives an error that ext4 could not. Its result counts the
//! successes of each call: `Mkdir=12 Rmdir=7 ...`.

use std::{collections::BTreeMap, env, io, os::fd::OwnedFd, path::Path, thread};

use fastrand::Rng;
use rustix::{
    fs::{self as sys, AtFlags, Dir, Mode, OFlags, RenameFlags},
    io::Errno,
};

use crate::words::{number, require, Outcome};

const NAMES: [&str; 3] = ["a", "b", "c"];
/// How many directories each thread keeps open. They get moved and removed like any other.
const HELD: usize = 3;
const DIRECTORY: OFlags = OFlags::RDONLY.union(OFlags::DIRECTORY);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Call {
    Mkdir,
    Rmdir,
    Create,
    CreateExclusive,
    Open,
    OpenDirectory,
    Stat,
    Readdir,
    Link,
    Symlink,
    Unlink,
    Rename,
    RenameNoReplace,
    Exchange,
    Chmod,
}

impl Call {
    /// The calls that are listed twice keep the tree from filling up with files.
    const MIX: &[Self] = &[
        Self::Mkdir,
        Self::Mkdir,
        Self::Rmdir,
        Self::Create,
        Self::CreateExclusive,
        Self::Open,
        Self::OpenDirectory,
        Self::Stat,
        Self::Readdir,
        Self::Link,
        Self::Symlink,
        Self::Unlink,
        Self::Unlink,
        Self::Rename,
        Self::RenameNoReplace,
        Self::Exchange,
        Self::Chmod,
    ];

    /// Whether ext4 could give root this error. Every symlink here leads to the top directory,
    /// which never moves, so no call may give `ELOOP`.
    fn may_give(self, errno: Errno) -> bool {
        let particular: &[Errno] = match self {
            Self::Mkdir | Self::CreateExclusive | Self::Symlink => &[Errno::EXIST],
            Self::Rmdir => &[Errno::NOTEMPTY],
            Self::Create | Self::Unlink => &[Errno::ISDIR],
            Self::Open | Self::OpenDirectory | Self::Stat | Self::Readdir | Self::Chmod => &[],
            Self::Link => &[Errno::EXIST, Errno::PERM],
            Self::Rename => &[Errno::ISDIR, Errno::NOTEMPTY, Errno::INVAL],
            Self::RenameNoReplace => &[Errno::EXIST, Errno::INVAL],
            Self::Exchange => &[Errno::INVAL],
        };
        [Errno::NOENT, Errno::NOTDIR].contains(&errno) || particular.contains(&errno)
    }
}

/// A path, and the held directory that it starts from unless it is absolute.
struct Place {
    held: usize,
    path: String,
}

struct Racer<'a> {
    random: Rng,
    top: &'a Path,
    held: Vec<OwnedFd>,
}

impl<'a> Racer<'a> {
    fn new(random: Rng, top: &'a Path) -> io::Result<Self> {
        let held = (0..HELD).map(|_| sys::open(top, DIRECTORY, Mode::empty()));
        Ok(Self { random, top, held: held.collect::<Result<_, _>>()? })
    }

    fn place(&mut self) -> Place {
        let absolute = self.random.bool();
        let depths: &[usize] = if absolute { &[1, 1, 2, 2, 3] } else { &[1, 1, 2] };
        let depth = depths[self.random.usize(..depths.len())];
        let names = Vec::from_iter((0..depth).map(|_| NAMES[self.random.usize(..NAMES.len())]));
        let start = if absolute { format!("{}/", self.top.display()) } else { String::new() };
        Place { held: self.random.usize(..HELD), path: start + &names.join("/") }
    }

    fn make(&mut self, call: Call, first: &Place, second: &Place) -> rustix::io::Result<()> {
        let (directory, path) = (&self.held[first.held], first.path.as_str());
        let (other_directory, other_path) = (&self.held[second.held], second.path.as_str());
        let mode = Mode::from(0o700 | self.random.u32(..0o100));
        let open = |flags| sys::openat(directory, path, flags, mode);
        let rename =
            |flags| sys::renameat_with(directory, path, other_directory, other_path, flags);
        match call {
            Call::Mkdir => sys::mkdirat(directory, path, mode),
            Call::Rmdir => sys::unlinkat(directory, path, AtFlags::REMOVEDIR),
            Call::Create => open(OFlags::WRONLY | OFlags::CREATE | OFlags::TRUNC).map(drop),
            Call::CreateExclusive => open(OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL).map(drop),
            Call::Open => open(OFlags::RDONLY).map(drop),
            Call::OpenDirectory => {
                self.held[second.held] = open(DIRECTORY)?;
                Ok(())
            }
            Call::Stat => sys::statat(directory, path, AtFlags::SYMLINK_NOFOLLOW).map(drop),
            Call::Readdir => Dir::new(open(DIRECTORY)?)?.try_for_each(|entry| entry.map(drop)),
            Call::Link => {
                sys::linkat(directory, path, other_directory, other_path, AtFlags::empty())
            }
            Call::Symlink => sys::symlinkat(self.top, directory, path),
            Call::Unlink => sys::unlinkat(directory, path, AtFlags::empty()),
            Call::Rename => rename(RenameFlags::empty()),
            Call::RenameNoReplace => rename(RenameFlags::NOREPLACE),
            Call::Exchange => rename(RenameFlags::EXCHANGE),
            Call::Chmod => sys::chmodat(directory, path, mode, AtFlags::empty()),
        }
    }

    fn race(&mut self, calls: usize) -> Vec<(Call, rustix::io::Result<()>)> {
        let one = |_| {
            let call = Call::MIX[self.random.usize(..Call::MIX.len())];
            let (first, second) = (self.place(), self.place());
            (call, self.make(call, &first, &second))
        };
        (0..calls).map(one).collect()
    }
}

pub fn run(words: &[&str]) -> Outcome {
    let ["scramble", seed, threads, calls] = *words else { return Ok(None) };
    let (top, calls) = (env::current_dir()?, number(calls)?);
    let mut random = Rng::with_seed(number(seed)?);
    let racers = (0..number::<usize>(threads)?).map(|_| Racer::new(random.fork(), &top));
    let mut racers = racers.collect::<io::Result<Vec<_>>>()?;
    let results: Vec<_> = thread::scope(|scope| {
        let threads = Vec::from_iter(racers.iter_mut().map(|it| scope.spawn(|| it.race(calls))));
        threads.into_iter().flat_map(|thread| thread.join().expect("a thread panicked")).collect()
    });

    let mut successes = BTreeMap::from_iter(Call::MIX.iter().map(|call| (format!("{call:?}"), 0)));
    let mut impossible = BTreeMap::new();
    for (call, result) in results {
        match result {
            Ok(()) => *successes.entry(format!("{call:?}")).or_default() += 1,
            Err(errno) if call.may_give(errno) => {}
            Err(errno) => {
                let errno = nix::errno::Errno::from_raw(errno.raw_os_error());
                *impossible.entry(format!("{call:?}:{errno:?}")).or_default() += 1;
            }
        }
    }
    require(impossible.is_empty(), || format!("ext4 could not give {}", counts(&impossible)))?;
    Ok(Some(counts(&successes)))
}

fn counts(table: &BTreeMap<String, usize>) -> String {
    Vec::from_iter(table.iter().map(|(name, count)| format!("{name}={count}"))).join(" ")
}
