//! The module's reader and writer on the connection to the metadata server.

use super::Kernel;
use crate::executor::{LEASE, MICROSECOND, MILLISECOND};
use crate::network::{Frame, Packet, Socket};
use crate::plant::Bug;
use kinfs_host::Signal;
use kinfs_proto::meta::{Notice, Outcome, Reply, Request};
use kinfs_proto::{decode, Rank, RequestId};
use std::rc::Rc;

impl Kernel {
    pub(super) async fn stay_connected(self: Rc<Self>, rank: Rank) {
        let (sim, mount, route) = (self.sim(), &self.mount, &self.network.meta[rank]);
        loop {
            mount.changed.until(|| mount.wants(rank)).await;
            if self.network.helper.wait(sim).await {
                sim.count("waits for a helper");
            }
            sim.wait(&Signal::default(), || Some(route.opens())).await;
            if let Some(socket) =
                self.world.servers.rank(rank).accept(self.index, route, &mount.changed)
            {
                self.sockets[rank].replace(Some(socket.clone()));
                mount.connected(rank);
                self.converse(rank, &socket).await;
                socket.sever(sim);
                sim.trace(|| format!("client {} is disconnected from {rank}", self.index));
                mount.disconnected(rank);
            }
            sim.sleep(0..sim.pick(&[MILLISECOND, LEASE / 10])).await;
        }
    }

    async fn converse(self: &Rc<Self>, rank: Rank, socket: &Socket) {
        let (sim, mount) = (self.sim(), &self.mount);
        let mut frames = Vec::new();
        loop {
            let sending = || mount.due(rank).map(|due| self.clock.reaches(due));
            let due = || [socket.due(), sending(), mount.is_down(rank).then_some(0)];
            sim.wait(&mount.changed, || due().into_iter().flatten().min()).await;
            if sim.one_in(8) {
                sim.sleep(0..500 * MICROSECOND).await;
            }
            if mount.is_down(rank) {
                return sim.count("connections ended by a move");
            }
            match socket.receive(sim) {
                Some(Packet::Frame(Frame { id, body, .. })) => self.take_in(rank, id, &body),
                Some(Packet::End) => return,
                None => {}
            }
            mount.outgoing(rank, &mut frames);
            self.send(socket, &frames);
            frames.clear();
        }
    }

    fn send(&self, socket: &Socket, frames: &[u8]) {
        let bug = self.world.bug;
        let mut frames: Vec<_> = Frame::split(frames).collect();
        if bug == Some(Bug::EarlyYield) {
            frames.sort_by_key(|frame| decode(&frame.body) != Ok(Request::ReturnDelegation));
        }
        for mut frame in frames {
            if let Ok(Request::Batch { changes, .. }) = decode(&frame.body) {
                self.sent_changes(changes);
            }
            frame.body = bug.and_then(|bug| bug.garble_request(&frame.body)).unwrap_or(frame.body);
            socket.send(self.sim(), frame);
        }
    }

    fn take_in(self: &Rc<Self>, rank: Rank, id: RequestId, body: &[u8]) {
        self.sim().trace(|| format!("client {} takes in {} from {rank}", self.index, id.0));
        let reply = (id != RequestId::NONE).then(|| decode::<Reply<'_>>(body).unwrap());
        match &reply {
            Some(Reply { outcome: Outcome::Elsewhere { .. }, .. }) => self.sim().count("redirects"),
            Some(reply) => self.audit(reply),
            None => self.sim().count(describe(decode(body).expect("a notice decodes"))),
        }
        let garbled = reply.and(self.world.bug).and_then(|bug| bug.garble_reply(body));
        let taken_in = self.mount.receive(rank, id, garbled.as_deref().unwrap_or(body));
        taken_in.expect("the cache can follow the server");
        if let Some(Reply { outcome: Outcome::Attached { session }, .. }) = reply {
            let replayed = self.mount.peek(|cache| cache.links[rank].log.count());
            self.sim().add("replayed changes", replayed as u64);
            self.attached(rank, session);
            if replayed > 0 || session.delegation_revoked {
                self.recoveries.update(|count| count + 1);
            }
        }
        self.check_log(rank);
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
