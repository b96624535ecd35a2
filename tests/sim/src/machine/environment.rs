//! What a mount sees of its machine: a clock, peers, preemption and planted bugs.

use super::{connections::Network, counts, Machine, Machines, Recorder};
use crate::executor::{Nanos, Sim, LEASE};
use crate::network::latency;
use crate::{plant::Bug, servers::host_id, world::World};
use kinfs_client::{Event, Host};
use kinfs_host::{Environment, Lost, PeerRead};
use kinfs_proto::peer::{verify, PeerHint};
use kinfs_proto::{HashKey, Ino, Instant};
use std::{cell::Cell, ops::Range, rc::Rc};

/// A machine's clock, which started at another time than the server's and runs at another rate.
#[derive(Clone, Copy)]
pub struct Clock {
    offset: Nanos,
    per_mille: u64,
}

impl Clock {
    pub fn draw(sim: &Sim) -> Self {
        Self { offset: sim.within(1..100 * LEASE), per_mille: sim.within(970..1031) }
    }

    /// When this clock will show `time`.
    pub fn reaches(&self, time: Instant) -> Nanos {
        (time.0.saturating_sub(self.offset) * 1000).div_ceil(self.per_mille)
    }
}

/// The key with which tickets for the pages of the client with this index are signed.
pub fn peer_key(index: usize) -> HashKey {
    HashKey { k0: index as u64, k1: 0 }
}

pub struct SimEnvironment {
    pub index: usize,
    pub world: Rc<World>,
    pub all: Machines,
    pub clock: Clock,
    pub network: Rc<Network>,
    pub recorder: Rc<Recorder>,
    /// Whether the running task has been killed.
    pub killed: Rc<Cell<bool>>,
}

impl Host for SimEnvironment {
    fn now(&self) -> Instant {
        Instant(self.clock.offset + self.world.sim.now() * self.clock.per_mille / 1000)
    }

    fn observe(&self, event: Event<'_>) {
        if let Event::HungUp { rank } = event {
            self.network.hang_up(&self.world.sim, rank);
        }
        counts::count(&self.world.sim, &event);
        self.recorder.observe(event);
    }

    fn has_bug(&self, bug: kinfs_client::Bug) -> bool {
        let odds = if bug == kinfs_client::Bug::DroppedInvalidation { 50 } else { 1 };
        self.world.bug == Some(Bug::Client(bug)) && self.world.sim.one_in(odds)
    }
}

impl Environment for SimEnvironment {
    fn report(&self, ino: Ino, lost: Lost) {
        self.recorder.reported(ino, lost);
    }

    fn read_from_peer(&self, hint: PeerHint, range: Range<u64>) -> PeerRead {
        let machine = |index: usize| self.all.borrow()[index].upgrade().expect("machines are kept");
        let (reader, holder) = (machine(self.index), machine(hint.peer.client.0 as usize - 1));
        Box::pin(async move {
            let bytes = read_from_peer(&reader, &holder, hint, range).await;
            reader.sim().count(if bytes.is_some() {
                "pages from peers"
            } else {
                "pages that a peer lacked"
            });
            bytes
        })
    }

    fn is_killed(&self) -> bool {
        self.killed.get()
    }

    fn preempts(&self) -> bool {
        self.world.scenario.preemption && self.world.sim.one_in(8)
    }
}

async fn read_from_peer(
    reader: &Machine,
    holder: &Machine,
    hint: PeerHint,
    range: Range<u64>,
) -> Option<Vec<u8>> {
    let (sim, ticket) = (reader.sim(), hint.ticket);
    travel(reader).await;
    // Without both helpers, only a connection that happens to be there already will do.
    let helpless = [reader, holder].iter().any(|machine| machine.network.helper.is_on(sim));
    if holder.is_dead() || (helpless && sim.one_in(2)) {
        return None;
    }
    assert!(
        verify(&peer_key(holder.index), &host_id(reader.index), &ticket),
        "a hint's ticket is good"
    );
    let bytes = holder
        .mount
        .inode(ticket.ino)
        .and_then(|inode| inode.serve_peer(ticket.generation, &range));
    travel(holder).await;
    let blank = holder.world.bug == Some(Bug::BlankPagesForPeers);
    bytes.map(|bytes| if blank { vec![0; bytes.len()] } else { bytes })
}

/// Waits for as long as one message from `sender` to a peer takes.
async fn travel(sender: &Machine) {
    let (sim, outage) = (sender.sim(), &sender.network.data.up);
    let arrival = sim.now() + latency(sim);
    sim.wait(&Default::default(), || Some(arrival.max(outage.end()))).await;
}
