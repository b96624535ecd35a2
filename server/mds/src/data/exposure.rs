//! Write tickets that squashed hosts have kept.
//!
//! A ticket outlives its grant, since a fence costs the I/O server a flush. That gives a host
//! nothing that it could not ask for again, until the file's mode or owner shuts it out. Then the
//! file is fenced, as soon as it has no writer.

use crate::records::{Cut, Inode, View};
use crate::session::access::Credential;
use crate::Engine;
use kinfs_proto::{limits::MAX_FILE_SIZE, Error, Generation};

impl Engine {
    /// The writer of `inode`, which the caller saves, is getting a ticket unless the file is inline.
    pub(crate) fn note_ticket(&self, inode: &mut Inode) {
        let writer = || self.clients.get(&inode.writer?);
        let squashed = !inode.attrs.inline && writer().is_some_and(|writer| writer.view.squashed);
        inode.exposed |= squashed;
    }

    /// Saves `inode`, of which nobody has the status, with a fence pending if it needs one.
    pub(crate) fn save_and_fence(&mut self, inode: &mut Inode) -> Result<(), Error> {
        let squashed = Credential::new(View { squashed: true, ..View::WHOLE }, false);
        if !inode.exposed || inode.writer.is_some() || squashed.may_rewrite(&inode.attrs).is_ok() {
            self.save(inode);
            return Ok(());
        }
        inode.exposed = false;
        let fence = Generation(inode.attrs.generation.0 + 1);
        self.cut(inode, Cut { size: MAX_FILE_SIZE, fence })
    }
}
