//! A tree of empty files, two directories deep, made under a delegation.

use crate::client::{new_id, new_inode, place, Client, NOW};
use crate::server::{Setup, Store};
use anyhow::{ensure, Context, Result};
use kinfs_proto::meta::{Deferred, Request};
use kinfs_proto::{Ino, Kind, List};

/// The number of directories in each of the root's.
const BRANCHES: usize = 100;
/// The number of changes in one batch.
const BATCH: usize = 500;

#[derive(Clone, Copy)]
pub struct Tree {
    /// The directories that have files. A multiple of [`BRANCHES`].
    pub leaves: usize,
    pub files_in_each: usize,
}

impl Tree {
    pub fn files(self) -> usize {
        self.leaves * self.files_in_each
    }

    pub fn leaf(self, number: usize) -> String {
        format!("top-{:04}/dir-{:04}", number / BRANCHES, number % BRANCHES)
    }

    pub fn file(self, number: usize) -> String {
        format!(
            "{}/file-{:07}",
            self.leaf(number / self.files_in_each),
            number % self.files_in_each
        )
    }

    /// Makes the tree, and gives the most that the server had resident, in MiB.
    pub async fn make(self, store: &Store) -> Result<f64> {
        let server = store.serve(Setup { grants: true, ..Setup::USUAL })?;
        let mut log = Log { client: Client::attach(&server, new_id()?).await?, last: 0 };
        let numbered = |prefix: &str, digits: usize, count: usize| {
            Vec::from_iter((0..count).map(|number| format!("{prefix}-{number:0digits$}")))
        };
        let (dirs, files) = (numbered("dir", 4, BRANCHES), numbered("file", 7, self.files_in_each));
        for top in numbered("top", 4, self.leaves / BRANCHES) {
            let top = log.client.create_in(Ino::ROOT, &top, Kind::Directory).await?;
            let dirs = log.create(top, &dirs, Kind::Directory).await?;
            log.client.give_back()?;
            for dir in dirs {
                log.client.inodes = log.create(dir, &files, Kind::File).await?;
                log.client.inodes.push(dir);
                log.client.give_back()?;
            }
        }
        log.client.detach().await?;
        let expected = 1 + self.leaves / BRANCHES + self.leaves + self.files();
        ensure!(server.counters(["inodes"])? == [expected as f64], "the tree is not whole");
        server.peak_mib()
    }
}

struct Log {
    client: Client,
    last: u64,
}

impl Log {
    async fn create(&mut self, dir: Ino, names: &[String], kind: Kind) -> Result<Vec<Ino>> {
        let mut made = Vec::new();
        for names in names.chunks(BATCH) {
            while self.client.numbers.len() < names.len() {
                self.client.receive().await?;
            }
            let changes = names.iter().map(|name| {
                let ino = self.client.numbers.pop_front().context("no number is left")?;
                made.push(ino);
                let (place, inode) = (place(dir, name)?, new_inode(kind));
                Ok(Deferred::Create { now: NOW, place, inode, write: false, ino })
            });
            let changes = changes.collect::<Result<Vec<_>>>()?;
            self.client
                .send(&Request::Batch { first: self.last + 1, changes: List::new(&changes) })?;
            self.client.flush().await?;
            self.last += names.len() as u64;
        }
        Ok(made)
    }
}
