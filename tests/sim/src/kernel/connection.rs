//! The module's reader and writer on the connection to the metadata server.

use super::Kernel;
use crate::executor::{LEASE, MICROSECOND, MILLISECOND};
use crate::network::{Connection, Packet};
use kinfs_client::{next_frame, Signal};
use kinfs_proto::meta::Notice;
use kinfs_proto::{decode, RequestId};
use std::rc::Rc;

impl Kernel {
    pub(super) async fn stay_connected(self: Rc<Self>) {
        let (sim, route) = (self.sim(), &self.route);
        loop {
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

    async fn converse(&self, connection: &Connection) {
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
            let mut rest = &frames[..];
            while let Some((id, body)) = next_frame(&mut rest).unwrap() {
                connection.up.send(sim, id, body);
                self.world.server.signal.raise();
            }
            frames.clear();
        }
    }

    fn take_in(&self, id: RequestId, body: &[u8]) {
        self.sim().trace(|| format!("client {} takes in {}", self.index, id.0));
        if id == RequestId::NONE {
            self.sim().count(match decode(body).expect("a notice decodes") {
                Notice::Invalidate { name: None, .. } => "invalidated inodes",
                Notice::Invalidate { .. } => "invalidated names",
                Notice::Recall { .. } => "recalled grants",
                Notice::Revoked { .. } => "revoked grants",
                Notice::Gone { .. } => "gone inodes",
                Notice::Trim { .. } => "trimmed caches",
                Notice::LockFreed { .. } => "freed locks",
                Notice::LocksLost { .. } => "lost locks",
            });
        }
        self.mount.receive(id, body).expect("the cache can follow the server");
    }
}
