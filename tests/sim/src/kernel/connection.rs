//! The module's reader and writer on the connection to the metadata server.

use super::Kernel;
use crate::executor::{LEASE, MICROSECOND, MILLISECOND};
use crate::faults::aftershock;
use crate::network::{Connection, Packet};
use crate::Bug;
use kinfs_host::{next_frame, Signal};
use kinfs_proto::meta::{Notice, Outcome, Reply, Request};
use kinfs_proto::{decode, RequestId};
use std::rc::Rc;

impl Kernel {
    pub(super) async fn stay_connected(self: Rc<Self>) {
        let (sim, route) = (self.sim(), &self.route);
        loop {
            if route.helper.pass(sim).await {
                sim.count("waits for a helper");
            }
            sim.wait(&Signal::default(), || Some(route.up.opens().max(route.down.opens()))).await;
            let mount = self.mount.clone();
            let wake = Box::new(move || mount.changed.raise());
            if let Some(connection) = self.world.server.accept(self.index, route, wake) {
                self.mount.connected();
                self.converse(&connection).await;
                sim.trace(|| format!("client {} is disconnected", self.index));
                self.mount.disconnected();
            }
            sim.sleep(0..sim.pick(&[MILLISECOND, LEASE / 10])).await;
        }
    }

    async fn converse(self: &Rc<Self>, connection: &Connection) {
        let (sim, mount) = (self.sim(), &self.mount);
        let mut frames = Vec::new();
        loop {
            let sending = || mount.due().map(|due| self.clock.reaches(due));
            sim.wait(&mount.changed, || connection.down.due().into_iter().chain(sending()).min())
                .await;
            if sim.one_in(8) {
                sim.sleep(0..500 * MICROSECOND).await;
            }
            match connection.down.receive(sim.now()) {
                Some(Packet::Frame(id, body)) => self.take_in(id, &body),
                Some(Packet::End) => return,
                None => {}
            }
            mount.outgoing(&mut frames);
            self.send(connection, &frames);
            frames.clear();
        }
    }

    fn send(&self, connection: &Connection, mut frames: &[u8]) {
        let bug = self.world.bug;
        let mut messages: Vec<_> =
            std::iter::from_fn(|| next_frame(&mut frames).unwrap()).collect();
        if bug == Some(Bug::EarlyYield) {
            messages.sort_by_key(|(_, body)| decode(body) != Ok(Request::ReturnDelegation));
        }
        for (id, body) in messages {
            if let Ok(Request::Batch { changes, .. }) = decode(body) {
                self.sent_changes(changes);
            }
            let garbled = bug.and_then(|bug| bug.garble_request(body));
            connection.up.send(self.sim(), id, garbled.as_deref().unwrap_or(body));
            self.world.server.signal.raise();
        }
    }

    fn take_in(self: &Rc<Self>, id: RequestId, body: &[u8]) {
        self.sim().trace(|| format!("client {} takes in {}", self.index, id.0));
        let reply = (id != RequestId::NONE).then(|| decode::<Reply<'_>>(body).unwrap());
        match &reply {
            Some(reply) => self.audit(reply),
            None => self.sim().count(describe(decode(body).expect("a notice decodes"))),
        }
        let garbled = reply.and(self.world.bug).and_then(|bug| bug.garble_reply(body));
        let taken_in = self.mount.receive(id, garbled.as_deref().unwrap_or(body));
        taken_in.expect("the cache can follow the server");
        if let Some(Reply { outcome: Outcome::Attached { session }, .. }) = reply {
            let replayed = self.mount.peek(|cache| cache.log_len());
            self.sim().add("replayed changes", replayed as u64);
            self.attached(session);
            if replayed > 0 || session.delegation_revoked {
                aftershock(self);
            }
        }
        self.check_log();
    }
}

fn describe(notice: Notice) -> &'static str {
    match notice {
        Notice::Invalidate { name: None, .. } => "invalidated inodes",
        Notice::Invalidate { .. } => "invalidated names",
        Notice::Recall { .. } => "recalled grants",
        Notice::Revoked { .. } => "revoked grants",
        Notice::Gone { .. } => "gone inodes",
        Notice::Trim { .. } => "trimmed caches",
        Notice::LockFreed { .. } => "freed locks",
        Notice::LocksLost { .. } => "lost locks",
        Notice::RecallDelegation { .. } => "reclaims",
        Notice::Applied { .. } => "confirmed batches",
        Notice::Reserved { .. } => "reservations",
        Notice::PeerHint { .. } => "introductions",
        Notice::PeerEpoch { .. } => "peer epochs",
        Notice::Moved { .. } => "moved inodes",
        Notice::Changed { .. } => "followed changes",
        Notice::Renamed => "renamed owners",
        Notice::Promised { .. } | Notice::NotPromised { .. } | Notice::SpaceShort => "promises",
    }
}
