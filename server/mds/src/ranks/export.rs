//! Getting a subtree ready to leave.
//!
//! What only this server's memory knows cannot go along. So every delegation is recalled, as is
//! every grant in the subtree, and its jobs end. Meanwhile nobody gets more of those there. Then
//! the engine closes its connections, and takes no more. The `Pin` comes again after the transfer,
//! as every other unanswered request does, and then finds that there is nothing left to do.

use crate::context::Context;
use crate::data::Granter;
use crate::namespace::Tree;
use crate::records::{Inode, Scope};
use crate::session::Seq;
use kinfs_proto::{Error, Ino, Rank, Ranks};

/// A subtree that is to move.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Export {
    /// The directory at the top of the subtree.
    pub top: Ino,
    /// The rank that the subtree goes to.
    pub to: Rank,
}

/// The ending of a subtree's grants and jobs.
struct Drain {
    /// The `Pin`, which is parked.
    seq: Seq,
    top: Ino,
    /// The files that had a grant or a job when we last looked.
    busy: Vec<Ino>,
}

#[derive(Default)]
pub struct Exporter {
    /// The ranks that have a server.
    served: Ranks,
    drain: Option<Drain>,
    ready: Option<Export>,
    /// The subtree whose transfer before this start has not taken place, and why.
    failed: Option<(Ino, Error)>,
}

impl Exporter {
    pub fn set_served(&mut self, ranks: Ranks) {
        self.served = ranks;
    }

    pub fn is_served(&self, rank: Rank) -> bool {
        self.served.contains(rank)
    }

    pub fn set_failure(&mut self, top: Ino, error: Error) {
        self.failed = Some((top, error));
    }

    /// Why the last transfer has failed, if that was of the subtree at `top`.
    pub fn failure(&self, top: Ino) -> Option<Error> {
        self.failed.filter(|&(failed, _)| failed == top).map(|(_, error)| error)
    }

    pub fn clear_failure(&mut self) {
        self.failed = None;
    }

    pub fn ready(&self) -> Option<Export> {
        self.ready
    }

    pub fn set_ready(&mut self, export: Export) {
        self.ready = Some(export);
    }

    pub fn is_draining(&self) -> bool {
        self.drain.is_some()
    }

    /// Whether `inode` is in the subtree that is being drained. An inode with no name stays behind.
    pub fn is_leaving(&self, tree: Tree<'_>, inode: &Inode) -> Result<bool, Error> {
        let drain = self.drain.as_ref().filter(|_| !inode.is_removed());
        drain.map_or(Ok(false), |it| tree.reaches(Scope { top: it.top, squashed: false }, inode))
    }

    /// Starts a drain for the request `seq`. Returns false if another request has one.
    pub fn start_drain(&mut self, seq: Seq, top: Ino) -> bool {
        self.drain.get_or_insert(Drain { seq, top, busy: Vec::new() }).seq == seq
    }

    /// Whether the drain of `seq` has to look for busy files, for it has none left to wait for.
    pub fn needs_look(&self, seq: Seq) -> bool {
        self.drain.as_ref().is_some_and(|drain| drain.seq == seq && drain.busy.is_empty())
    }

    /// Recalls the grants on the files that have been `found` busy, and returns one to wait for.
    pub fn recall(&mut self, granter: &mut Granter<'_>, found: Vec<Ino>) -> Option<Ino> {
        let busy = &mut self.drain.as_mut()?.busy;
        busy.extend(found.into_iter().filter(|&ino| !granter.recall_all(ino)));
        while busy.pop_if(|&mut ino| granter.recall_all(ino)).is_some() {}
        busy.last().copied()
    }

    /// Acts on the end of a drain, be it complete, refused or abandoned.
    pub fn review(&mut self, cx: &mut Context) {
        if self.ready.is_some() {
            for conn in cx.sessions.conns() {
                cx.close(conn, "a subtree is moving");
            }
        } else if self.drain.take_if(|drain| !cx.parking.has(drain.seq)).is_some() {
            cx.parking.wake_all();
        }
    }
}
