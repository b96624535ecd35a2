//! Leave to use a file's contents: one writer, or any number of readers.
//!
//! The writer is journalled in the inode. Readers are not: after a restart a reader may keep its
//! grant if the generation shows that there has been no writer since.
//!
//! A recall is waited for as long as the holder keeps its lease, since it may have much to write
//! back. After that the grant is taken away, and a holder that only renews is evicted. A writer that
//! has not noticed may still be sending writes, so nobody goes on until the I/O server has fenced it
//! off and dropped what lies beyond the size that it last published. The writer of an inline file
//! has no ticket, and needs no fence.

use crate::coherence::Touch;
use crate::engine::call::{park_unless, require, Answer, Call};
use crate::records::{Cut, Inode, Table};
use crate::session::eviction::Wanted;
use crate::session::timers::Timer;
use crate::Engine;
use kinfs_proto::explain::Claim;
use kinfs_proto::meta::{Grant, Kept, Notice, Outcome, Rights};
use kinfs_proto::{ClientId, Error, Ino, Kind, Position};
use std::collections::{BTreeMap, BTreeSet};

/// What is not journalled of one file's grants.
#[derive(Default)]
pub struct Grants {
    /// Each with the message that gave it.
    readers: BTreeMap<ClientId, Position>,
    /// Those who have been sent a recall on their present connection.
    recalled: BTreeSet<ClientId>,
    /// Those whom somebody has waited for, on whichever connection.
    wanted: BTreeMap<ClientId, Wanted>,
    /// Whether the writer was recalled for somebody who wants the contents.
    contended: bool,
}

impl Engine {
    pub(crate) fn acquire<'a>(
        &mut self,
        call: &mut Call<'a>,
        ino: Ino,
        grant: Grant,
    ) -> Answer<'a> {
        let (client, credential) = (call.from.client, call.from.credential);
        let mut inode = self.held(call, ino)?;
        require(!inode.is_dir(), Error::IsDirectory)?;
        require(inode.attrs.kind == Kind::File, Error::Invalid)?;
        match grant {
            Grant::Read => credential.may_read(&inode.attrs)?,
            Grant::Write => credential.may_rewrite(&inode.attrs)?,
        }
        call.wait.file = Some(ino);
        self.sharing.used(&inode, client, self.now);
        if self.has_grant(client, ino) {
            // It says that it has none, so it would ignore a recall.
            self.revoke(client, ino)?;
            inode = self.held(call, ino)?;
        }
        park_unless(!self.restart.in_grace())?;
        self.await_drain(&inode)?;
        call.wait.behind = Some(ino);
        park_unless(!self.parking.has_earlier(ino, call.from.ticket))?;
        let mut clear = self.recall_writer(call, &inode, true)?;
        if grant == Grant::Write {
            clear &= self.recall_readers(ino)?;
            clear &= self.announce(call, &[Touch::status(ino)]);
        }
        park_unless(clear)?;

        match grant {
            Grant::Read => self.start_reading(ino, client, self.reply_position(call)),
            Grant::Write => {
                inode.raise_generation();
                // A write keeps the later change time, and one from a wrong clock would stay.
                if inode.attrs.ctime.is_far_ahead_of(self.time_of_day) {
                    inode.attrs.ctime = self.time_of_day;
                }
                self.start_writing(&mut inode, client);
                self.save(&inode);
                self.top_up(&call.from);
            }
        }
        self.describe(call, &inode);
        self.describe_grant(call, &inode, grant);
        self.describe_holders(call, &inode, 0);
        Ok(Outcome::Inode { ino })
    }

    pub(crate) fn has_grant(&self, client: ClientId, ino: Ino) -> bool {
        self.clients.get(&client).is_some_and(|client| client.grants.contains(&ino))
    }

    /// The message that gave `client` its read grant.
    pub(crate) fn read_grant(&self, client: ClientId, ino: Ino) -> Option<Position> {
        self.grants.get(&ino)?.readers.get(&client).copied()
    }

    /// Whether a client other than `client` has a grant.
    pub(crate) fn is_granted_to_others(&self, client: ClientId, inode: &Inode) -> bool {
        let readers = self.grants.get(&inode.ino()).into_iter().flat_map(|g| g.readers.keys());
        readers.chain(&inode.writer).any(|&holder| holder != client)
    }

    /// Who has which grant on `inode`.
    pub(crate) fn grants_on(&self, inode: &Inode) -> Vec<(ClientId, Claim)> {
        let grants = self.grants.get(&inode.ino());
        let claim = |client: ClientId, grant: Grant| {
            let recalled = grants.is_some_and(|grants| grants.wanted.contains_key(&client));
            (client, Claim::Grant { grant, recalled })
        };
        let writer = inode.writer.map(|writer| claim(writer, Grant::Write));
        let readers = grants.into_iter().flat_map(|grants| grants.readers.keys());
        writer.into_iter().chain(readers.map(|&reader| claim(reader, Grant::Read))).collect()
    }

    pub(crate) fn is_contended(&self, ino: Ino) -> bool {
        self.grants.get(&ino).is_some_and(|grants| grants.contended)
    }

    fn start_reading(&mut self, ino: Ino, client: ClientId, given: Position) {
        self.grants.entry(ino).or_default().readers.insert(client, given);
        self.clients.entry(client).and_modify(|client| _ = client.grants.insert(ino));
    }

    /// Makes `client` the writer of `inode`, which the caller saves.
    pub(crate) fn start_writing(&mut self, inode: &mut Inode, client: ClientId) {
        let ino = inode.ino();
        inode.writer = Some(client);
        inode.written |= !inode.attrs.inline;
        self.note_ticket(inode);
        self.db.put(Table::WriteGrants.key([client.0, ino.0]), &ino);
        self.clients.entry(client).and_modify(|client| _ = client.grants.insert(ino));
    }

    /// Ends the grant that `client` has on `inode`, if any. The caller saves a write grant's inode.
    pub(crate) fn end_grant(&mut self, client: ClientId, inode: &mut Inode) {
        let ino = inode.ino();
        let wrote = inode.writer.take_if(|writer| *writer == client).is_some();
        if wrote {
            self.db.remove(Table::WriteGrants.key([client.0, ino.0]));
        }
        if let Some(grants) = self.grants.get_mut(&ino) {
            grants.readers.remove(&client);
            grants.recalled.remove(&client);
            grants.wanted.remove(&client);
            if grants.readers.is_empty() && inode.writer.is_none() {
                self.grants.remove(&ino);
            }
        }
        if self.clients.get_mut(&client).is_some_and(|client| client.grants.remove(&ino)) {
            self.parking.wake(ino);
        }
    }

    /// Ends a grant under which nothing was written.
    pub(crate) fn drop_grant(&mut self, client: ClientId, ino: Ino) -> Result<(), Error> {
        let mut inode = self.load(ino)?;
        let wrote = inode.writer == Some(client);
        self.end_grant(client, &mut inode);
        if wrote {
            self.save_and_fence(&mut inode)?;
        }
        self.orphans.review(&inode);
        Ok(())
    }

    /// Whether the file has no writer and no pending job. If not, the call is woken when it may.
    pub(crate) fn recall_writer(
        &mut self,
        call: &mut Call<'_>,
        inode: &Inode,
        for_contents: bool,
    ) -> Result<bool, Error> {
        let ino = inode.ino();
        call.wait.file = Some(ino);
        let Some(writer) = inode.writer else { return Ok(!inode.has_job()) };
        if writer != call.from.client {
            self.grants.entry(ino).or_default().contended |= for_contents;
            self.recall(writer, ino)?;
            // Taking away the grant on an inline file leaves no cut whose end would wake the call.
            call.wait.over = !self.has_grant(writer, ino) && !self.load(ino)?.has_job();
        }
        Ok(false)
    }

    /// Whether the file has no grant and no job. If it has, it is woken when that may have changed.
    pub(crate) fn recall_all(&mut self, ino: Ino) -> Result<bool, Error> {
        if let Some(writer) = self.find(ino)?.and_then(|inode| inode.writer) {
            self.recall(writer, ino)?;
        }
        let unread = self.recall_readers(ino)?;
        Ok(unread && self.find(ino)?.is_none_or(|inode| inode.writer.is_none() && !inode.has_job()))
    }

    /// Whether no reader is left.
    fn recall_readers(&mut self, ino: Ino) -> Result<bool, Error> {
        let readers = self.grants.get(&ino).into_iter().flat_map(|grants| grants.readers.keys());
        for reader in readers.copied().collect::<Vec<_>>() {
            self.recall(reader, ino)?;
        }
        Ok(self.grants.get(&ino).is_none_or(|grants| grants.readers.is_empty()))
    }

    fn recall(&mut self, holder: ClientId, ino: Ino) -> Result<(), Error> {
        let Some(lease_end) = self.lease_end(holder) else { return self.revoke(holder, ino) };
        self.timers.arm(Timer::Recall(ino), lease_end);
        let before = self.grants.get(&ino).and_then(|grants| grants.wanted.get(&holder)).copied();
        let wanted = self.press(holder, before);
        self.grants.entry(ino).or_default().wanted.insert(holder, wanted);
        if self.is_ready(holder) && self.grants.entry(ino).or_default().recalled.insert(holder) {
            self.counters.recalls += 1;
            self.tell(holder, Notice::Recall { ino });
        }
        Ok(())
    }

    /// Has recalls sent again to a client that may have lost them with its connection.
    pub(crate) fn renew_recalls(&mut self, client: ClientId) {
        for &ino in self.clients.get(&client).into_iter().flat_map(|client| &client.grants) {
            if let Some(grants) = self.grants.get_mut(&ino) {
                grants.recalled.remove(&client);
                self.parking.wake(ino);
            }
        }
    }

    /// Takes a grant away.
    pub(crate) fn revoke(&mut self, holder: ClientId, ino: Ino) -> Result<(), Error> {
        let mut inode = self.load(ino)?;
        let wrote = inode.writer == Some(holder);
        self.counters.revocations += 1;
        self.tell(holder, Notice::Revoked { ino });
        self.end_grant(holder, &mut inode);
        if wrote {
            let hold = self.holds.get_mut(holder, ino);
            if hold.is_some_and(|hold| hold.rights.contains(Rights::STATUS)) {
                self.withdraw(holder, Touch::status(ino));
            }
            self.sharing.closed(ino, holder);
            inode.raise_generation();
            inode.exposed = false;
            let cut = Cut { size: inode.attrs.size, fence: inode.attrs.generation };
            self.cut(&mut inode, cut)?;
        }
        Ok(())
    }

    /// Whether a client that has attached again still has the grant that it believes it has.
    pub(crate) fn keep_grant(&mut self, client: ClientId, kept: Kept, inode: &Inode) -> bool {
        let unchanged = inode.attrs.generation == kept.generation;
        match kept.grant {
            Some(Grant::Write) => unchanged && inode.writer == Some(client),
            Some(Grant::Read) if unchanged && inode.writer.is_none() => {
                self.start_reading(kept.ino, client, Position(0));
                true
            }
            _ => false,
        }
    }
}
