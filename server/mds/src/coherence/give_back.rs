//! How holds end, and how their table is kept within bounds.

use crate::engine::call::Origin;
use crate::Engine;
use kinfs_proto::meta::{Accessed, HeldName, Notice};
use kinfs_proto::{ClientId, Error, Ino, List, Position};
use std::time::Duration;

/// The time between two rounds of `Trim`, unless the table goes on growing.
const TRIM_INTERVAL: Duration = Duration::from_secs(1);

impl Engine {
    pub(crate) fn note_access(&mut self, from: &Origin, accessed: Accessed) {
        let Some(&(mut inode)) = self.holds.held(from.client, accessed.ino) else { return };
        let newer = inode.attrs.version == accessed.version && inode.attrs.atime != accessed.atime;
        if newer && !from.credential.read_only && from.credential.may_read(&inode.attrs).is_ok() {
            inode.attrs.atime = accessed.atime;
            self.save(&inode);
        }
    }

    pub(crate) fn give_back(
        &mut self,
        client: ClientId,
        seen: Position,
        inodes: List<'_, Ino>,
        names: List<'_, HeldName>,
    ) -> Result<(), Error> {
        for name in names.iter() {
            self.holds.take_name(client, (name.dir, name.hash), seen);
        }
        for ino in inodes.iter() {
            let Some(hold) = self.holds.get_mut(client, ino) else { continue };
            let ended = hold.given <= seen;
            // What it has seen it has dropped, even if a later message has given it the inode again.
            let read_grant = self.read_grant(client, ino).is_some_and(|given| given <= seen);
            if read_grant || (ended && self.has_grant(client, ino)) {
                self.abandon_grant(client, ino)?;
            }
            self.locks.cancel_waits_seen(ino, client, seen);
            self.holds.take_names(client, ino, seen);
            if ended {
                self.orphans.confirm(client, ino);
                self.end_hold(client, ino);
            }
        }
        Ok(())
    }

    /// Ends a grant that its holder is not going to release.
    pub(crate) fn abandon_grant(&mut self, client: ClientId, ino: Ino) -> Result<(), Error> {
        match self.read_grant(client, ino) {
            Some(_) => self.drop_grant(client, ino),
            None => self.revoke(client, ino),
        }
    }

    pub(crate) fn end_hold(&mut self, client: ClientId, ino: Ino) {
        self.sharing.closed(ino, client);
        self.holders.leave(ino, client);
        if let Some(inode) = self.holds.take(client, ino) {
            self.sharing.forget(ino);
            self.runs.forget(ino);
            self.orphans.review(&inode);
        }
    }

    /// Asks the largest holders to come down to one level, at which a tenth of the table is free.
    pub(crate) fn trim(&mut self) {
        let max = self.config.max_holds;
        let (total, (due, high_water)) = (self.holds.total(), &mut self.next_trim);
        *high_water = (*high_water).min(total + max / 10);
        if total <= max || (self.now < *due && total <= *high_water) {
            return;
        }
        self.next_trim = (self.now + TRIM_INTERVAL, total + max / 10);
        let mut sizes = self.holds.largest();
        sizes.retain(|&(_, client)| self.is_ready(client));
        let excess = total - (max - max / 10);
        let (mut sum, mut level) = (0, 0);
        for (index, &(size, _)) in sizes.iter().enumerate() {
            if index > 0 && size <= level {
                break;
            }
            sum += size;
            level = sum.saturating_sub(excess) / (index + 1);
        }
        for (size, client) in sizes.into_iter().filter(|&(size, _)| size > level) {
            let count = u32::try_from(size - level).unwrap_or(u32::MAX);
            self.tell(client, Notice::Trim { count });
        }
    }
}
