//! An engine on a store in memory, with clients that do only what a test tells them to.

use crate::deferring::{Disk, Reserved};
use crate::requests::*;
use kinfs_mds::{Config, ConnId, Effect, Engine, Host, Input, MemoryStore, Signer, Work};
use kinfs_proto::data::{self, Mac};
use kinfs_proto::meta::{CacheMode, Fact, Kept, Notice, Outcome, Reply, Request, Rights};
use kinfs_proto::*;
use std::collections::BTreeMap;
use std::time::Duration;

pub const LEASE: Duration = limits::DEFAULT_LEASE;
pub const KEY: HashKey = HashKey { k0: 1, k1: 2 };
/// Connections from here on are between ranks.
pub const BETWEEN: u64 = 1 << 60;
pub const A: usize = 0;
pub const B: usize = 1;
pub const C: usize = 2;

pub struct FakeSigner;

impl Signer for FakeSigner {
    fn sign(&self, _: &[u8; 16], _: Ino, generation: Generation) -> Mac {
        Mac([1 + generation.0 as u8; 16])
    }
}

#[derive(Default)]
pub struct Peer {
    pub host: Host,
    conn: u64,
    pub seen: Position,
    pub closed: bool,
    /// The sum of the client's `Reserved` notices, which are not among the other notices.
    pub reserved: Reserved,
    notices: Vec<Notice>,
    pub replies: BTreeMap<RequestId, Reply<'static>>,
}

impl Peer {
    pub fn of(host: Host) -> Self {
        Self { host, ..Self::default() }
    }
}

pub struct World {
    pub engine: Engine,
    pub store: MemoryStore,
    /// The cache's budget, from the next start on.
    pub budget: usize,
    pub config: Config,
    now: Instant,
    pub peers: Vec<Peer>,
    pub jobs: Vec<(u64, data::Request)>,
    /// The payload of the latest `Put`.
    pub put: Vec<u8>,
    /// Answers the jobs about space, which are not among the others.
    pub disk: Disk,
    /// The inodes that replies have described, in order of first appearance.
    pub described: Vec<Ino>,
    /// The effects that the engine has for other ranks.
    pub outgoing: Vec<Effect>,
    pub serial: u64,
}

/// What a reply says of one inode.
pub struct Told {
    pub attrs: Attrs,
    pub rights: Rights,
    pub cache_mode: CacheMode,
    pub exact: bool,
    pub read: Mac,
}

pub fn told(reply: Reply<'_>, ino: Ino) -> Told {
    let found = reply.facts.iter().find_map(|fact| match fact {
        Fact::Inode { attrs, rights, cache_mode, exact, read } if attrs.ino == ino => {
            Some(Told { attrs, rights, cache_mode, exact, read })
        }
        _ => None,
    });
    found.unwrap_or_else(|| panic!("{reply:?} does not describe {ino:?}"))
}

pub fn synchronous() -> Config {
    Config { directory_grants: false, inline_files: false, ..Config::default() }
}

impl World {
    /// A world with three clients that may do anything.
    pub fn new() -> Self {
        Self::with(Config::default())
    }

    /// Like [`Self::new`], but no change is deferred and all contents are on the I/O server.
    pub fn synchronous() -> Self {
        Self::with(synchronous())
    }

    pub fn with(config: Config) -> Self {
        Self::on(Disk::new(1 << 32), config)
    }

    pub fn on(disk: Disk, config: Config) -> Self {
        let mut world = Self::empty(disk, config);
        for name in ["a", "b", "c"] {
            world.mount(Host { name: name.into(), ..Host::default() });
        }
        world
    }

    /// A world with no client.
    pub fn empty(disk: Disk, config: Config) -> Self {
        let (key, now) = (KEY, Instant(0));
        let store = Engine::format_in_memory(key, Time::default());
        let budget = 16 << 20;
        let engine =
            Engine::in_memory((&store, budget), config, Box::new(FakeSigner), now).unwrap();
        let (peers, jobs, put, described, outgoing) = Default::default();
        Self {
            engine,
            store,
            budget,
            config,
            now,
            peers,
            jobs,
            put,
            disk,
            described,
            outgoing,
            serial: 0,
        }
    }

    pub fn mount(&mut self, host: Host) -> usize {
        self.peers.push(Peer::of(host));
        self.reconnect(self.peers.len() - 1, &[]);
        self.peers.len() - 1
    }

    /// Connects `peer`, which claims to be the mount of `client`.
    pub fn connect(&mut self, peer: usize, client: usize) {
        self.serial += 1;
        let host = self.peers[peer].host.clone();
        self.peers[peer] = Peer { host: host.clone(), conn: self.serial, ..Peer::default() };
        let (conn, client) = (ConnId(self.serial), ClientId(client as u64));
        self.input(Input::Connected { conn, client, host });
    }

    pub fn reconnect(&mut self, peer: usize, kept: &[Kept]) {
        self.connect(peer, peer);
        self.ok(peer, Request::Attach { path: b"", root: None });
        self.send_one_way(peer, Request::Keep { inodes: List::new(kept) });
        self.send_one_way(peer, Request::Ready);
    }

    pub fn disconnect(&mut self, peer: usize) {
        self.input(Input::Disconnected { conn: ConnId(self.peers[peer].conn) });
    }

    pub fn restart(&mut self) {
        let store = (&self.store, self.budget);
        self.engine =
            Engine::in_memory(store, self.config, Box::new(FakeSigner), self.now).unwrap();
        self.jobs.clear();
        self.pass(Duration::ZERO);
    }

    /// Crashes after the engine has taken in `request`, and before that is stable.
    pub fn crash_during(&mut self, peer: usize, id: RequestId, request: Request<'_>) {
        let conn = ConnId(self.peers[peer].conn);
        self.engine.handle(self.now, Input::Message { conn, id, body: to_vec(&request) });
        self.restart();
    }

    /// Has a paused store do all of this `work` that there is.
    pub fn work(&mut self, work: Work) {
        while self.store.step(work) {}
        self.input(Input::Tick);
    }

    pub fn input(&mut self, input: Input) {
        self.engine.handle(self.now, input);
        let mut answers = Vec::new();
        for effect in self.engine.poll().unwrap() {
            match effect {
                Effect::Store { job, request, payload } => match self.disk.answer(request) {
                    Some(reply) => answers.push(Input::Stored { job, reply }),
                    None => {
                        self.jobs.push((job, request));
                        self.put = payload;
                    }
                },
                Effect::Send { conn, .. } | Effect::Close { conn, .. } if conn.0 >= BETWEEN => {
                    self.outgoing.push(effect)
                }
                Effect::Close { conn, .. } => self.at(conn).for_each(|peer| peer.closed = true),
                Effect::Send { conn, frame } => self.deliver(conn, frame.leak()),
            }
        }
        answers.into_iter().for_each(|answer| self.input(answer));
    }

    fn deliver(&mut self, conn: ConnId, frame: &'static [u8]) {
        let (header, body) = frame.split_first_chunk().unwrap();
        let peer = self.at(conn).next().unwrap();
        peer.seen.0 += 1;
        let id = Header::parse(header).unwrap().id;
        if id == RequestId::NONE {
            match decode(body).unwrap() {
                Notice::Reserved { first, count, bytes } => peer.reserved.add(first, count, bytes),
                notice => peer.notices.push(notice),
            }
            return;
        }
        let reply: Reply = decode(body).unwrap();
        assert!(peer.replies.insert(id, reply).is_none());
        if let Outcome::Inode { ino } = reply.outcome {
            self.described.extend(Some(ino).filter(|ino| !self.described.contains(ino)));
        }
    }

    fn at(&mut self, conn: ConnId) -> impl Iterator<Item = &mut Peer> {
        self.peers.iter_mut().filter(move |peer| peer.conn == conn.0)
    }

    pub fn pass(&mut self, span: Duration) {
        let end = self.now + span;
        while let Some(deadline) = self.engine.next_deadline().filter(|&at| at <= end) {
            self.now = self.now.max(deadline);
            self.input(Input::Tick);
        }
        self.now = end;
    }

    pub fn send_bytes(&mut self, peer: usize, id: RequestId, body: Vec<u8>) {
        self.input(Input::Message { conn: ConnId(self.peers[peer].conn), id, body });
    }

    pub fn send_one_way(&mut self, peer: usize, request: Request<'_>) {
        self.send_bytes(peer, RequestId::NONE, to_vec(&request));
    }

    pub fn next_id(&mut self) -> RequestId {
        self.serial += 1;
        RequestId::new(self.serial, self.serial as usize)
    }

    pub fn send(&mut self, peer: usize, request: Request<'_>) -> RequestId {
        let id = self.next_id();
        self.send_bytes(peer, id, to_vec(&request));
        id
    }

    /// Sends a request that must be parked.
    #[track_caller]
    pub fn park(&mut self, peer: usize, request: Request<'_>) -> RequestId {
        let id = self.send(peer, request);
        assert!(self.waits(peer, id), "{request:?} was answered");
        id
    }

    pub fn waits(&self, peer: usize, id: RequestId) -> bool {
        !self.peers[peer].replies.contains_key(&id)
    }

    /// The reply to a request that must have succeeded.
    #[track_caller]
    pub fn reply(&mut self, peer: usize, id: RequestId) -> Reply<'static> {
        let reply = self.peers[peer].replies.remove(&id).expect("it is still waiting");
        assert!(!matches!(reply.outcome, Outcome::Failed { .. }), "{reply:?}");
        reply
    }

    #[track_caller]
    pub fn ok(&mut self, peer: usize, request: Request<'_>) -> Reply<'static> {
        let id = self.send(peer, request);
        self.reply(peer, id)
    }

    #[track_caller]
    pub fn fails(&mut self, peer: usize, request: Request<'_>, error: Error) {
        let id = self.send(peer, request);
        let outcome = self.peers[peer].replies.remove(&id).map(|reply| reply.outcome);
        assert_eq!(outcome, Some(Outcome::Failed { error }));
    }

    /// The inode that a request finds or makes, with everybody acknowledging at once.
    #[track_caller]
    pub fn ino(&mut self, peer: usize, request: Request<'_>) -> Ino {
        match self.done(peer, request).outcome {
            Outcome::Inode { ino } => ino,
            outcome => panic!("{outcome:?}"),
        }
    }

    /// A request that succeeds once everybody has acknowledged.
    #[track_caller]
    pub fn done(&mut self, peer: usize, request: Request<'_>) -> Reply<'static> {
        let id = self.send(peer, request);
        if self.waits(peer, id) {
            (0..self.peers.len()).for_each(|peer| _ = self.ack(peer));
        }
        self.reply(peer, id)
    }

    /// A file in the root, which A has made and all three hold.
    pub fn common_file(&mut self, name: &str) -> Ino {
        let ino = self.ino(A, create(Ino::ROOT, name, Kind::File));
        [B, C].into_iter().for_each(|peer| _ = self.ok(peer, Request::Open { ino }));
        ino
    }

    #[track_caller]
    pub fn stat(&mut self, peer: usize, ino: Ino) -> Told {
        told(self.ok(peer, stat(ino)), ino)
    }

    pub fn notices(&mut self, peer: usize) -> Vec<Notice> {
        std::mem::take(&mut self.peers[peer].notices)
    }

    /// Takes the notices that have come, and acknowledges them.
    pub fn ack(&mut self, peer: usize) -> Vec<Notice> {
        let notices = self.notices(peer);
        self.send_one_way(peer, Request::Ack { seen: self.peers[peer].seen });
        notices
    }

    pub fn give_back(&mut self, peer: usize, seen: Position, inodes: &[Ino]) {
        let (inodes, names, accessed) = (List::new(inodes), List::default(), List::default());
        self.send_one_way(peer, Request::GiveBack { seen, inodes, names, accessed });
    }

    /// Answers the I/O server's one job, and says what it was.
    #[track_caller]
    pub fn store(&mut self, reply: data::Reply) -> data::Request {
        let [(job, request)] = std::mem::take(&mut self.jobs)[..] else { panic!("not one job") };
        self.input(Input::Stored { job, reply });
        request
    }

    /// Answers one of the I/O server's jobs with success.
    pub fn finish_job(&mut self, index: usize) {
        let (job, request) = self.jobs.swap_remove(index);
        let cut = matches!(request, data::Request::Cut { .. } | data::Request::Put { .. });
        self.input(Input::Stored { job, reply: if cut { STORED } else { data::Reply::Done } });
    }

    /// The inode and the path of the damage that has been met since the last call.
    pub fn damage(&mut self) -> Vec<(Option<Ino>, Option<String>)> {
        let all = self.engine.take_damage();
        let path =
            |damage| self.engine.path_to(damage).map(|path| String::from_utf8(path).unwrap());
        all.iter().map(|damage| (damage.ino, path(damage))).collect()
    }

    pub fn count(&self, name: &str) -> u64 {
        self.engine.stats().into_iter().find(|stat| stat.0 == name).unwrap().1
    }
}
