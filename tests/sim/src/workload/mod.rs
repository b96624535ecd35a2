//! The programs on the clients. They make system calls at random, and record what they see.

mod bulk;
mod files;
mod locks;
mod names;

use crate::check::{NameOp, Path};
use crate::executor::{Priority, Sim, LEASE, MILLISECOND};
use crate::machine::{Machine, Recorder};
use crate::scenario::Syscall;
use kinfs_client::ops::{change::store_log, driver::Inode as _};
use kinfs_client::{Error, Result};
use kinfs_host::{File, Mount};
use kinfs_proto::{Error as Refusal, Ino, Kind};
use std::{ops::Deref, rc::Rc};

/// An open file, which is closed when this is dropped.
struct Descriptor {
    machine: Rc<Machine>,
    file: Option<File>,
}

impl Deref for Descriptor {
    type Target = File;

    fn deref(&self) -> &File {
        self.file.as_ref().expect("the file is open")
    }
}

impl Drop for Descriptor {
    fn drop(&mut self) {
        let Some(file) = self.file.take() else { return };
        self.machine.spawn(Priority::Prompt, async |machine| {
            let (inode, was_writing) =
                (file.inode().clone(), file.inode().file().writes().is_writing());
            file.close().await;
            let released = was_writing && !inode.file().writes().is_writing();
            machine.sim().add("releases at close", released.into());
        });
    }
}

pub struct Process {
    machine: Rc<Machine>,
    open: Option<Descriptor>,
}

impl Process {
    pub fn new(machine: &Rc<Machine>) -> Self {
        Self { machine: machine.clone(), open: None }
    }

    fn sim(&self) -> &Sim {
        self.machine.sim()
    }

    fn mount(&self) -> &Mount {
        &self.machine.mount
    }

    fn recorder(&self) -> &Recorder {
        &self.machine.recorder
    }

    fn descriptor(&self, file: File) -> Descriptor {
        Descriptor { machine: self.machine.clone(), file: Some(file) }
    }

    /// Whether the creation of `ino` has been lost.
    fn is_lost(&self, ino: Ino) -> bool {
        self.machine.world.history.borrow().lost_inodes.contains(&ino)
    }

    /// Whether the I/O server's disk has ever failed.
    fn had_bad_disk(&self) -> bool {
        self.machine.world.servers.iod().bad_disk().end() > 0
    }

    fn any_path(&self) -> Path {
        Path(self.sim().below(self.machine.world.scenario.paths))
    }

    /// The numbers of the directories in the root.
    fn directories(&self) -> std::ops::Range<usize> {
        0..Path::DIRECTORIES + usize::from(self.machine.world.scenario.large_directory)
    }

    /// Makes the directories.
    pub async fn populate(self) {
        let root = self.mount().root().await.unwrap();
        for directory in self.directories() {
            let name = names::directory_name(directory);
            self.mount()
                .create(&root, name, Kind::Directory, false)
                .await
                .unwrap()
                .file
                .close()
                .await;
        }
        store_log(self.machine.client(), kinfs_client::Priority::Normal).await.unwrap();
    }

    /// Keeps looking at one file for long, and so goes on using the cache while other processes wait
    /// for the server.
    pub async fn watch(mut self) {
        let sim = self.machine.world.sim.clone();
        while sim.is_faulty() {
            sim.sleep(0..LEASE / 8).await;
            self.make(sim.pick(&[Syscall::Stat, Syscall::Stat, Syscall::Read]), 20).await;
        }
    }

    /// Moves subtrees between the ranks while there are faults.
    pub async fn administer(mut self) {
        let sim = self.machine.world.sim.clone();
        let longest_pause = sim.pick(&[LEASE / 10, LEASE, 2 * LEASE]);
        while sim.is_faulty() {
            self.make(Syscall::Pin, 1).await;
            sim.sleep(0..longest_pause).await;
        }
    }

    /// Makes calls in bursts while there are faults.
    pub async fn work(mut self) {
        let world = self.machine.world.clone();
        let (sim, scenario) = (&world.sim, &world.scenario);
        let place = self.machine.index;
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
        let world = self.machine.world.clone();
        let start = world.sim.moment();
        world.running.borrow_mut().insert(start, format!("client {}: survey", self.machine.index));
        let mut found = vec![Ino::ROOT];
        for directory in 0..Path::DIRECTORIES {
            let dir = self.walk(directory, b"").await;
            self.readdir(&dir, directory).await.unwrap();
            found.push(dir.ino());
        }
        if world.scenario.large_directory {
            self.survey_large_directory(&mut found).await;
        }
        for path in (0..world.scenario.paths).map(Path) {
            let Some(inode) = self.lookup(path).await else { continue };
            found.push(inode.ino());
            let file = self.descriptor(File::open(inode, false));
            self.stat(file.inode()).await.unwrap();
            self.read(&file, 0..usize::from(u8::MAX)).await.unwrap();
        }
        world.history.borrow_mut().surveyed.extend(found);
        world.running.borrow_mut().remove(&start);
    }

    /// Makes one call. A call on a file uses the open one, except one time in `reopen_odds`.
    async fn make(&mut self, syscall: Syscall, reopen_odds: usize) {
        if self.machine.is_dead() {
            *self = Self::new(&self.machine.live());
        }
        let world = self.machine.world.clone();
        let start = world.sim.moment();
        world
            .running
            .borrow_mut()
            .insert(start, format!("client {}: {syscall:?}", self.machine.index));
        world.sim.count("system calls");
        self.machine.clone().system_call(self.dispatch(syscall, reopen_odds)).await;
        world.running.borrow_mut().remove(&start);
    }

    async fn dispatch(&mut self, syscall: Syscall, reopen_odds: usize) {
        let (world, path) = (self.machine.world.clone(), self.any_path());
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
                self.machine.shrink(world.sim.pick(&[1, 3, 100]));
            }
            _ => {
                let fits =
                    self.open.as_ref().is_some_and(|open| open.is_writable() || !syscall.writes());
                if !fits || world.sim.one_in(reopen_odds) {
                    self.open = None;
                    self.open = Some(self.open_or_create(path, syscall.writes()).await);
                }
                self.use_open_file(syscall).await;
            }
        }
    }

    async fn use_open_file(&self, syscall: Syscall) {
        let file = self.open.as_ref().expect("a file is open");
        let call = self.on_file(file, syscall);
        let result = match syscall.is_on_contents() {
            true => self.machine.allowing_power_cut(call).await,
            false => Some(call.await),
        };
        if let Some(result) = result {
            self.excuse(result, file.inode().ino());
        }
    }

    /// Checks that a call on `ino` has succeeded, or had a reason not to.
    #[track_caller]
    fn excuse<T>(&self, result: Result<T>, ino: Ino) -> Option<T> {
        let (sim, error) = match result {
            Ok(value) => return Some(value),
            Err(error) => (self.sim(), error),
        };
        let (stale, io) = (error.is(Refusal::Stale), error.is(Refusal::Io));
        if error == Error::Refused(Refusal::Revoked) || (io && self.recorder().has_met_revocation())
        {
            // The history accounts for what is lost when the grant is returned.
            sim.count("calls failed by a revocation");
        } else if io && self.had_bad_disk() {
            sim.count("calls failed by a bad disk");
        } else if stale && self.is_lost(ino) {
            sim.count("uses of lost files");
        } else if stale && self.machine.world.servers.transfers().has_emptied_a_rank() {
            // Nobody is sent to a rank that has no subtree, even for a removed file that it has kept.
            sim.count("removed files left at an empty rank");
            self.record_names(sim.moment(), NameOp::Links(ino, 0), None);
        } else {
            panic!("client {} failed on {ino:?}: {error:?}", self.machine.index);
        }
        None
    }
}
