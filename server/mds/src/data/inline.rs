//! Small files, whose bytes are stored with their metadata until their writer spills them.
//!
//! A file stays inline, and is read and cut here, until the I/O server has its latest bytes. No
//! write ticket exists before that, so nothing can race with the `Put`.

use crate::engine::call::{park_unless, require, Answer, Call};
use crate::records::{Inode, Table};
use crate::Engine;
use kinfs_proto::limits::{MAX_AHEAD_BYTES, MAX_AHEAD_FILES, MAX_INLINE};
use kinfs_proto::meta::{inline_cost, Fact, Notice, Outcome};
use kinfs_proto::{ClientId, Error, Ino, Kind, List};

impl Engine {
    pub(crate) fn inline_bytes(&self, inode: &Inode) -> Result<Vec<u8>, Error> {
        self.db.observe(inode.ino());
        if inode.inline_len == 0 {
            return Ok(Vec::new());
        }
        let bytes = self.db.bytes(&Table::Contents.key([inode.ino().0]))?;
        bytes.map(|bytes| bytes.to_vec()).ok_or_else(|| self.db.lacks(inode.ino(), "its contents"))
    }

    /// None if they are damaged. They then stay so, until all of them are replaced.
    pub(crate) fn intact_bytes(&self, inode: &Inode) -> Option<Vec<u8>> {
        self.db.tolerating(|| self.inline_bytes(inode)).ok()
    }

    /// Replaces the bytes of `inode`, which the caller saves.
    pub(crate) fn store_inline(&mut self, inode: &mut Inode, bytes: Vec<u8>) {
        let (before, after) = (u64::from(inode.inline_len), bytes.len() as u64);
        if before == 0 && after == 0 {
            return;
        }
        self.superblock.inline_bytes += inline_cost(after);
        self.superblock.inline_bytes -= inline_cost(before);
        self.save_superblock();
        self.jobs.outdate(inode.ino());
        inode.inline_len = bytes.len() as u32;
        match (Table::Contents.key([inode.ino().0]), after) {
            (key, 0) => self.db.remove(key),
            (key, _) => self.db.put_bytes(key, bytes),
        }
    }

    pub(crate) fn fill(
        &mut self,
        client: ClientId,
        ino: Ino,
        offset: u32,
        new: &[u8],
    ) -> Result<(), Error> {
        let range = offset as usize..(offset as usize).saturating_add(new.len());
        require(range.end <= MAX_INLINE, Error::FileTooBig)?;
        // Even if it is ignored, for the client has counted it.
        self.take_bytes(client, inline_cost(new.len() as u64))?;
        let inode = self.find(ino)?.filter(|inode| inode.writer == Some(client));
        let Some(mut inode) = inode else {
            // Ahead of `Applied`, so that the client keeps the bytes.
            self.tell(client, Notice::Revoked { ino });
            return Ok(());
        };
        if new.is_empty() {
            return Ok(());
        }
        require(inode.attrs.inline, Error::Invalid)?;
        let replaces_all = range.start == 0 && range.end >= inode.inline_len as usize;
        let bytes = if replaces_all { Some(Vec::new()) } else { self.intact_bytes(&inode) };
        let Some(mut bytes) = bytes else { return Ok(()) };
        bytes.resize(bytes.len().max(range.end), 0);
        bytes[range].copy_from_slice(new);
        self.store_inline(&mut inode, bytes);
        self.save(&inode);
        Ok(())
    }

    /// Saves `inode` without its bytes from `size` on.
    pub(crate) fn cut_inline(&mut self, inode: &mut Inode, size: u64) -> Result<(), Error> {
        if size < inode.inline_len.into() {
            let bytes = if size == 0 { Some(Vec::new()) } else { self.intact_bytes(inode) };
            if let Some(mut bytes) = bytes {
                bytes.truncate(size as usize);
                self.store_inline(inode, bytes);
            }
        }
        inode.attrs.allocated = inline_cost(inode.inline_len.into());
        self.save(inode);
        self.orphans.review(inode);
        Ok(())
    }

    pub(crate) fn read_inline<'a>(
        &mut self,
        call: &mut Call<'a>,
        ino: Ino,
        ahead: List<'_, Ino>,
        scratch: &'a mut Vec<u8>,
    ) -> Answer<'a> {
        let inode = self.held(call, ino)?;
        require(!inode.is_dir(), Error::IsDirectory)?;
        require(inode.attrs.kind == Kind::File, Error::Invalid)?;
        // A writer may read what it wrote, as its ticket would let it, whatever the mode has become.
        if inode.writer != Some(call.from.client) {
            call.from.credential.may_read(&inode.attrs)?;
        }
        self.read_ahead(call, ahead);
        if !inode.attrs.inline {
            self.db.observe(ino);
            return Ok(Outcome::Absent);
        }
        *scratch = self.inline_bytes(&inode)?;
        Ok(Outcome::Bytes { bytes: scratch })
    }

    fn read_ahead(&self, call: &mut Call<'_>, ahead: List<'_, Ino>) {
        let (files, mut room) = (MAX_AHEAD_FILES, MAX_AHEAD_BYTES);
        for ino in ahead.iter().take(files) {
            let Ok(inode) = self.held(call, ino) else { continue };
            let wanted = (1..=room).contains(&(inode.inline_len as usize))
                && inode.writer.is_none()
                && call.from.credential.may_read(&inode.attrs).is_ok()
                && self.possible_owner(call.from.client, ino).is_none();
            if let Some(bytes) = &wanted.then(|| self.intact_bytes(&inode)).flatten() {
                let generation = inode.attrs.generation;
                room = room.saturating_sub(bytes.len());
                call.facts.push(Fact::Contents { ino, generation, bytes });
            }
        }
    }

    pub(crate) fn spill<'a>(&mut self, call: &mut Call<'a>, ino: Ino) -> Answer<'a> {
        let inode =
            self.held(call, ino).ok().filter(|inode| inode.writer == Some(call.from.client));
        let mut inode = inode.ok_or(Error::Revoked)?;
        if inode.attrs.inline && !inode.spilling {
            self.jobs.unspilled.admits(ino, call.from.ticket)?;
            self.inline_bytes(&inode)?;
            match inode.inline_len {
                // A spill that failed may have left bytes behind.
                0 if !inode.written => self.finish_spill(&mut inode, 0),
                _ => self.start_spill(&mut inode)?,
            }
        }
        call.wait.file = Some(ino);
        park_unless(!inode.spilling)?;
        self.describe(call, &inode);
        let write = self.sign(call, ino, inode.attrs.generation);
        call.facts.push(Fact::Ticket { ino, write });
        Ok(Outcome::Inode { ino })
    }

    /// Saves `inode` as a file whose bytes take up `allocated` on the I/O server.
    pub(crate) fn finish_spill(&mut self, inode: &mut Inode, allocated: u64) {
        self.store_inline(inode, Vec::new());
        (inode.attrs.inline, inode.spilling, inode.written) = (false, false, true);
        self.note_ticket(inode);
        inode.attrs.allocated = allocated;
        inode.attrs.version.0 += 1;
        self.save(inode);
        self.parking.wake(inode.ino());
        self.orphans.review(inode);
    }
}
