// SPDX-License-Identifier: GPL-2.0

//! Unlocks that have no slot yet, from tasks that could not wait for one.

use super::meta::{Meta, State};
use super::meta_call::Progress;
use crate::heap::Tree;
use kinfs_client::Map;
use kinfs_proto::limits::{BLOCKING_SLOTS, MAX_BACKLOG};
use kinfs_proto::meta::{Lock, Request};
use kinfs_proto::{frame_len, Ino, Rank};
use sys::memory;
use sys::prelude::*;

/// The rank that had the inode, the inode, and a serial number.
type Key = (Rank, Ino, u64);

/// Each unlock pins its inode in the cache.
#[derive(Default)]
pub(super) struct Backlog {
    unlocks: Tree<Key, Lock>,
    serial: u64,
}

impl Backlog {
    fn push(&mut self, rank: Rank, ino: Ino, lock: Lock) -> bool {
        self.serial += 1;
        self.unlocks.count() < MAX_BACKLOG
            && self.unlocks.insert((rank, ino, self.serial), lock).is_ok()
    }

    /// The first at `rank`, from `ino` on.
    fn first(&mut self, rank: Rank, ino: Ino) -> Option<(Key, Lock)> {
        let key = self.unlocks.first_from(&(rank, ino, 0)).filter(|key| key.0 == rank)?;
        Some((key, *self.unlocks.get(&key)?))
    }
}

impl State {
    /// Whether `request` would overtake an unlock. It must not: a new process may have the same
    /// owner as a dead one.
    pub(super) fn is_behind_backlog(&mut self, request: &Request<'_>) -> bool {
        let (Request::SetLock { ino, .. } | Request::TestLock { ino, .. }) = *request else {
            return false;
        };
        let owed = |rank| self.backlog.first(rank, ino).is_some_and(|(key, _)| key.1 == ino);
        self.cache.links.ranks().iter().any(owed)
    }
}

impl Meta {
    /// Has the unlocking `lock` sent as soon as that can be done. It does not wait.
    pub(crate) fn unlock_later(&self, ino: Ino, lock: Lock) {
        if self.endpoint.is_closed() {
            return;
        }
        let mut state = self.state.lock();
        let rank = state.cache.inodes.rank_of(ino);
        if state.backlog.push(rank, ino, lock) {
            state.cache.inodes.pin(ino);
        } else {
            pr_err!("no room to queue an unlock: inode {} stays locked until unmounting\n", ino.0);
        }
        self.announce(&mut state);
    }

    /// Moves some of the backlog into slots. It leaves most of those to others, and takes none for a
    /// rank that is out.
    pub(super) fn clear_backlog(&self, state: &mut State) {
        if state.backlog.unlocks.count() == 0 {
            return;
        }
        let outages = &self.endpoint.client.outages;
        for rank in state.cache.links.ranks().iter().filter(|&rank| !outages.is_out(rank)) {
            while self.send_owed(state, rank).is_some() {}
        }
    }

    fn send_owed(&self, state: &mut State, rank: Rank) -> Option<()> {
        let id = state.calls.vacancy().filter(|_| state.calls.used() < BLOCKING_SLOTS / 2)?;
        let (key @ (_, ino, _), lock) = state.backlog.first(rank, Ino(0))?;
        let request = Request::SetLock { ino, lock, wait: false };
        // Without memory it is tried again at the watchdog's next look.
        let frame = memory::zeroed(frame_len(&request)).ok()?;
        self.fill_slot(state, id, (&request, None), (frame, Progress::Abandoned)).ok()?;
        state.backlog.unlocks.remove(&key);
        state.cache.unpin(ino);
        Some(())
    }
}
