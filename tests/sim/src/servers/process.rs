//! A running engine with its connections.

use crate::executor::{Nanos, Sim};
use crate::network::{Frame, Packet, Socket};
use crate::plant::{defuse, Bug};
use kinfs_mds::{ConnId, Engine, Input};
use kinfs_proto::meta::{Notice, Reply, Request};
use kinfs_proto::{decode, Instant, Rank, RequestId};
use std::collections::VecDeque;
use std::rc::Rc;

/// The engine's counters that are added to the simulation's counts.
const COUNTED: [&str; 12] = [
    "revalidations",
    "replays",
    "policy_changes",
    "fragment_splits",
    "fragment_merges",
    "prefetches",
    "walks",
    "deferred",
    "forfeits",
    "cache_misses",
    "throttles",
    "peer_pages_got",
];

/// Why a server may end a connection whose other end keeps to the protocol.
const FAIR_REASONS: [&str; 7] = [
    "its lease has ended, and another host wants its locks",
    "the mount has attached on another connection",
    "the lease ended while another mount waited for the log",
    "the mount had not sent its log when the grace period ended",
    "a subtree is moving",
    "the root's rank does not answer",
    "the root's rank has not described the way to the subtrees",
];

struct Connection {
    id: ConnId,
    socket: Socket,
    /// Whether this server is the client on it, of the root's rank.
    upstream: bool,
}

pub struct Process {
    sim: Rc<Sim>,
    rank: Rank,
    bug: Option<Bug>,
    engine: Engine,
    /// What the server's clock showed at the true time zero.
    clock_offset: Nanos,
    connections: Vec<Connection>,
    accepted: u64,
    inbox: VecDeque<Input>,
    /// Whether the last batch of inputs has put a file under `revalidate`. Only a planted bug looks.
    policy_changed: bool,
}

impl Process {
    pub fn new(
        sim: &Rc<Sim>,
        rank: Rank,
        bug: Option<Bug>,
        engine: Engine,
        clock_offset: Nanos,
    ) -> Self {
        Self {
            sim: sim.clone(),
            rank,
            bug,
            engine,
            clock_offset,
            connections: Vec::new(),
            accepted: 0,
            inbox: VecDeque::new(),
            policy_changed: false,
        }
    }

    pub fn engine(&mut self) -> &mut Engine {
        &mut self.engine
    }

    pub fn stat(&self, name: &str) -> u64 {
        let stat = self.engine.stats().into_iter().find(|(known, _)| *known == name);
        stat.unwrap_or_else(|| panic!("the engine does not count {name}")).1
    }

    pub fn advance_clock(&mut self, span: Nanos) {
        self.clock_offset += span;
    }

    pub fn queue(&mut self, input: Input) {
        self.inbox.push_back(input);
    }

    /// Adds a connection, of which the engine is told by the input that `opened` makes.
    pub fn add(&mut self, socket: Socket, opened: impl FnOnce(ConnId) -> Input) {
        self.accepted += 1;
        let id = ConnId(self.accepted);
        let input = opened(id);
        let upstream = matches!(input, Input::Upstream { .. });
        self.connections.push(Connection { id, socket, upstream });
        self.queue(input);
    }

    pub fn has_upstream(&self) -> bool {
        self.connections.iter().any(|connection| connection.upstream)
    }

    /// When there is next an input.
    pub fn due(&self) -> Option<Nanos> {
        let tick = self.engine.next_deadline().map(|time| time.0.saturating_sub(self.clock_offset));
        let packets = self.connections.iter().filter_map(|connection| connection.socket.due());
        packets.chain(tick).chain(self.inbox.front().map(|_| 0)).min()
    }

    fn now(&self) -> Instant {
        Instant(self.sim.now() + self.clock_offset)
    }

    fn next_input(&mut self) -> Option<Input> {
        if let Some(input) = self.inbox.pop_front() {
            return Some(input);
        }
        let count = self.connections.len();
        let first = self.sim.below(count.max(1));
        for index in (first..count).chain(0..first) {
            let Connection { id: conn, ref socket, upstream } = self.connections[index];
            match socket.receive(&self.sim) {
                Some(Packet::Frame(frame)) => {
                    self.trace(conn, "receives", &frame, !upstream);
                    let garbled =
                        self.bug.filter(|_| !upstream).and_then(|bug| bug.garble(&frame.body));
                    return Some(Input::Message {
                        conn,
                        id: frame.id,
                        body: garbled.unwrap_or(frame.body),
                    });
                }
                Some(Packet::End) => {
                    self.connections.remove(index);
                    return Some(Input::Disconnected { conn });
                }
                None => {}
            }
        }
        self.engine.next_deadline().filter(|&time| time <= self.now()).map(|_| Input::Tick)
    }

    /// Has the engine handle a batch of inputs.
    pub fn handle_inputs(&mut self) {
        let watching = self.bug == Some(Bug::SilentPolicyChange);
        let before = watching.then(|| self.stat("files_revalidating"));
        // A policy change that is alone in its batch is blamed for no other change's notices.
        for _ in 0..if watching { 1 } else { self.sim.pick(&[1, 4, 64]) } {
            let Some(input) = self.next_input() else { break };
            let is_tick = input == Input::Tick;
            if !is_tick && !matches!(input, Input::Message { .. }) {
                self.sim.trace(|| format!("{}: {input:?}", self.rank));
            }
            self.engine.handle(self.now(), input);
            if is_tick {
                break;
            }
        }
        self.policy_changed = before.is_some_and(|before| self.stat("files_revalidating") > before);
    }

    pub fn send(&self, conn: ConnId, bytes: &[u8]) {
        let Some(connection) = self.connections.iter().find(|it| it.id == conn) else { return };
        for mut frame in Frame::split(bytes) {
            self.trace(conn, "sends", &frame, connection.upstream);
            if frame.id == RequestId::NONE && !connection.upstream && self.policy_changed {
                frame.body = defuse(&frame.body).unwrap_or(frame.body);
            }
            connection.socket.send(&self.sim, frame);
        }
    }

    pub fn close(&mut self, conn: ConnId, reason: &str) {
        self.sim.trace(|| format!("{} closes {conn:?}: {reason}", self.rank));
        assert!(FAIR_REASONS.contains(&reason), "the server refused a client: {reason}");
        for connection in self.connections.extract_if(.., |connection| connection.id == conn) {
            connection.socket.sever(&self.sim);
        }
    }

    /// Breaks every connection, and gives the engine.
    pub fn end(self) -> Engine {
        for name in COUNTED {
            self.sim.add(name, self.stat(name));
        }
        for connection in &self.connections {
            connection.socket.sever(&self.sim);
        }
        self.engine
    }

    fn trace(&self, conn: ConnId, verb: &str, Frame { id, body, .. }: &Frame, is_request: bool) {
        self.sim.trace(|| {
            let message = match *id {
                _ if is_request => format!("{:?}", decode::<Request<'_>>(body).unwrap()),
                RequestId::NONE => format!("{:?}", decode::<Notice>(body).unwrap()),
                _ => format!("{:?}", decode::<Reply<'_>>(body).unwrap()),
            };
            format!("{} {verb} {} on {conn:?}: {message}", self.rank, id.0)
        });
    }
}
