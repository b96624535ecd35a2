//! What the holder of a grant reports. Nobody else has the status of a file that has a writer, so
//! none of this invalidates anything, or waits for any client.

use crate::engine::call::{require, Call, Step};
use crate::records::{Cut, Inode};
use crate::Engine;
use kinfs_proto::limits::MAX_FILE_SIZE;
use kinfs_proto::meta::{Rights, Written};
use kinfs_proto::{Error, Flags, Generation, Ino};

impl Engine {
    /// The file, with what its writer has made of it.
    fn as_written(&self, call: &Call<'_>, ino: Ino, written: Written) -> Result<Inode, Error> {
        let inode = self.holds.held(call.from.client, ino).copied();
        let inode = inode.filter(|inode| inode.writer == Some(call.from.client));
        let mut inode = inode.ok_or(Error::Revoked)?;
        require(written.size <= MAX_FILE_SIZE, Error::FileTooBig)?;
        inode.attrs.publish(written);
        Ok(inode)
    }

    pub(crate) fn publish(&mut self, call: &Call<'_>, ino: Ino, written: Written) -> Step {
        let inode = self.as_written(call, ino, written)?;
        self.save(&inode);
        Ok(())
    }

    pub(crate) fn truncate(&mut self, call: &Call<'_>, ino: Ino, written: Written) -> Step {
        let mut inode = self.as_written(call, ino, written)?;
        require(inode.attrs.flags == Flags::NONE, Error::NotPermitted)?;
        inode.attrs.size = written.size;
        Ok(self.cut(&mut inode, Cut { size: written.size, fence: Generation(0) })?)
    }

    pub(crate) fn release(
        &mut self,
        call: &Call<'_>,
        ino: Ino,
        written: Option<Written>,
        writing: bool,
    ) -> Step {
        let client = call.from.client;
        let mut inode = match written {
            Some(written) => self.as_written(call, ino, written)?,
            None => self.held(call, ino)?,
        };
        let (wrote, contended) = (inode.writer == Some(client), self.is_contended(ino));
        self.end_grant(client, &mut inode);
        if wrote {
            // A writer that could not store all has logged bytes that no size covers.
            let size = inode.attrs.size;
            if !call.logged && u64::from(inode.inline_len) > size {
                self.cut_inline(&mut inode, size)?;
            }
            self.save_and_fence(&mut inode)?;
            self.enter_holder(client, &inode, None);
        }
        if !writing {
            self.sharing.closed(ino, client);
        } else if wrote {
            self.sharing.wrote(ino, client, contended, self.now);
        }
        // It has given this up by asking. Left in the table, it would cost each next writer of a
        // shared file a round trip.
        if let Some(hold) = self.holds.get_mut(client, ino).filter(|_| !call.logged) {
            hold.rights = hold.rights.without(Rights::STATUS);
        }
        Ok(())
    }
}
