//! The module's workers, and its answer to a shortage of memory.

use super::file::{Draft, File};
use super::Kernel;
use crate::check::{LockOp, Loss};
use kinfs_cache::{Cache, Chore, Surrender};
use kinfs_proto::meta::{Grant, Request};
use kinfs_proto::Ino;
use std::rc::Rc;

impl Kernel {
    pub(super) async fn do_surrenders(self: Rc<Self>) {
        let mount = &self.mount;
        loop {
            let surrender = mount.changed.find(|| mount.peek(Cache::next_surrender)).await;
            let Surrender { ino, grant, writing, .. } = surrender;
            let file = self.files.borrow().get(&ino).cloned();
            let release = Request::Release { ino, written: None, writing };
            match (grant, file) {
                (Grant::Read, _) => drop(mount.start(&release)),
                (Grant::Write, None) => drop(mount.call(&release).await),
                (Grant::Write, Some(file)) => self.release(&file, surrender).await,
            }
            mount.edit(|cache| cache.surrendered(ino));
        }
    }

    async fn release(&self, file: &File, Surrender { ino, lost, writing, .. }: Surrender) {
        let _paging = file.paging.enter().await;
        let stored = !lost && self.write_back(file).await.is_ok();
        let written = file.state.borrow().draft.as_ref().filter(|_| stored).map(|d| d.written);
        let released = self.mount.call(&Request::Release { ino, written, writing }).await.is_ok();
        let mut state = file.state.borrow_mut();
        let Some(Draft { generation, unsynced, since, .. }) = state.draft.take() else { return };
        if !(stored && released) {
            self.sim().count("reported losses");
            state.pages.clear();
            state.changes += 1;
            let loss = self.span(since, Loss { ino, generation, unsynced });
            self.world.history.borrow_mut().losses.push(loss);
        }
    }

    /// The model maps nothing, so there is only the count.
    pub(super) async fn do_unmaps(self: Rc<Self>) {
        loop {
            self.mount.lapsed().await;
            self.sim().count("lapsed grants");
        }
    }

    pub(super) async fn do_chores(self: Rc<Self>) {
        loop {
            match self.mount.chore().await {
                Chore::Evict(ino) => self.evict(ino),
                Chore::Trim(count) => self.shrink(count as usize),
                Chore::LocksLost(ino) => {
                    let loss = self.span(0, LockOp::Lose(self.index));
                    self.world.history.borrow_mut().locks.entry(ino).or_default().push(loss);
                }
                Chore::Relocate(_) | Chore::Settle(_) => {}
            }
        }
    }

    /// Evicts `ino` unless it is open or has changes that the server lacks.
    fn evict(&self, ino: Ino) {
        self.files.borrow_mut().retain(|_, file| {
            file.ino() != ino || Rc::strong_count(file) > 1 || file.state.borrow().draft.is_some()
        });
        self.mount.evict(ino);
    }

    /// Evicts up to `count` inodes, and as many names.
    pub fn shrink(&self, count: usize) {
        let mut inodes = self.mount.cached_inodes();
        for _ in 0..count.min(inodes.len()) {
            self.evict(inodes.swap_remove(self.sim().below(inodes.len())));
        }
        self.mount.edit(|cache| cache.trim_names(count));
    }

    /// Writes a file's pages back with no word to the metadata server, and drops the clean ones.
    pub async fn reclaim(&self, file: &File) {
        let _paging = file.paging.enter().await;
        if self.write_back(file).await.is_ok() {
            file.state.borrow_mut().pages.clear();
        }
    }
}
