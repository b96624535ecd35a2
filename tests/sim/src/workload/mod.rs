//! The programs on the clients. They make system calls at random, and record what they see.

mod bulk;
mod files;
mod locks;
mod names;

use crate::check::{NameOp, Path};
use crate::executor::{Sim, LEASE, MILLISECOND};
use crate::kernel::{File, Kernel};
use crate::scenario::Syscall;
use kinfs_host::Mount;
use kinfs_proto::{Error, Ino, Kind};
use std::rc::Rc;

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

    /// The numbers of the directories in the root.
    fn directories(&self) -> std::ops::Range<usize> {
        0..Path::DIRECTORIES + usize::from(self.kernel.world.scenario.large_directory)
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

    /// Keeps looking at one file for long, and so goes on using the cache while other processes wait
    /// for the server.
    pub async fn watch(mut self) {
        let sim = self.kernel.world.sim.clone();
        while sim.is_faulty() {
            sim.sleep(0..LEASE / 8).await;
            self.make(sim.pick(&[Syscall::Stat, Syscall::Stat, Syscall::Read]), 20).await;
        }
    }

    /// Moves subtrees between the ranks while there are faults.
    pub async fn administer(mut self) {
        let sim = self.kernel.world.sim.clone();
        let longest_pause = sim.pick(&[LEASE / 10, LEASE, 2 * LEASE]);
        while sim.is_faulty() {
            self.make(Syscall::Pin, 1).await;
            sim.sleep(0..longest_pause).await;
        }
    }

    /// Makes calls in bursts while there are faults.
    pub async fn work(mut self) {
        let world = self.kernel.world.clone();
        let (sim, scenario) = (&world.sim, &world.scenario);
        let place = self.kernel.index;
        while sim.is_faulty() {
            // Processes wake on a common beat, so that their calls cross.
            let beat = LEASE / 10;
            let start = (sim.now() + sim.within(0..scenario.pause)).next_multiple_of(beat);
            sim.sleep_until(start).await;
            let most = match scenario.alternating {
                true if scenario.busy_client(sim.now()) == place => 16,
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
        if world.scenario.large_directory {
            self.survey_large_directory(&mut found).await;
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

    /// Makes one call. A call on a file uses the open one, except one time in `reopen_odds`.
    async fn make(&mut self, syscall: Syscall, reopen_odds: usize) {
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
        self.dispatch(syscall, reopen_odds).await;
        self.kernel.busy.update(|calls| calls - 1);
        world.running.borrow_mut().remove(&start);
    }

    async fn dispatch(&mut self, syscall: Syscall, reopen_odds: usize) {
        let (world, path) = (self.kernel.world.clone(), self.any_path());
        match syscall {
            Syscall::Unpack => self.unpack(&*self.parent(path).await, path).await,
            Syscall::Scan => self.scan(path.directory()).await,
            Syscall::FillOrEmpty => self.fill_or_empty().await,
            Syscall::ScanLarge => self.scan(Path::DIRECTORIES).await,
            Syscall::Lookup => drop(self.lookup(path).await),
            Syscall::Create => self.open = Some(self.create(path, world.sim.one_in(2)).await),
            Syscall::Unlink => self.unlink(path).await,
            Syscall::Rename => self.rename(path, self.any_path()).await,
            Syscall::Readdir => {
                drop(self.readdir(&*self.parent(path).await, path.directory()).await.unwrap())
            }
            Syscall::StatDirectory => self.stat_directory(path.directory()).await,
            Syscall::ChmodDirectory => self.chmod_directory(path.directory()).await,
            Syscall::Pin => self.pin(world.sim.below(self.directories().end)).await,
            Syscall::Shrink => {
                self.open.take_if(|_| world.sim.one_in(2));
                self.kernel.shrink(world.sim.pick(&[1, 3, 100]));
            }
            _ => {
                let fits =
                    self.open.as_ref().is_some_and(|open| open.writable || !syscall.writes());
                if !fits || world.sim.one_in(reopen_odds) {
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
        if let Some(result) = result {
            self.excuse(result, file.ino());
        }
    }

    /// Checks that a call on `ino` has succeeded, or had a reason not to.
    #[track_caller]
    fn excuse<T>(&self, result: Result<T, Error>, ino: Ino) -> Option<T> {
        match result {
            // The history accounts for a revocation when the grant is returned.
            Ok(_) | Err(Error::Revoked | Error::FileTooBig) => {}
            Err(Error::Stale) if self.kernel.is_lost(ino) => self.sim().count("uses of lost files"),
            // Nobody is sent to a rank that has no subtree, even for a removed file that it has kept.
            Err(Error::Stale) if self.kernel.world.servers.transfers().has_emptied_a_rank() => {
                self.sim().count("removed files left at an empty rank");
                self.record_names(self.sim().moment(), NameOp::Links(ino, 0), None);
            }
            Err(Error::Io) if self.kernel.world.servers.iod().bad_disk().end() > 0 => {
                self.sim().count("calls failed by a bad disk")
            }
            Err(error) => panic!("client {} failed on {ino:?}: {error}", self.kernel.index),
        }
        result.ok()
    }
}
