//! The rig with a delegation for the root.

use crate::rig::*;
use kinfs_client::Deferral;
use kinfs_proto::limits::MAX_LOG_BATCH;
use kinfs_proto::meta::{
    Caller, Changes, Deferred, Fact, NewInode, Notice, Outcome, Request, Session,
};
use kinfs_proto::{Ino, Kind, List, PrincipalId, Time};

pub const CALLER: Caller = Caller { root: true, checked: None, now: Time { secs: 7, nanos: 0 } };
/// The first number that is reserved.
pub const NEW: Ino = Ino(100);

pub fn creation(name: &str, kind: Kind, write: bool) -> Request<'_> {
    let (uid, gid, xattrs) = (PrincipalId::ROOT, PrincipalId::ROOT, List::default());
    let inode = NewInode { kind, mode: 0o644, uid, gid, rdev: 0, target: b"", xattrs };
    Request::Create { caller: CALLER, place: place(name), inode, write }
}

pub fn chmod(ino: Ino, mode: u16) -> Request<'static> {
    Request::SetAttrs {
        caller: CALLER,
        ino,
        changes: Changes { mode: Some(mode), ..Changes::default() },
    }
}

impl Rig {
    /// A rig that has a delegation for the root, knows the root to be empty, and has ten numbers and two blocks reserved.
    pub fn delegated() -> Self {
        let mut rig = Self::new();
        rig.prefetch(&[], &[]);
        rig.notice(Notice::Reserved { first: NEW, count: 10, bytes: 1024 });
        rig.delegate(0, ROOT);
        rig
    }

    pub fn delegate(&mut self, term: u32, ino: Ino) {
        let inodes = [ino];
        let facts = [trusted(ino, 1), Fact::Delegated { term, inodes: List::new(&inodes) }];
        self.ask(chmod(ino, 0o644), Outcome::Inode { ino }, &facts).unwrap();
    }

    /// Whether the change is made here. What it makes stays pinned, and open.
    pub fn defers(&mut self, request: Request<'_>) -> bool {
        let Deferral::Done(made) = self.cache.defer(&request, self.now) else { return false };
        if let Some(made) = made {
            self.cache.inodes.pin(made.ino);
            self.cache.inodes.opened_for_writing(made.ino);
            self.cache.finished_with(made);
        }
        true
    }

    pub fn creates(&mut self, name: &str) -> bool {
        self.defers(creation(name, Kind::File, false))
    }

    /// Sends the next batch. Gives its first number, and the last inode that each change names.
    pub fn batch(&mut self) -> Option<(u64, Vec<Ino>)> {
        let last = |change: Deferred<'_>| change.inodes().last().unwrap();
        match self.cache.links[Rank::ROOT].log.batch(&mut vec![0; MAX_LOG_BATCH])? {
            Request::Batch { first, changes } => Some((first, changes.iter().map(last).collect())),
            other => panic!("{other:?}"),
        }
    }

    pub fn attach_again(&mut self, session: Session) {
        self.cache.disconnected(Rank::ROOT);
        let attach = Request::Attach { path: b"", root: Some(SESSION.anchor()) };
        self.ask(attach, Outcome::Attached { session }, &[]).unwrap();
    }
}
