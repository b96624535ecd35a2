//! Inode numbers and bytes that a client gets ahead of need, so that what it defers cannot fail.
//!
//! Both are journalled, since a log may come again after a restart, and both end at the next
//! `Ready`. The bytes are set aside only while the connection lasts: a replay may overdraw the
//! space, by no more than its client had left.

use crate::engine::call::{require, Origin};
use crate::records::Numbers;
use crate::Engine;
use kinfs_proto::limits::MAX_INLINE;
use kinfs_proto::meta::Notice;
use kinfs_proto::{ClientId, Error, Ino};

/// Inode numbers in one range, at most.
const RANGE: usize = 4096;

impl Engine {
    /// Sends `Reserved` if the client is running low. Its reply must have no fact yet.
    pub(crate) fn top_up(&mut self, from: &Origin) {
        if from.credential.read_only {
            return;
        }
        let (log, first) = (self.log_of(from.client), self.superblock.next_ino);
        let wanted = log.fresh == Numbers::default() && self.may_defer(from);
        // Each number may become an inode and a name, which are held whether there is room or not.
        let room = self.config.max_holds.saturating_sub(self.holds.total()) / 4;
        let count = if wanted { room.min(RANGE) as u32 } else { 0 };
        let bytes = self.set_aside(log.bytes);
        if count > 0 {
            let end = Ino(first.0 + u64::from(count));
            self.superblock.next_ino = end;
            self.save_superblock();
            self.update_log(from.client, |log| log.fresh = Numbers { first, end });
        }
        if count > 0 || bytes > 0 {
            self.update_log(from.client, |log| log.bytes += u64::from(bytes));
            self.clients
                .entry(from.client)
                .and_modify(|client| client.promised += u64::from(bytes));
            self.tell(from.client, Notice::Reserved { first, count, bytes });
        }
    }

    /// Whether `client` has, or can be given, the bytes for a whole inline file.
    pub(crate) fn has_inline_room(&self, client: ClientId) -> bool {
        let left = self.log_of(client).bytes;
        self.config.inline_files && left + self.allowance(left) >= MAX_INLINE as u64
    }

    /// Uses up `ino`, and every number below it.
    pub(crate) fn take_number(&mut self, client: ClientId, ino: Ino) -> Result<(), Error> {
        let log = self.log_of(client);
        require(log.begun.contains(ino) || log.fresh.contains(ino), Error::Invalid)?;
        self.update_log(client, |log| {
            if log.fresh.contains(ino) {
                log.begun = std::mem::take(&mut log.fresh);
            }
            log.begun.first = Ino(ino.0 + 1);
        });
        Ok(())
    }

    pub(crate) fn take_bytes(&mut self, client: ClientId, bytes: u64) -> Result<(), Error> {
        let left = self.log_of(client).bytes.checked_sub(bytes).ok_or(Error::NoSpace)?;
        self.update_log(client, |log| log.bytes = left);
        self.release_reserved(client, bytes);
        Ok(())
    }

    /// Stops setting aside up to `bytes` for `client`.
    pub(crate) fn release_reserved(&mut self, client: ClientId, bytes: u64) {
        let Some(client) = self.clients.get_mut(&client) else { return };
        let bytes = bytes.min(client.promised);
        client.promised -= bytes;
        self.space.promised -= bytes;
    }
}
