//! Connections that delay messages but keep their order, and that can stall or break.

use crate::executor::{Nanos, Sim, LEASE, MICROSECOND, MILLISECOND};
use kinfs_host::Signal;
use kinfs_proto::{Header, RequestId};
use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;

/// Draws the time that one message takes.
pub fn latency(sim: &Sim) -> Nanos {
    match sim.below(20) {
        0 => sim.within(0..20 * MILLISECOND),
        _ => sim.within(20 * MICROSECOND..500 * MICROSECOND),
    }
}

/// The time until which a link or a process lets nothing through. Clones share that time.
#[derive(Clone, Default)]
pub struct Outage(Rc<Cell<Nanos>>);

impl Outage {
    pub fn extend_to(&self, end: Nanos) {
        self.0.set(self.0.get().max(end));
    }

    /// When the latest outage ends, or zero if there has been none.
    pub fn end(&self) -> Nanos {
        self.0.get()
    }

    pub fn is_on(&self, sim: &Sim) -> bool {
        self.end() > sim.now()
    }

    /// Waits until the outage is over, and says whether there was one.
    pub async fn wait(&self, sim: &Sim) -> bool {
        let was_on = self.is_on(sim);
        sim.wait(&Signal::default(), || Some(self.end())).await;
        was_on
    }
}

/// The two directions of the path from a client to a server.
#[derive(Clone, Default)]
pub struct Route {
    pub up: Outage,
    pub down: Outage,
}

impl Route {
    /// When both directions work, as a new connection needs.
    pub fn opens(&self) -> Nanos {
        self.up.end().max(self.down.end())
    }

    /// Makes a connection. Each side's signal is raised when something is on its way to that side.
    pub fn connect(&self, client: &Rc<Signal>, server: &Rc<Signal>) -> Sockets {
        let (up, down) = (Pipe::new(&self.up, server), Pipe::new(&self.down, client));
        Sockets {
            client: Socket { outgoing: up.clone(), incoming: down.clone() },
            server: Socket { outgoing: down, incoming: up },
        }
    }
}

/// One message.
pub struct Frame {
    pub id: RequestId,
    pub body: Vec<u8>,
    pub payload: Vec<u8>,
}

impl Frame {
    pub fn header(&self) -> Header {
        Header { body: self.body.len() as u32, payload: self.payload.len() as u32, id: self.id }
    }

    /// Splits `bytes`, which must be whole frames.
    pub fn split(mut bytes: &[u8]) -> impl Iterator<Item = Self> + '_ {
        std::iter::from_fn(move || {
            let (header, rest) = bytes.split_first_chunk()?;
            let header = Header::parse(header).expect("a header is well formed");
            let (body, rest) = rest.split_at(header.body as usize);
            let (payload, rest) = rest.split_at(header.payload as usize);
            bytes = rest;
            Some(Self { id: header.id, body: body.into(), payload: payload.into() })
        })
    }
}

pub enum Packet {
    Frame(Frame),
    End,
}

struct InFlight {
    arrival: Nanos,
    packet: Packet,
}

/// One direction of a connection.
struct Pipe {
    outage: Outage,
    receiver: Rc<Signal>,
    packets: RefCell<VecDeque<InFlight>>,
    ended: Cell<bool>,
    /// Whether the receiver has closed its own end.
    closed: Cell<bool>,
}

impl Pipe {
    fn new(outage: &Outage, receiver: &Rc<Signal>) -> Rc<Self> {
        let (outage, receiver) = (outage.clone(), receiver.clone());
        let (packets, ended, closed) = Default::default();
        Rc::new(Self { outage, receiver, packets, ended, closed })
    }

    fn push(&self, arrival: Nanos, packet: Packet) {
        self.packets.borrow_mut().push_back(InFlight { arrival, packet });
        self.receiver.raise();
    }

    /// Loses the tail of what is on its way. The receiver may find out only much later.
    fn sever(&self, sim: &Sim) {
        if self.ended.replace(true) {
            return;
        }
        let survivors = sim.below(self.packets.borrow().len() + 1);
        self.packets.borrow_mut().truncate(survivors);
        let unnoticed = !sim.must_lose_nothing() && sim.one_in(4);
        let silence = if unnoticed { sim.within(0..3 * LEASE / 2) } else { latency(sim) };
        self.push(sim.now() + silence, Packet::End);
    }
}

/// The two ends of a new connection.
pub struct Sockets {
    pub client: Socket,
    pub server: Socket,
}

/// One end of a connection.
#[derive(Clone)]
pub struct Socket {
    outgoing: Rc<Pipe>,
    incoming: Rc<Pipe>,
}

impl Socket {
    pub fn send(&self, sim: &Sim, frame: Frame) {
        if !self.outgoing.ended.get() {
            self.outgoing.push(sim.now() + latency(sim), Packet::Frame(frame));
        }
    }

    /// When the next packet arrives.
    pub fn due(&self) -> Option<Nanos> {
        let Pipe { outage, packets, closed, .. } = &*self.incoming;
        let arrival = packets.borrow().front().map(|next| next.arrival.max(outage.end()));
        closed.get().then_some(0).or(arrival)
    }

    pub fn receive(&self, sim: &Sim) -> Option<Packet> {
        self.due().filter(|&due| due <= sim.now())?;
        self.incoming.packets.borrow_mut().pop_front().map(|next| next.packet)
    }

    /// Closes this end, which finds that out at once.
    pub fn close(&self, sim: &Sim) {
        self.sever(sim);
        self.incoming.packets.take();
        self.incoming.closed.set(true);
        self.incoming.push(sim.now(), Packet::End);
    }

    /// Breaks the connection in both directions.
    pub fn sever(&self, sim: &Sim) {
        self.incoming.sever(sim);
        self.outgoing.sever(sim);
    }
}
