//! The programs on the clients. They make system calls at random, and record what they see.

mod bulk;
mod files;
mod locks;
mod names;

use crate::check::Path;
use crate::executor::{Sim, LEASE, MILLISECOND};
use crate::kernel::{File, Kernel};
use kinfs_host::Mount;
use kinfs_proto::{Error, Ino, Kind};
use std::rc::Rc;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Syscall {
    Lookup,
    Create,
    Link,
    Unlink,
    Rename,
    Readdir,
    StatDirectory,
    /// Not a call: the kernel frees memory.
    Shrink,
    Access,
    Stat,
    Chmod,
    Pin,
    Touch,
    Read,
    /// Not a call: a load from a mapping.
    Load,
    Write,
    Append,
    Truncate,
    Fsync,
    Lock,
    /// Not a call: the kernel frees a file's pages.
    RecallDelegation,
    /// A call whose process is killed.
    Abandon,
    /// Asks the server for what the cache knows, so that the two are compared.
    Audit,
    /// Makes a file, writes it and closes it.
    Unpack,
    /// Lists a directory, and reads its files.
    Scan,
    /// Adds many names to the crowd, or later removes them.
    Tide,
    /// Like `Scan`, in the crowd.
    Browse,
}

impl Syscall {
    #[rustfmt::skip]
    pub const ALL: [Self; 25] = [
        Self::Lookup, Self::Create, Self::Link, Self::Unlink, Self::Rename, Self::Readdir,
        Self::StatDirectory, Self::Shrink, Self::Access, Self::Stat, Self::Chmod, Self::Pin,
        Self::Touch, Self::Read, Self::Write, Self::Append, Self::Truncate, Self::Fsync,
        Self::Load, Self::Lock, Self::RecallDelegation, Self::Abandon, Self::Audit, Self::Unpack,
        Self::Scan,
    ];

    fn is_on_contents(self) -> bool {
        self.writes() || matches!(self, Self::Stat | Self::Read | Self::Load | Self::Fsync)
    }

    fn writes(self) -> bool {
        matches!(self, Self::Write | Self::Append | Self::Truncate)
    }
}

/// An open file.
struct Descriptor {
    kernel: Rc<Kernel>,
    file: Rc<File>,
    writable: bool,
}

impl Drop for Descriptor {
    fn drop(&mut self) {
        if self.writable {
            self.kernel.close(&self.file);
        }
    }
}

pub struct Process {
    kernel: Rc<Kernel>,
    open: Option<Descriptor>,
}

impl Process {
    pub fn new(kernel: &Rc<Kernel>) -> Self {
        Self { kernel: kernel.clone(), open: None }
    }

    fn sim(&self) -> &Sim {
        self.kernel.sim()
    }

    fn mount(&self) -> &Mount {
        &self.kernel.mount
    }

    fn any_path(&self) -> Path {
        Path(self.sim().below(self.kernel.world.scenario.paths))
    }

    /// The directories in the root.
    fn directories(&self) -> std::ops::Range<usize> {
        0..Path::DIRECTORIES + usize::from(self.kernel.world.scenario.crowd)
    }

    /// Makes the directories.
    pub async fn populate(self) {
        let root = self.mount().root().await;
        for directory in self.directories() {
            let name = names::directory_name(directory);
            self.mount().create(&root, name, Kind::Directory, false).await.unwrap();
        }
        self.mount().sync().await;
    }

    /// Makes calls in bursts while there are faults. A `watcher` only looks, at one file for long,
    /// so that it goes on using its cache when the others wait for the server.
    pub async fn work(mut self, watcher: bool) {
        let world = self.kernel.world.clone();
        let (sim, scenario) = (&world.sim, &world.scenario);
        let seat = self.kernel.index;
        while sim.faulty.get() {
            if watcher {
                sim.sleep(0..LEASE / 8).await;
                self.make(sim.pick(&[Syscall::Stat, Syscall::Stat, Syscall::Read]), 20).await;
                continue;
            }
            // Processes wake on a common beat, so that their calls cross.
            let beat = LEASE / 10;
            let start = (sim.now() + sim.within(0..scenario.pause)).next_multiple_of(beat);
            sim.wait(&Default::default(), || Some(start)).await;
            let most = match scenario.turns {
                true if scenario.whose_turn(sim.now()) == seat => 16,
                true if !sim.one_in(6) => continue,
                _ => 6,
            };
            for _ in 0..sim.within(1..most) {
                sim.sleep(0..MILLISECOND).await;
                self.make(sim.pick(&scenario.syscalls), 3).await;
            }
            if sim.one_in(3) {
                self.open = None;
            }
        }
    }

    /// Looks at every name and file.
    pub async fn survey(self) {
        let world = self.kernel.world.clone();
        let start = world.sim.moment();
        world.running.borrow_mut().insert(start, format!("client {}: survey", self.kernel.index));
        let mut found = vec![Ino::ROOT];
        for directory in 0..Path::DIRECTORIES {
            let dir = self.walk(directory, b"").await;
            self.readdir(&dir, directory).await.unwrap();
            found.push(dir.ino);
        }
        if world.scenario.crowd {
            self.survey_crowd(&mut found).await;
        }
        for path in (0..world.scenario.paths).map(Path) {
            let Some(inode) = self.lookup(path).await else { continue };
            found.push(inode.ino);
            let file = self.kernel.file(inode);
            self.stat(&file).await.unwrap();
            self.read(&file, 0..usize::from(u8::MAX)).await.unwrap();
        }
        world.history.borrow_mut().surveyed.extend(found);
        world.running.borrow_mut().remove(&start);
    }

    /// Makes one call. If it is on a file, the open one is kept but for one time in `loyalty`.
    async fn make(&mut self, syscall: Syscall, loyalty: usize) {
        if self.kernel.is_dead() {
            *self = Self::new(&self.kernel.live());
        }
        let world = self.kernel.world.clone();
        let start = world.sim.moment();
        world
            .running
            .borrow_mut()
            .insert(start, format!("client {}: {syscall:?}", self.kernel.index));
        world.sim.count("system calls");
        self.kernel.busy.update(|calls| calls + 1);
        self.dispatch(syscall, loyalty).await;
        self.kernel.busy.update(|calls| calls - 1);
        world.running.borrow_mut().remove(&start);
    }

    async fn dispatch(&mut self, syscall: Syscall, loyalty: usize) {
        let (world, path) = (self.kernel.world.clone(), self.any_path());
        match syscall {
            Syscall::Unpack => self.unpack(&*self.parent(path).await, path).await,
            Syscall::Scan => self.scan(path.directory()).await,
            Syscall::Tide => self.tide().await,
            Syscall::Browse => self.scan(Path::DIRECTORIES).await,
            Syscall::Lookup => drop(self.lookup(path).await),
            Syscall::Create => self.open = Some(self.create(path, world.sim.one_in(2)).await),
            Syscall::Unlink => self.unlink(path).await,
            Syscall::Rename => self.rename(path, self.any_path()).await,
            Syscall::Readdir => {
                drop(self.readdir(&*self.parent(path).await, path.directory()).await.unwrap())
            }
            Syscall::StatDirectory => self.stat_directory(path.directory()).await,
            Syscall::Shrink => {
                self.open.take_if(|_| world.sim.one_in(2));
                self.kernel.shrink(world.sim.pick(&[1, 3, 100]));
            }
            _ => {
                let fits =
                    self.open.as_ref().is_some_and(|open| open.writable || !syscall.writes());
                if !fits || world.sim.one_in(loyalty) {
                    self.open = None;
                    self.open = Some(self.open_or_create(path, syscall.writes()).await);
                }
                self.use_open_file(syscall).await;
            }
        }
    }

    async fn use_open_file(&self, syscall: Syscall) {
        let file = self.open.as_ref().unwrap().file.clone();
        let call = self.on_file(&file, syscall);
        let result = match syscall.is_on_contents() {
            true => self.kernel.mortal(call).await,
            false => Some(call.await),
        };
        result.map(|result| self.excuse(result, file.ino()));
    }

    /// Checks that a call on `ino` has succeeded, or had a reason not to.
    #[track_caller]
    fn excuse<T>(&self, result: Result<T, Error>, ino: Ino) -> Option<T> {
        match result {
            // The history accounts for a revocation when the grant is surrendered.
            Ok(_) | Err(Error::Revoked | Error::FileTooBig) => {}
            Err(Error::Stale) if self.kernel.is_phantom(ino) => {
                self.sim().count("uses of lost files")
            }
            Err(Error::Io) if self.kernel.world.iod.borrow().bad_disk.opens() > 0 => {
                self.sim().count("calls failed by a bad disk")
            }
            Err(error) => panic!("client {} failed on {ino:?}: {error}", self.kernel.index),
        }
        result.ok()
    }
}
