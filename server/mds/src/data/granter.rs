//! Giving, recalling and revoking grants.
//!
//! A recall is waited for as long as the holder keeps its lease, since it may have much to write
//! back. After that the grant is revoked, and a holder that only renews is evicted. A writer that
//! has not noticed may still be sending writes, so nobody goes on until the I/O server has fenced
//! it off and dropped what lies beyond the size that it last published. The writer of an inline
//! file has no ticket, and needs no fence.

use super::grants::{set_writer, Grants};
use super::jobs::Jobs;
use crate::coherence::{Change, Cleared, Coherence};
use crate::context::Context;
use crate::records::{Cut, Inode};
use crate::schedule::{Task, Timer};
use crate::session::{Origin, Wait};
use crate::touch::Touch;
use kinfs_proto::meta::{Grant, Notice, Rights};
use kinfs_proto::{ClientId, Ino};

/// The grants on a file that stand in a request's way. The file's jobs are waited for as well.
#[derive(Clone, Copy)]
pub struct Recall {
    pub ino: Ino,
    /// Whether the read grants must end, besides the write grant.
    pub readers: bool,
    /// Whether the request wants the contents, and not only the status.
    pub for_contents: bool,
}

/// A grant that is about to be given.
pub struct NewGrant {
    inode: Inode,
    /// A write grant makes the file's status untrue.
    touch: Option<Touch>,
}

impl NewGrant {
    pub fn new(inode: Inode, grant: Grant) -> Self {
        Self { inode, touch: (grant == Grant::Write).then(|| Touch::status(inode.ino())) }
    }
}

impl Change for NewGrant {
    fn touches(&self) -> &[Touch] {
        self.touch.as_slice()
    }
}

/// The grants, with the parts that their beginning and end have an effect on.
pub struct Granter<'a> {
    pub cx: &'a mut Context,
    pub coherence: &'a mut Coherence,
    pub grants: &'a mut Grants,
    pub jobs: &'a mut Jobs,
}

impl Granter<'_> {
    /// Gives a grant with the reply to `from`, and returns the file as it then is.
    pub fn give(&mut self, from: &Origin, new: Cleared<NewGrant>) -> Inode {
        let NewGrant { mut inode, touch } = new.into_change();
        if touch.is_none() {
            let given = self.cx.sessions.next_position(from.conn);
            self.grants.add_reader(from.client, inode.ino(), given);
            return inode;
        }
        inode.raise_generation();
        // A write keeps the later change time, and one from a wrong clock would stay.
        if inode.attrs.ctime.is_far_ahead_of(self.cx.time_of_day) {
            inode.attrs.ctime = self.cx.time_of_day;
        }
        set_writer(&mut inode, from);
        self.grants.add_writer(&mut self.cx.store, &inode);
        self.cx.store.save(&inode);
        inode
    }

    /// Ends the grant of a client that has asked for that. `inode` has what the client has
    /// published. If that was the write grant, it returns the file as it then is.
    pub fn release(
        &mut self,
        client: ClientId,
        mut inode: Inode,
        writing: bool,
        logged: bool,
    ) -> Option<Inode> {
        let ino = inode.ino();
        let contents_wanted = self.grants.are_contents_wanted(ino);
        let wrote = self.grants.end(self.cx, client, ino).is_some();
        if wrote {
            inode.writer = None;
            // A writer that could not store all has logged bytes that no size covers.
            if !logged && u64::from(inode.inline_len) > inode.attrs.size {
                let cut = Cut { size: inode.attrs.size, fence: inode.attrs.generation };
                self.jobs.cut(self.cx, &mut inode, cut);
            } else if !self.jobs.fence_if_needed(self.cx, &mut inode) {
                self.cx.store.save(&inode);
            }
        }
        let sharing = &mut self.coherence.modes.sharing;
        if !writing {
            sharing.closed(ino, client);
        } else if wrote {
            sharing.wrote(ino, client, contents_wanted, self.cx.now);
        }
        // The client has given this right up by asking. Left in the table, it would cost each next
        // writer of a shared file a round trip.
        if !logged {
            self.coherence.holds.take_rights(client, Touch::status(ino));
        }
        wrote.then_some(inode)
    }

    /// Recalls grants for a request of `client`, and returns whether nothing is in its way. If
    /// something is, `wait` has the request woken when that may have changed.
    pub fn recall(&mut self, client: ClientId, recall: Recall, wait: &mut Wait) -> bool {
        let Recall { ino, readers, for_contents } = recall;
        wait.file = Some(ino);
        let idle = !self.is_busy(ino);
        if let Some(writer) = self.writer(ino).filter(|&writer| writer != client) {
            self.grants.file(ino).contents_wanted |= for_contents;
            self.recall_from(writer, ino);
            // Revoking the grant on an inline file may leave no job whose end would wake the
            // request.
            wait.over = !self.is_busy(ino);
        }
        (!readers || self.recall_readers(ino)) && idle
    }

    /// Recalls every grant on `ino`, and returns whether the file has no grant and no job.
    pub fn recall_all(&mut self, ino: Ino) -> bool {
        if let Some(writer) = self.writer(ino) {
            self.recall_from(writer, ino);
        }
        self.recall_readers(ino) && !self.is_busy(ino)
    }

    pub fn writer(&self, ino: Ino) -> Option<ClientId> {
        self.cx.store.inode(ino)?.writer
    }

    fn is_busy(&self, ino: Ino) -> bool {
        self.cx.store.inode(ino).is_some_and(|inode| inode.writer.is_some() || inode.has_job())
    }

    /// Returns whether no reader is left.
    fn recall_readers(&mut self, ino: Ino) -> bool {
        for reader in Vec::from_iter(self.grants.readers(ino)) {
            self.recall_from(reader, ino);
        }
        self.grants.readers(ino).next().is_none()
    }

    fn recall_from(&mut self, holder: ClientId, ino: Ino) {
        let Some(lease_end) = self.cx.lease_end(holder) else { return self.revoke(holder, ino) };
        self.cx.timers.arm(Timer::Recall(ino), lease_end);
        let file = self.grants.file(ino);
        let contention = self.cx.contend(holder, file.contention.get(&holder).copied());
        file.contention.insert(holder, contention);
        if self.cx.sessions.is_ready(holder) && file.recalled.insert(holder) {
            self.cx.counters.recalls += 1;
            self.cx.tell(holder, Notice::Recall { ino });
        }
    }

    /// Takes a grant away.
    pub fn revoke(&mut self, holder: ClientId, ino: Ino) {
        self.cx.counters.revocations += 1;
        self.cx.tell(holder, Notice::Revoked { ino });
        let Some(mut inode) = self.grants.end(self.cx, holder, ino) else { return };
        if self.coherence.holds.has_rights(holder, ino, Rights::STATUS) {
            self.coherence.withdraw(self.cx, holder, Touch::status(ino));
        }
        self.coherence.modes.sharing.closed(ino, holder);
        inode.raise_generation();
        inode.exposed = false;
        let cut = Cut { size: inode.attrs.size, fence: inode.attrs.generation };
        self.jobs.cut(self.cx, &mut inode, cut);
    }

    /// Ends a grant under which nothing was written.
    pub fn drop_unused(&mut self, client: ClientId, ino: Ino) {
        if let Some(mut inode) = self.grants.end(self.cx, client, ino) {
            if !self.jobs.fence_if_needed(self.cx, &mut inode) {
                self.cx.store.save(&inode);
            }
        }
        if self.cx.store.inode(ino).is_none() {
            self.cx.tasks.add(Task::Purge(ino));
        }
    }

    /// Ends a grant that its holder is not going to release.
    pub fn abandon(&mut self, client: ClientId, ino: Ino) {
        match self.grants.read_grant(client, ino) {
            Some(_) => self.drop_unused(client, ino),
            None => self.revoke(client, ino),
        }
    }
}
