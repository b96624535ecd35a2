//! What tests of deferred changes and inline files share.

use crate::{requests::*, world::*};
use kinfs_proto::meta::{Deferred, Fact, Notice, Outcome, Reply, Request, Session};
use kinfs_proto::{data, Error, Ino, Kind, List};
use std::collections::VecDeque;

pub const MIB: u64 = 1 << 20;

/// The I/O server's count of space.
pub struct Disk {
    /// The space that other files leave.
    pub room: u64,
    pub reserved: u64,
    pub promised: u64,
    /// Bytes that are added to the reported free space, as if they had just been taken.
    pub boast: u64,
    pub jobs: usize,
}

impl Disk {
    pub fn new(room: u64) -> Self {
        Self { room, reserved: 0, promised: 0, boast: 0, jobs: 0 }
    }

    pub fn answer(&mut self, request: data::Request) -> Option<data::Reply> {
        let reply = match request {
            data::Request::Promise { held, needed, wanted, .. } => {
                let spare = self.room.saturating_sub(self.reserved + held);
                let bytes = if needed > spare { 0 } else { wanted.min(spare) };
                self.promised = held + bytes;
                return Some(data::Reply::Promised { bytes });
            }
            data::Request::Space => {
                let free = self.room.saturating_sub(self.reserved) + self.boast;
                data::Reply::Space { total: self.room, free }
            }
            data::Request::Reserve { bytes } if bytes > self.room.max(self.reserved) => {
                data::Reply::Failed { error: Error::NoSpace }
            }
            data::Request::Reserve { bytes } => {
                self.reserved = bytes;
                data::Reply::Done
            }
            _ => return None,
        };
        self.jobs += 1;
        Some(reply)
    }
}

#[derive(Default)]
pub struct Reserved {
    pub numbers: VecDeque<Ino>,
    pub bytes: u64,
    pub notices: usize,
}

impl Reserved {
    pub fn add(&mut self, first: Ino, count: u32, bytes: u32) {
        self.numbers.extend((0..count).map(|index| Ino(first.0 + u64::from(index))));
        self.bytes += u64::from(bytes);
        self.notices += 1;
    }
}

/// The inodes that a reply delegates.
pub fn delegated(reply: Reply<'_>) -> Vec<Ino> {
    let lists = reply.facts.iter().filter_map(|fact| match fact {
        Fact::Delegated { inodes, .. } => Some(inodes),
        _ => None,
    });
    lists.flat_map(|inodes| inodes.iter()).collect()
}

pub fn logged(request: Request<'_>) -> Deferred<'_> {
    Deferred::of(&request, None).unwrap()
}

pub fn logged_create(request: Request<'_>, ino: Ino) -> Deferred<'_> {
    Deferred::of(&request, Some(ino)).unwrap()
}

pub fn fill(ino: Ino, offset: u32, bytes: &[u8]) -> Deferred<'_> {
    Deferred::Fill { ino, offset, bytes }
}

impl World {
    /// A world in which the root and the file `first` are delegated to A, which has inode numbers.
    pub fn delegated() -> (Self, Ino) {
        let mut w = Self::new();
        let [root, first] = delegated(w.ok(A, create(ROOT, "first", Kind::File)))[..] else {
            panic!()
        };
        assert_eq!(root, ROOT);
        (w, first)
    }

    pub fn number(&mut self, peer: usize) -> Ino {
        self.peers[peer].reserved.numbers.pop_front().unwrap()
    }

    pub fn batch(&mut self, peer: usize, first: u64, changes: &[Deferred<'_>]) {
        self.send_one_way(peer, Request::Batch { first, changes: List::new(changes) });
    }

    /// Sends a batch that must be applied, with nothing else to tell.
    #[track_caller]
    pub fn apply(&mut self, peer: usize, first: u64, changes: &[Deferred<'_>]) {
        self.batch(peer, first, changes);
        assert_eq!(
            self.notices(peer),
            [Notice::Applied { upto: first + changes.len() as u64 - 1 }]
        );
    }

    /// Connects again, and stops where the log is to be sent.
    pub fn attach(&mut self, peer: usize) -> Session {
        self.connect(peer, peer);
        let reply = self.ok(peer, Request::Attach { path: b"", root: Some(AT_ROOT) });
        let Outcome::Attached { session } = reply.outcome else { panic!("{reply:?}") };
        session
    }

    /// The bytes of a file, if it is inline.
    #[track_caller]
    pub fn read(&mut self, peer: usize, ino: Ino) -> Option<&'static [u8]> {
        match self.ok(peer, Request::ReadInline { ino, ahead: List::default() }).outcome {
            Outcome::Bytes { bytes } => Some(bytes),
            Outcome::Absent => None,
            outcome => panic!("{outcome:?}"),
        }
    }
}
