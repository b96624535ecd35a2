// SPDX-License-Identifier: GPL-2.0

//! Unlocks that have no slot yet, from tasks that could not wait for one.

use super::meta::{Meta, State};
use super::meta_call::Progress;
use crate::{heap::Tree, sys::memory};
use kernel::prelude::*;
use kinfs_cache::Map;
use kinfs_proto::meta::{Lock, Request};
use kinfs_proto::{frame_len, limits::MAX_BACKLOG, Ino};

/// No request for a lock may overtake these: a new process may have the same owner as a dead one.
#[derive(Default)]
pub(super) struct Backlog {
    unlocks: Tree<u64, (Ino, Lock)>,
    /// The key of the oldest.
    first: u64,
}

impl Backlog {
    pub(super) fn is_empty(&self) -> bool {
        self.unlocks.count() == 0
    }

    fn push(&mut self, ino: Ino, lock: Lock) -> bool {
        let count = self.unlocks.count();
        count < MAX_BACKLOG && self.unlocks.insert(self.first + count as u64, (ino, lock)).is_ok()
    }

    fn pop(&mut self) {
        self.unlocks.remove(&self.first);
        self.first += 1;
    }
}

impl Meta {
    /// Has the unlocking `lock` sent as soon as there is a slot. It does not wait.
    pub(crate) fn unlock_later(&self, ino: Ino, lock: Lock) {
        let mut state = self.state.lock();
        if !self.endpoint.is_closed() && !state.backlog.push(ino, lock) {
            pr_err!("no room to queue an unlock: inode {} stays locked until unmounting\n", ino.0);
        }
        self.announce(&mut state);
    }

    /// Moves the backlog into the slots that are free.
    pub(super) fn clear_backlog(&self, state: &mut State) {
        while let Some(&(ino, lock)) = state.backlog.unlocks.get(&state.backlog.first) {
            let Some(id) = state.calls.vacancy() else { return };
            let request = Request::SetLock { ino, lock, wait: false };
            // Without memory it is tried again at the watchdog's next look.
            let Ok(frame) = memory::zeroed(frame_len(&request)) else { return };
            // It fails only if the frame is too small.
            let _ = self.fill_slot(state, id, (&request, None), (frame, Progress::Abandoned));
            state.backlog.pop();
        }
    }
}
