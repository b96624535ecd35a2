//! Clients that send the engine anything. It must not panic, hang or stop, all that it sends must
//! decode, and it must be able to start again on what it has stored.

use crate::arbitrary::{Gen, KEY};
use kinfs_mds::{Config, ConnId, Effect, Engine, Host, Input, MemoryStore, Signer};
use kinfs_proto::data::{self, Mac};
use kinfs_proto::limits::SESSION_LINGER;
use kinfs_proto::meta::{Notice, Reply, Request};
use kinfs_proto::{decode, to_vec, ClientId, Generation, Header, Ino, Instant, Policy, Position};
use kinfs_proto::{RequestId, Time};
use std::time::Duration;

const CLIENTS: usize = 3;

struct Unsigned;

impl Signer for Unsigned {
    fn sign(&self, _: &[u8; 16], _: Ino, _: Generation) -> Mac {
        Mac::default()
    }
}

#[derive(Clone, Copy)]
struct Peer {
    conn: ConnId,
    seen: Position,
}

struct World {
    engine: Engine,
    store: MemoryStore,
    config: Config,
    budget: usize,
    now: Instant,
    peers: [Option<Peer>; CLIENTS],
    jobs: Vec<(u64, data::Request)>,
    serial: u64,
}

pub fn run(mut gen: Gen) {
    let config = Config {
        policy: gen.pick(&[Policy::Adaptive, Policy::Notify, Policy::Revalidate]),
        max_holds: gen.pick(&[32, 4, 4096]),
        directory_grants: gen.below(4) < 3,
        inline_files: gen.below(4) < 3,
        ..Config::default()
    };
    let (store, now) = (Engine::format_in_memory(KEY, Time::default()), Instant(0));
    let budget = gen.pick(&[1 << 20, 16 << 10]);
    let engine = Engine::in_memory((&store, budget), config, Box::new(Unsigned), now).unwrap();
    let (peers, jobs, serial) = Default::default();
    let mut world = World { engine, store, config, budget, now, peers, jobs, serial };
    while !gen.is_empty() {
        world.step(&mut gen);
    }
    world.restart();
    world.pass(SESSION_LINGER);
    while !world.jobs.is_empty() {
        world.finish_job(0);
    }
    let sessions = world.engine.stats().into_iter().find(|stat| stat.0 == "sessions");
    assert_eq!(sessions, Some(("sessions", 0)));
}

fn expects_reply(body: &[u8]) -> bool {
    use Request::*;
    let Ok(request) = decode(body) else { return true };
    !matches!(
        request,
        Keep { .. } | Ready | Ack { .. } | GiveBack { .. } | Batch { .. } | ReturnDelegation
    ) && !matches!(request, CancelWait { .. } | Offer { .. } | Report { .. })
}

impl World {
    fn step(&mut self, gen: &mut Gen) {
        let client = gen.below(CLIENTS);
        let Some(Peer { conn, seen }) = self.peers[client] else {
            return self.connect(client, gen);
        };
        match gen.below(32) {
            0..22 => self.send(conn, gen.message::<Request>()),
            22..25 => self.send(conn, to_vec(&Request::Ack { seen })),
            25 => self.pass(Duration::from_secs(gen.pick(&[1, 11]))),
            26 if !self.jobs.is_empty() => self.finish_job(gen.below(self.jobs.len())),
            27 if !self.jobs.is_empty() => {
                // The I/O server's answers are input too.
                let Ok(reply) = decode(&gen.message::<data::Reply>()) else { return };
                let (job, _) = self.jobs.remove(0);
                self.input(Input::Stored { job, reply });
            }
            28 => match gen.below(8) {
                0 => self.input(Input::Evict { client: ClientId(client as u64) }),
                1 => self.input(Input::Revoked { epoch: gen.number() }),
                _ => self.connect(client, gen),
            },
            29 => self.restart(),
            30 => {
                // An id that has been used, or one of the wrong kind.
                let id = RequestId::new(gen.number(), gen.number() as usize);
                self.input(Input::Message { conn, id, body: gen.message::<Request>() });
            }
            _ => self.send(conn, gen.bytes().into()),
        }
    }

    fn connect(&mut self, client: usize, gen: &mut Gen) {
        if let Some(Peer { conn, .. }) = self.peers[client].take() {
            self.input(Input::Disconnected { conn });
        }
        let rights = gen.byte();
        let [confined, read_only, root_squash] =
            [0x30, 0xc0, 0x0c].map(|bits| rights & bits == bits);
        let mut id = [client as u8; 16];
        id[..3].copy_from_slice(&[confined, read_only, root_squash].map(u8::from));
        let host = Host {
            name: client.to_string(),
            id,
            subtree: if confined { b"/a".into() } else { Vec::new() },
            read_only,
            root_squash,
            ..Host::default()
        };
        self.serial += 1;
        let conn = ConnId(self.serial);
        self.peers[client] = Some(Peer { conn, seen: Position(0) });
        self.input(Input::Connected { conn, client: ClientId(client as u64), host });
        // Or it says something else before `Ready`, or from the start.
        if rights & 3 < 3 {
            self.send(conn, to_vec(&Request::Attach { path: b"", root: None }));
        }
        if rights & 3 < 2 {
            self.send(conn, to_vec(&Request::Ready));
        }
    }

    fn send(&mut self, conn: ConnId, body: Vec<u8>) {
        self.serial += 1;
        let id = RequestId::new(self.serial, self.serial as usize);
        let id = if expects_reply(&body) { id } else { RequestId::NONE };
        self.input(Input::Message { conn, id, body });
    }

    fn restart(&mut self) {
        let store = (&self.store, self.budget);
        self.engine = Engine::in_memory(store, self.config, Box::new(Unsigned), self.now).unwrap();
        (self.peers, self.jobs) = Default::default();
    }

    fn pass(&mut self, span: Duration) {
        let end = self.now + span;
        // Time jumps, since some timers ring every second.
        self.now = end;
        while self.engine.next_deadline().is_some_and(|deadline| deadline <= end) {
            self.input(Input::Tick);
        }
    }

    fn finish_job(&mut self, index: usize) {
        let (job, request) = self.jobs.remove(index);
        self.input(Input::Stored { job, reply: success(request) });
    }

    fn input(&mut self, input: Input) {
        self.engine.handle(self.now, input);
        let mut answers = Vec::new();
        for effect in self.engine.poll().unwrap() {
            match effect {
                Effect::Send { conn, frame } => {
                    check_frame(&frame);
                    let peers = self.peers.iter_mut().flatten();
                    peers.filter(|peer| peer.conn == conn).for_each(|peer| peer.seen.0 += 1);
                }
                Effect::Close { conn, .. } => {
                    self.peers.iter_mut().for_each(|peer| _ = peer.take_if(|p| p.conn == conn));
                }
                Effect::Store { job, request, .. } => match request {
                    data::Request::Space | data::Request::Reserve { .. } => {
                        answers.push(Input::Stored { job, reply: success(request) });
                    }
                    _ => self.jobs.push((job, request)),
                },
            }
        }
        answers.into_iter().for_each(|answer| self.input(answer));
    }
}

fn success(request: data::Request) -> data::Reply {
    match request {
        data::Request::Space => data::Reply::Space { total: 1 << 30, free: 1 << 30 },
        data::Request::Promise { wanted, .. } => data::Reply::Promised { bytes: wanted },
        data::Request::Cut { .. } | data::Request::Put { .. } => {
            data::Reply::Accepted { allocated: 4096 }
        }
        _ => data::Reply::Done,
    }
}

fn check_frame(frame: &[u8]) {
    let (head, body) = frame.split_first_chunk().unwrap();
    let header = Header::parse(head).unwrap();
    assert_eq!((header.body as usize, header.payload), (body.len(), 0));
    match header.id {
        RequestId::NONE => _ = decode::<Notice>(body).unwrap(),
        _ => _ = decode::<Reply>(body).unwrap(),
    }
}
