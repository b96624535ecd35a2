//! Work that needs a record, and that no request is doing. A task is planned and applied as a
//! request is, so whatever starts one need not read anything.

use crate::store::Rounds;
use kinfs_proto::Ino;
use std::collections::BTreeMap;

/// How many tasks may wait for fetches at once. They must not crowd out the requests.
const MAX_FETCHING: usize = 1024;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Task {
    /// Take in what the root's rank has said of the directories above this rank's subtrees.
    RefreshReplicas,
    /// Make the pending cut of an inline file.
    CutInline(Ino),
    /// Send the bytes of an inline file to the I/O server.
    Spill(Ino),
    /// Delete an inode that has no link, unless a client may still be using it.
    Purge(Ino),
}

#[derive(Default)]
pub struct Tasks {
    due: BTreeMap<Task, Rounds>,
    fetching: BTreeMap<Task, Rounds>,
}

impl Tasks {
    pub fn add(&mut self, task: Task) {
        self.due.entry(task).or_default();
    }

    pub fn pop(&mut self) -> Option<(Task, Rounds)> {
        (self.fetching.len() < MAX_FETCHING).then(|| self.due.pop_first()).flatten()
    }

    /// Keeps a task that has missed a record, until [`Self::fetched`].
    pub fn await_fetch(&mut self, task: Task, rounds: Rounds) {
        self.fetching.insert(task, rounds);
    }

    /// Notes that the fetches of all tasks have ended.
    pub fn fetched(&mut self) {
        self.due.extend(std::mem::take(&mut self.fetching));
    }

    /// The tasks that have not ended.
    pub fn pending(&self) -> impl Iterator<Item = Task> + '_ {
        self.fetching.keys().chain(self.due.keys()).copied()
    }
}
