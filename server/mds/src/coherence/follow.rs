//! Telling clients of changes to inodes that they have open, and have no right on.
//!
//! Linux answers a few calls on a descriptor from its copy of the inode, without asking the file
//! system. So a client asks to `Follow` such an inode, and is told once when the permissions or the
//! size have changed. Nobody waits for that notice.

use crate::engine::call::Origin;
use crate::records::Inode;
use crate::session::timers::Timer;
use crate::Engine;
use kinfs_proto::meta::{Notice, Rights};
use kinfs_proto::{AccessDigest, Ino, Instant, Kind};
use std::collections::VecDeque;
use std::time::Duration;

/// The pause that each notice adds before the next ones, so that a busy file which many hosts have
/// open cannot keep the server busy.
const PAUSE: Duration = Duration::from_micros(200);

/// The inodes whose followers have yet to be told of a change.
#[derive(Default)]
pub struct Followed {
    /// In order of change. The set has the same inodes.
    queue: VecDeque<Ino>,
    queued: rustc_hash::FxHashSet<Ino>,
    not_before: Instant,
}

impl Followed {
    fn add(&mut self, ino: Ino) {
        if self.queued.insert(ino) {
            self.queue.push_back(ino);
        }
    }
}

impl Engine {
    pub(crate) fn follow(
        &mut self,
        from: &Origin,
        ino: Ino,
        access: AccessDigest,
        size: Option<u64>,
    ) {
        let Some(attrs) = self.holds.held(from.client, ino).map(|inode| inode.attrs) else {
            return;
        };
        if let Some(hold) = self.holds.get_mut(from.client, ino) {
            hold.follows = Rights::ACCESS | size.map_or(Rights::NONE, |_| Rights::STATUS);
        }
        if access != attrs.access_digest() || size.is_some_and(|size| size != attrs.size) {
            self.followed.add(ino);
        }
    }

    /// `new` is about to take the place of the inode that clients hold.
    pub(crate) fn note_for_followers(&mut self, new: &Inode) {
        let ino = new.ino();
        if self.holds.on(ino).iter().all(|hold| hold.follows == Rights::NONE) {
            return;
        }
        let differs = |old: &Inode| {
            (new.attrs.kind == Kind::File && old.attrs.size != new.attrs.size)
                || old.attrs.access_digest() != new.attrs.access_digest()
        };
        if self.holds.inode(ino).is_some_and(differs) {
            self.followed.add(ino);
        }
    }

    /// Only between requests, since a notice must not come between a reply's facts and the reply.
    pub(crate) fn tell_followers(&mut self) {
        let mut told = 0;
        while self.followed.not_before <= self.now {
            let Some(ino) = self.followed.queue.pop_front() else { break };
            self.followed.queued.remove(&ino);
            told += self.tell_followers_of(ino);
        }
        if told > 0 {
            self.followed.not_before = self.now + PAUSE * told;
        }
        if !self.followed.queue.is_empty() {
            self.timers.arm(Timer::Followers, self.followed.not_before);
        }
    }

    /// Returns how many it has told. One that has the rights by now knows of the change.
    fn tell_followers_of(&mut self, ino: Ino) -> u32 {
        let Some(attrs) = self.holds.inode(ino).map(|inode| inode.attrs) else { return 0 };
        let behind = self.holds.on(ino).iter().filter(|hold| !hold.rights.contains(hold.follows));
        let mut told = 0;
        for client in Vec::from_iter(behind.map(|hold| hold.client)) {
            if let Some(hold) = self.holds.get_mut(client, ino) {
                hold.follows = Rights::NONE;
            }
            let conn = self.clients.get(&client).and_then(|client| client.conn);
            if let Some(conn) = conn.filter(|_| self.is_ready(client)) {
                self.tell(client, Notice::Changed { attrs, read: self.read_ticket(conn, &attrs) });
                told += 1;
            }
        }
        told
    }
}
