//! The module's workers, and its answer to a shortage of memory.

use super::file::{Draft, File};
use super::{Kernel, Stake};
use crate::check::{LockOp, Loss, Span};
use kinfs_client::{Cache, GrantReturn, WorkItem};
use kinfs_proto::meta::{Grant, Request};
use kinfs_proto::{Generation, Ino};
use std::rc::Rc;

impl Kernel {
    pub(super) async fn do_surrenders(self: Rc<Self>) {
        let mount = &self.mount;
        loop {
            let surrender = mount.changed.find(|| mount.peek(Cache::next_grant_return)).await;
            let GrantReturn { ino, grant, writing, .. } = surrender;
            let file = self.files.borrow().get(&ino).cloned();
            let release = Request::Release { ino, written: None, writing };
            match (grant, file) {
                (Grant::Read, _) => drop(mount.start(&release)),
                (Grant::Write, None) => drop(mount.change(&release).await),
                (Grant::Write, Some(file)) => self.release(&file, surrender).await,
            }
            mount.edit(|cache| cache.grant_returned(ino));
        }
    }

    async fn release(&self, file: &File, GrantReturn { ino, lost, writing, .. }: GrantReturn) {
        let _paging = file.paging.enter().await;
        let stored = !lost && self.write_back(file).await.is_ok();
        let written = file.state.borrow().draft.as_ref().filter(|_| stored).map(|d| d.written);
        let ticket = self.mount.peek(|cache| cache.inodes.write_ticket(ino));
        let released = self.mount.change(&Request::Release { ino, written, writing }).await;
        let mut state = file.state.borrow_mut();
        let Some(draft) = state.draft.take() else { return };
        if let (true, Ok(answer)) = (stored, released) {
            return self.stake(answer.logged(), || Stake::Contents(self.loss(ino, &draft, None)));
        }
        self.sim().count("reported losses");
        state.pages.clear();
        state.changes += 1;
        let loss = self.loss(ino, &draft, ticket.map(|ticket| ticket.generation));
        self.world.history.borrow_mut().losses.push(loss);
    }

    /// Closes a file that is open for writing.
    pub fn close(&self, file: &File) {
        let (ino, mut state) = (file.ino(), file.state.borrow_mut());
        if self.is_dead() || state.pages.values().any(|page| page.dirty) {
            return self.mount.edit(|cache| cache.closed_for_writing(ino));
        }
        let logged = self.mount.close_clean(ino, state.draft.as_ref().map(|draft| draft.written));
        if let Some(draft) = state.draft.take_if(|_| logged.is_some()) {
            self.sim().count("releases at close");
            self.stake(logged, || Stake::Contents(self.loss(ino, &draft, None)));
        }
    }

    pub(super) fn loss(&self, ino: Ino, draft: &Draft, fenced: Option<Generation>) -> Span<Loss> {
        self.span(draft.since, Loss { ino, begun: draft.begun, fenced, unsynced: draft.unsynced })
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
                WorkItem::Evict(ino) => self.evict(ino),
                WorkItem::Trim(count) => self.shrink(count as usize),
                WorkItem::LocksLost(ino) => {
                    let loss = self.span(0, LockOp::Lose(self.index));
                    self.world.history.borrow_mut().locks.entry(ino).or_default().push(loss);
                }
                WorkItem::Refused(ino) => {
                    drop(self.mount.peek(|cache| cache.losses.take_refused(ino)))
                }
                WorkItem::Follow(ino) => {
                    if self.files.borrow().contains_key(&ino) {
                        self.mount.edit(|cache| cache.follow(ino, true));
                    }
                }
                WorkItem::Relocate(_) | WorkItem::Salvage => {}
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
        self.mount.edit(|cache| cache.shed(count));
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
