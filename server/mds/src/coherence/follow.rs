//! Telling clients of changes to inodes that they have open, and have no right on.
//!
//! Linux answers a few calls on a descriptor from its copy of the inode, without asking the file
//! system. So a client asks to `Follow` such an inode, and is told once when the permissions or the
//! size have changed. Nobody waits for that notice.

use super::holds::Holds;
use crate::context::Context;
use crate::schedule::Timer;
use kinfs_proto::meta::{Notice, Rights};
use kinfs_proto::{AccessDigest, Attrs, ClientId, Ino, Instant, Kind};
use std::collections::VecDeque;
use std::time::Duration;

/// The pause that each notice adds before the next ones, so that a busy file which many hosts have
/// open cannot keep the server busy.
const PAUSE: Duration = Duration::from_micros(200);

/// The inodes whose followers have yet to be told of a change.
#[derive(Default)]
pub struct Followers {
    /// The inodes in order of change. The set has the same ones.
    queue: VecDeque<Ino>,
    queued: rustc_hash::FxHashSet<Ino>,
    not_before: Instant,
}

impl Followers {
    fn add(&mut self, ino: Ino) {
        if self.queued.insert(ino) {
            self.queue.push_back(ino);
        }
    }

    /// Has `client` told when `attrs` no longer have this `access`, or this `size`.
    pub fn follow(
        &mut self,
        holds: &mut Holds,
        client: ClientId,
        attrs: &Attrs,
        access: AccessDigest,
        size: Option<u64>,
    ) {
        let Some(hold) = holds.get_mut(client, attrs.ino) else { return };
        hold.follows = Rights::ACCESS | size.map_or(Rights::NONE, |_| Rights::STATUS);
        if access != attrs.access_digest() || size.is_some_and(|size| size != attrs.size) {
            self.add(attrs.ino);
        }
    }

    pub fn note_change(&mut self, holds: &Holds, old: &Attrs, new: &Attrs) {
        let followed = holds.on(new.ino).iter().any(|hold| hold.follows != Rights::NONE);
        let resized = new.kind == Kind::File && old.size != new.size;
        if followed && (resized || old.access_digest() != new.access_digest()) {
            self.add(new.ino);
        }
    }

    /// Sends the notices that are due. It runs only between requests, since a notice must not come
    /// between a reply's facts and the reply.
    pub fn tell(&mut self, cx: &mut Context, holds: &mut Holds) {
        let mut told = 0;
        while self.not_before <= cx.now {
            let Some(ino) = self.queue.pop_front() else { break };
            self.queued.remove(&ino);
            told += tell_followers_of(cx, holds, ino);
        }
        if told > 0 {
            self.not_before = cx.now + PAUSE * told;
        }
        if !self.queue.is_empty() {
            cx.timers.arm(Timer::Upkeep, self.not_before);
        }
    }
}

/// Returns how many clients it has told. One that has the rights by now knows of the change.
fn tell_followers_of(cx: &mut Context, holds: &mut Holds, ino: Ino) -> u32 {
    let Some(attrs) = cx.store.inode(ino).map(|inode| inode.attrs) else { return 0 };
    let behind = holds.on(ino).iter().filter(|hold| !hold.rights.contains(hold.follows));
    let mut told = 0;
    for client in Vec::from_iter(behind.map(|hold| hold.client)) {
        if let Some(hold) = holds.get_mut(client, ino) {
            hold.follows = Rights::NONE;
        }
        if let Some(conn) = cx.sessions.conn_of(client).filter(|_| cx.sessions.is_ready(client)) {
            cx.tell(client, Notice::Changed { attrs, read: cx.read_ticket(conn, &attrs) });
            told += 1;
        }
    }
    told
}
