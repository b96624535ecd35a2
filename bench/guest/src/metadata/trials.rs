//! Running one piece of work with features on and off, and finding what it costs.

use anyhow::{ensure, Result};
use kinfs_proto::{Ino, Kind};

use super::{
    store::Store,
    table::{Cost, Table},
    task::Task,
    DELAYS,
};
use crate::{cluster::host, worker::Worker};
use kinfs_figures::turns;

/// What the server is started with, and the mount is made with.
#[derive(Clone, Copy)]
pub struct Features {
    pub prefetch: bool,
    pub grants: bool,
    pub inline: bool,
}

impl Features {
    pub const ALL: Self = Self { prefetch: true, grants: true, inline: true };
    pub const NONE: Self = Self { prefetch: false, grants: false, inline: false };
}

pub fn switch(on: bool) -> &'static str {
    if on {
        "on"
    } else {
        "off"
    }
}

/// A directory in the root, and the files that it was made with.
pub struct Directory {
    pub name: String,
    pub files: Vec<(String, Ino)>,
}

/// What the trials of one row share.
pub struct Bench {
    pub runs: u8,
    /// One worker in each guest that takes part.
    pub workers: Vec<Worker>,
    pub random: fastrand::Rng,
}

impl Bench {
    /// Has each variant take its turn at `trial`, in every run and at every delay. A trial has `N`
    /// parts, and each part gets a table.
    pub fn compare<V: Copy, const N: usize>(
        &mut self,
        variants: &[(&'static str, V)],
        mut trial: impl FnMut(&mut Self, V) -> Result<[Cost; N]>,
    ) -> Result<[Table; N]> {
        let mut tables = [(); N].map(|()| Table::new(variants.iter().map(|&(name, _)| name)));
        for (link, delay) in DELAYS.into_iter().enumerate() {
            host(&format!("fault delay {delay}"))?;
            for index in (0..self.runs).flat_map(|run| turns(run, variants.len())) {
                for (table, cost) in tables.iter_mut().zip(trial(self, variants[index].1)?) {
                    table.add(index, link, cost);
                }
            }
        }
        Ok(tables)
    }

    /// Has each guest do one of `tasks`, all at once. Starting and mounting are not counted.
    pub fn measure(
        &mut self,
        store: &mut Store,
        features: Features,
        tasks: &[Task],
    ) -> Result<Cost> {
        store.restart(features)?;
        Worker::together(&mut self.workers, |index| store.mounting(index + 1, features))?;
        let before = store.requests()?;
        let seconds = Worker::together(&mut self.workers, |index| tasks[index].clone())?;
        let requests = store.requests()? - before;
        Worker::together(&mut self.workers, |_| Task::Unmount)?;
        Ok(Cost { seconds, requests })
    }

    /// Has each guest make `count` entries in `dir`, which the first makes if it is not there.
    /// Afterwards another client must find that many more.
    pub fn measure_creation(
        &mut self,
        store: &mut Store,
        features: Features,
        dir: &str,
        (kind, count): (Kind, usize),
    ) -> Result<Cost> {
        let before = store.load(|loader| loader.entries(dir))?;
        let tasks = Vec::from_iter((0..self.workers.len()).map(|index| Task::Create {
            dir: dir.into(),
            new: index == 0 && before.is_none(),
            names: self.names(count),
            directories: kind == Kind::Directory,
        }));
        let cost = self.measure(store, features, &tasks)?;
        let expected = before.unwrap_or(0) + (count * tasks.len()) as u64;
        let found = store.load(|loader| loader.entries(dir))?;
        ensure!(found == Some(expected), "{dir} has {found:?} entries, not {expected}");
        Ok(cost)
    }

    /// A name that is not in use.
    pub fn name(&mut self) -> String {
        format!("{:016x}", self.random.u64(..))
    }

    pub fn names(&mut self, count: usize) -> Vec<String> {
        (0..count).map(|_| self.name()).collect()
    }

    /// Makes a directory of `count` empty files in the root, from the host.
    pub fn directory(&mut self, store: &Store, count: usize) -> Result<Directory> {
        let (name, names) = (self.name(), self.names(count));
        let files = store.load(|loader| {
            let made = loader.create(Ino::ROOT, vec![name.clone()], Kind::Directory)?;
            loader.create(made[0].1, names, Kind::File)
        })?;
        Ok(Directory { name, files })
    }

    /// Stats of `count` different files of `dir`, in random order.
    pub fn stats(&mut self, dir: &Directory, count: usize) -> Task {
        let mut chosen = self.random.choose_multiple(&dir.files, count);
        self.random.shuffle(&mut chosen);
        let file = |(name, ino): &(String, Ino)| (format!("{}/{name}", dir.name), ino.0);
        Task::Stat { files: chosen.into_iter().map(file).collect() }
    }
}
