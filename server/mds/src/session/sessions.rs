//! How a mount comes, comes back, and goes.

use crate::engine::call::{Answer, Call, Origin};
use crate::records::{Inode, Log, Standing, Table, View};
use crate::session::access::Credential;
use crate::session::client::{Client, Conn, Phase};
use crate::session::timers::Timer;
use crate::{ConnId, Engine, Host};
use kinfs_proto::meta::{Grant, Kept, Notice, Outcome, Rights};
use kinfs_proto::{ClientId, Error, Ino, Position};
use std::mem::take;

const EVERYTHING: Position = Position(u64::MAX);

impl Engine {
    pub(crate) fn connected(&mut self, conn: ConnId, client: ClientId, host: Host) {
        // Until its `Attach` it opens nothing.
        let credential = Credential::new(View { top: View::NOWHERE, squashed: true }, true);
        let (phase, sent, root) = (Phase::New, Position(0), Ino(0));
        let (attaching, offer) = (None, None);
        let state = Conn { client, host, phase, sent, credential, root, attaching, offer };
        self.conns.insert(conn, state);
    }

    /// Its rights, grants and locks stand: it may not have noticed.
    pub(crate) fn disconnected(&mut self, conn: ConnId) {
        self.intake.forget(conn);
        let Some(Conn { client: id, attaching, .. }) = self.conns.remove(&conn) else { return };
        if let Some(ticket) = attaching {
            self.unpark(ticket);
        }
        let client = self.clients.get_mut(&id).filter(|client| client.conn == Some(conn));
        let Some(client) = client else { return };
        (client.conn, client.disconnected_at) = (None, self.now);
        // Without a grant it has no dirty page.
        if client.grants.is_empty() {
            self.promises.hold(id, 0);
        }
        self.timers.arm(Timer::Linger(id), client.lingers_until());
        self.abandon_requests(id);
        self.locks.cancel_all_waits(id);
        self.release_reserved(id, u64::MAX);
    }

    /// Binds the session to `conn`. The client has dropped all its rights, and so do we.
    pub(crate) fn start_session(
        &mut self,
        id: ClientId,
        conn: ConnId,
        host: &Host,
        view: View,
        standing: Standing,
    ) {
        if let Some(earlier) = self.clients.get(&id).and_then(|client| client.conn) {
            self.close(earlier, "the mount has attached on another connection");
        }
        if self.clients.get(&id).is_none_or(|client| client.host.boot != host.boot) {
            self.note_reboot(id, host);
        }
        self.settle_all_notices(id);
        let same_view = self.clients.get(&id).is_some_and(|client| client.view == view);
        for ino in self.holds.of(id) {
            self.holds.take_names(id, ino, EVERYTHING);
            match self.holds.get_mut(id, ino) {
                Some(hold) if same_view => (hold.rights, hold.given) = (Rights::NONE, Position(0)),
                _ => self.end_hold(id, ino),
            }
        }
        self.orphans.views.extend(Some(view).filter(|&view| view != View::WHOLE));
        let new = || Client::new(host.clone(), view, standing, self.now);
        let client = self.clients.entry(id).or_insert_with(new);
        let presumed_dead = take(&mut client.absent) | take(&mut client.rebooted);
        if presumed_dead || !same_view || client.host != *host {
            (client.view, client.host) = (view, host.clone());
            client.save(id, &mut self.db);
        }
        (client.conn, client.lease_end) = (Some(conn), self.now + self.config.lease);
        client.tenure.term = 0;
        (client.unkept_holds, client.unkept_grants) = (self.holds.of(id), client.grants.clone());
    }

    /// An inode that a client says it was using, if it may be believed.
    pub(crate) fn keepable(
        &self,
        id: ClientId,
        view: View,
        ino: Ino,
    ) -> Result<Option<Inode>, Error> {
        let Some(inode) = self.find_own(ino)? else { return Ok(None) };
        let had = self.clients.get(&id).is_some_and(|client| client.view == view)
            && (self.holds.held(id, ino).is_some() || inode.writer == Some(id));
        Ok((had || self.reaches(view, &inode)?).then_some(inode))
    }

    pub(crate) fn keep(&mut self, from: &Origin, kept: Kept) -> Result<(), Error> {
        let (id, ino) = (from.client, kept.ino);
        if self.forward(from, kept) {
            return Ok(());
        }
        // One that is damaged is as good as gone.
        let inode = self.db.tolerating(|| self.keepable(id, from.credential.view, ino));
        let inode = inode.unwrap_or_default();
        let inode = inode.filter(|_| self.room_to_keep(from, ino));
        let mut granted = false;
        if let Some(inode) = &inode {
            self.holds.give(id, inode, Rights::NONE, Position(0));
            self.orphans.confirm(id, ino);
            let allowed = self.has_grant(id, ino) || from.credential.may_read(&inode.attrs).is_ok();
            // Those of a session that has ended went with it, and so may its tickets have.
            let resumed = self.clients.get(&id).is_some_and(|c| c.standing == Standing::Good);
            granted = allowed && resumed && self.keep_grant(id, kept, inode);
            self.clients.entry(id).and_modify(|client| {
                client.unkept_holds.remove(&ino);
                if granted {
                    client.unkept_grants.remove(&ino);
                }
            });
        }
        match kept.grant.filter(|_| !granted) {
            // It may have written, so this one cannot be dropped as never used.
            Some(Grant::Write) if self.has_grant(id, ino) => self.revoke(id, ino)?,
            Some(_) => _ = self.tell(id, Notice::Revoked { ino }),
            None => {}
        }
        if kept.locks && !self.locks.holders(ino).contains(&id) {
            self.tell(id, Notice::LocksLost { ino });
        }
        // It may have missed the notice, and would then keep a removed file's space for good.
        if inode.is_none_or(|inode| inode.is_removed() && !inode.linkable) {
            self.tell(id, Notice::Gone { ino });
        }
        Ok(())
    }

    pub(crate) fn ready(&mut self, from: &Origin) -> Result<(), Error> {
        let id = from.client;
        self.conns.entry(from.conn).and_modify(|conn| conn.phase = Phase::Ready);
        let Some(client) = self.clients.get_mut(&id) else { return Ok(()) };
        client.ready_at = self.now;
        if std::mem::replace(&mut client.standing, Standing::Good) != Standing::Good {
            client.save(id, &mut self.db);
        }
        let (holds, grants) = (take(&mut client.unkept_holds), take(&mut client.unkept_grants));
        let Log { applied, delegation_revoked, .. } = client.log;
        self.expect_repeats(id);
        for ino in grants {
            match (self.has_grant(id, ino), delegation_revoked) {
                (false, _) => {}
                (true, false) => self.drop_grant(id, ino)?,
                // Its `Release` may have been dropped with the log, and so it may have written.
                (true, true) => self.abandon_grant(id, ino)?,
            }
        }
        self.end_ownership(id);
        // What was reserved for earlier connections was good for their changes only.
        self.update_log(id, |log| *log = Log { applied, ..Log::default() });
        holds.into_iter().for_each(|ino| self.end_hold(id, ino));
        self.renew_recalls(id);
        self.accounted_for(id)
    }

    pub(crate) fn detach<'a>(&mut self, call: &Call<'a>) -> Answer<'a> {
        self.conns.entry(call.from.conn).and_modify(|conn| conn.phase = Phase::Detached);
        self.end_session(call.from.client)?;
        Ok(Outcome::Done)
    }

    pub(crate) fn linger(&mut self, id: ClientId) -> Result<(), Error> {
        let client = self.clients.get(&id).filter(|client| client.conn.is_none());
        match client.map(Client::lingers_until) {
            Some(end) if end <= self.now => self.end_session(id)?,
            Some(end) => self.timers.arm(Timer::Linger(id), end),
            None => {}
        }
        Ok(())
    }

    pub(crate) fn end_session(&mut self, id: ClientId) -> Result<(), Error> {
        let Some(client) = self.clients.get_mut(&id) else { return Ok(()) };
        client.conn = None;
        for ino in client.grants.clone() {
            self.abandon_grant(id, ino)?;
        }
        self.abandon_requests(id);
        self.end_ownership(id);
        self.release_reserved(id, u64::MAX);
        self.promises.hold(id, 0);
        self.settle_all_notices(id);
        self.locks.cancel_all_waits(id);
        for ino in self.locks.files_of(id) {
            self.drop_locks(id, ino);
            self.review_lock_waits(ino);
        }
        self.holds.of(id).into_iter().for_each(|ino| self.end_hold(id, ino));
        self.unpin_made_by(id);
        for slot in self.clients.remove(&id).into_iter().flat_map(|c| c.applied.into_keys()) {
            self.db.remove(Table::Slots.key([id.0, slot as u64]));
        }
        self.outbox.barrier();
        self.db.remove(Table::Mounts.key([id.0]));
        self.db.remove(Table::Logs.key([id.0]));
        self.db.remove(Table::Boots.key([id.0]));
        self.accounted_for(id)
    }
}
