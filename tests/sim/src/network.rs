//! Connections that delay messages but keep their order, and that can stall or break.

use crate::executor::{Nanos, Sim, LEASE, MICROSECOND, MILLISECOND};
use kinfs_mds::ConnId;
use kinfs_proto::RequestId;
use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;

/// The time that one message takes.
pub fn latency(sim: &Sim) -> Nanos {
    match sim.below(20) {
        0 => sim.within(0..20 * MILLISECOND),
        _ => sim.within(20 * MICROSECOND..500 * MICROSECOND),
    }
}

/// The time until which nothing passes: in one direction between two hosts, or through a process.
#[derive(Clone, Default)]
pub struct Lane(Rc<Cell<Nanos>>);

impl Lane {
    pub fn block(&self, until: Nanos) {
        self.0.set(self.0.get().max(until));
    }

    pub fn opens(&self) -> Nanos {
        self.0.get()
    }

    pub fn is_blocked(&self, sim: &Sim) -> bool {
        self.opens() > sim.now()
    }

    /// Waits until it is open, and says whether it had to.
    pub async fn pass(&self, sim: &Sim) -> bool {
        let blocked = self.is_blocked(sim);
        sim.wait(&Default::default(), || Some(self.opens())).await;
        blocked
    }
}

/// A client's ways to the servers.
#[derive(Default)]
pub struct Route {
    pub up: Lane,
    pub down: Lane,
    pub data: Lane,
    /// Only for making connections.
    pub helper: Lane,
}

pub enum Packet {
    Frame(RequestId, Vec<u8>),
    End,
}

/// One direction of a connection.
pub struct Pipe {
    lane: Lane,
    packets: RefCell<VecDeque<(Nanos, Packet)>>,
    ended: Cell<bool>,
}

impl Pipe {
    fn new(lane: &Lane) -> Self {
        Self { lane: lane.clone(), packets: RefCell::default(), ended: Cell::new(false) }
    }

    pub fn send(&self, sim: &Sim, id: RequestId, body: &[u8]) {
        if !self.ended.get() {
            let packet = Packet::Frame(id, body.to_vec());
            self.packets.borrow_mut().push_back((sim.now() + latency(sim), packet));
        }
    }

    /// When the next packet arrives.
    pub fn due(&self) -> Option<Nanos> {
        self.packets.borrow().front().map(|(time, _)| self.lane.opens().max(*time))
    }

    pub fn receive(&self, now: Nanos) -> Option<Packet> {
        self.due().filter(|&due| due <= now)?;
        self.packets.borrow_mut().pop_front().map(|(_, packet)| packet)
    }

    /// Loses the tail of what is on its way. The receiver may find out only much later.
    fn sever(&self, sim: &Sim) {
        if self.ended.replace(true) {
            return;
        }
        let mut packets = self.packets.borrow_mut();
        let survivors = sim.below(packets.len() + 1);
        packets.truncate(survivors);
        let unnoticed = !sim.gentle.get() && sim.one_in(4);
        let silence = if unnoticed { sim.within(0..3 * LEASE / 2) } else { latency(sim) };
        packets.push_back((sim.now() + silence, Packet::End));
    }
}

/// A connection to the metadata server.
pub struct Connection {
    pub id: ConnId,
    pub client: usize,
    pub up: Pipe,
    pub down: Pipe,
    /// Raised when something is put into `down`.
    pub wake_client: Box<dyn Fn()>,
}

impl Connection {
    pub fn new(id: ConnId, client: usize, route: &Route, wake_client: Box<dyn Fn()>) -> Self {
        Self { id, client, up: Pipe::new(&route.up), down: Pipe::new(&route.down), wake_client }
    }

    pub fn sever(&self, sim: &Sim) {
        self.up.sever(sim);
        self.down.sever(sim);
        (self.wake_client)();
    }
}
