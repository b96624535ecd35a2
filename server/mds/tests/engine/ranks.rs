//! Several engines, and what their daemons would do for them.

use crate::{deferring::*, requests::*, world::*};
use kinfs_mds::check::{check_part, Part};
use kinfs_mds::{Config, ConnId, Effect, Fault, Host, Input, Maps, MemoryStore, TransferStore};
use kinfs_proto::meta::{Anchor, Kept, Notice, Outcome, Request};
use kinfs_proto::{ClientId, Error, Header, Ino, Kind, List, Rank, Ranks};
use kinfs_store::maps::{
    Backend, BlockingAdapter, DatabaseSnapshot, Found, Progress, ThreeQueues, Transaction, Want,
};

pub const RANKS: usize = 3;

pub fn rank(number: usize) -> Rank {
    Rank::new(number as u8).unwrap()
}

pub fn pin(dir: Ino, to: usize) -> Request<'static> {
    Request::Pin { dir, rank: rank(to) }
}

/// A store whose machine stops after so many transactions.
pub struct Mortal(pub MemoryStore, pub usize);

impl Backend for Mortal {
    fn read(&mut self, want: Want) -> Result<Found, Fault> {
        self.0.read(want)
    }

    fn fetch(&mut self, want: Want, request: u64) {
        self.0.fetch(want, request);
    }

    fn snapshot(&self) -> Result<DatabaseSnapshot, Fault> {
        self.0.snapshot()
    }

    fn append(&mut self, transaction: Transaction) {
        self.1 = self.1.saturating_sub(1);
        if self.1 > 0 {
            self.0.append(transaction);
        }
    }

    fn write_back(&mut self) {
        self.0.write_back();
    }

    fn start(&mut self) {
        self.0.start();
    }

    fn progress(&mut self) -> Result<Option<Progress>, Fault> {
        if self.1 == 0 {
            return Err(Fault::Damaged("the power is off".into()));
        }
        self.0.progress()
    }

    fn is_short(&self) -> bool {
        false
    }
}

pub struct Cluster {
    worlds: Vec<World>,
    /// Each rank's connection to the root's.
    lines: [Option<ConnId>; RANKS],
    dialled: u64,
    transfers: u64,
    /// How often a bundle has been applied in part.
    pub crashes: usize,
}

impl Cluster {
    pub fn new() -> Self {
        Self::with(synchronous())
    }

    pub fn with(config: Config) -> Self {
        let others = (1..RANKS).map(|number| {
            let mut world =
                World::empty(Disk::new(1 << 32), Config { rank: rank(number), ..config });
            let host = |name: &str| Host { name: name.into(), ..Host::default() };
            world.peers.extend(["a", "b", "c"].map(|name| Peer::of(host(name))));
            world
        });
        let worlds = [World::with(config)].into_iter().chain(others).collect();
        let mut cluster =
            Self { worlds, lines: [None; RANKS], dialled: 0, transfers: 0, crashes: 0 };
        (0..RANKS).for_each(|number| cluster.started(number));
        cluster
    }

    /// One rank, once all have heard what they had to say to each other. A mount has one sequence
    /// of ids for all of them.
    pub fn at(&mut self, number: usize) -> &mut World {
        while (0..RANKS).any(|from| self.carry(from)) {}
        self.worlds[number].serial = self.worlds.iter().map(|world| world.serial).max().unwrap();
        &mut self.worlds[number]
    }

    fn carry(&mut self, from: usize) -> bool {
        let effects = std::mem::take(&mut self.worlds[from].outgoing);
        for effect in &effects {
            let (Effect::Send { conn, .. } | Effect::Close { conn, .. }) = *effect else {
                panic!()
            };
            let Some(rank_number) = self.lines.iter().position(|&line| line == Some(conn)) else {
                continue;
            };
            self.worlds[if from == 0 { rank_number } else { 0 }].input(match effect {
                Effect::Send { frame, .. } => {
                    let (header, body) = frame.split_first_chunk().unwrap();
                    Input::Message {
                        conn,
                        id: Header::parse(header).unwrap().id,
                        body: body.into(),
                    }
                }
                _ => Input::Disconnected { conn },
            });
        }
        !effects.is_empty()
    }

    /// Drops all between a rank and the root's, and tells neither.
    pub fn cut(&mut self, number: usize) {
        self.at(number);
        self.lines[number] = None;
    }

    pub fn dial(&mut self, number: usize) {
        self.dialled += 1;
        let (conn, client) = (ConnId(BETWEEN + self.dialled), ClientId::of_rank(rank(number)));
        self.lines[number] = Some(conn);
        self.worlds[0].input(Input::Connected { conn, client, host: Host::default() });
        self.worlds[number].input(Input::Upstream { conn });
    }

    fn started(&mut self, number: usize) {
        self.worlds[number].input(Input::Served { ranks: Ranks::from_iter((0..RANKS).map(rank)) });
        (1..RANKS).filter(|&other| number == 0 || other == number).for_each(|it| self.dial(it));
    }

    pub fn restart(&mut self, number: usize) {
        self.worlds[number].restart();
        self.started(number);
    }

    /// Restarts the ranks. None hears of another before all have started again.
    pub fn restart_all(&mut self) {
        self.worlds.iter_mut().for_each(World::restart);
        (0..RANKS).for_each(|number| self.started(number));
    }

    /// The store of a rank, on a machine that stops at its transaction number `life`.
    pub fn transfer_store<'a>(
        &self,
        number: usize,
        blocking: &'a BlockingAdapter,
        life: usize,
    ) -> TransferStore<'a> {
        let store = Mortal(self.worlds[number].store.reopen(), life);
        let maps = Maps::new(Box::new(store), Box::new(ThreeQueues::default()), 1 << 20);
        TransferStore::new(maps, blocking, rank(number)).unwrap()
    }

    /// Moves what is ready to leave rank `from`, with a crash before each transaction, and starts
    /// both ranks again.
    pub fn transfer(&mut self, from: usize) -> Result<(), Error> {
        let export = self.at(from).engine.pending_export().expect("nothing is ready to leave");
        let ((blocking, _wake), to) = (BlockingAdapter::new(), export.to.number().into());
        let packed = self
            .transfer_store(from, &blocking, usize::MAX)
            .pack(export, self.transfers + 1)
            .unwrap();
        if let Ok(bundle) = &packed {
            self.transfers += 1;
            for number in [to, from] {
                let lives = (1..).take_while(|&life| {
                    self.transfer_store(number, &blocking, life).apply(bundle).is_err()
                });
                self.crashes += lives.count();
                self.transfer_store(number, &blocking, 1)
                    .apply(bundle)
                    .expect("there is nothing left to do");
            }
            self.restart(to);
        }
        self.restart(from);
        let top = export.top;
        packed
            .map(drop)
            .inspect_err(|&error| self.at(from).input(Input::ExportFailed { top, error }))
    }

    /// Connects a mount again, and gives what it is told.
    pub fn rejoin(
        &mut self,
        number: usize,
        peer: usize,
        keep: &[Kept],
        trace: &[Kept],
    ) -> Vec<Notice> {
        let w = self.at(number);
        w.connect(peer, peer);
        let root = Some(Anchor { root: ROOT, incarnation: 0 });
        w.ok(peer, Request::Attach { path: b"", root });
        w.send_one_way(peer, Request::Keep { inodes: List::new(keep) });
        w.send_one_way(peer, Request::Trace { inodes: List::new(trace) });
        w.send_one_way(peer, Request::Ready);
        w.notices(peer)
    }

    /// All three mounts come back to both ranks, and A has whichever of `inodes` are there.
    pub fn rejoin_all(&mut self, ranks: [usize; 2], inodes: &[Ino]) {
        let inodes = Vec::from_iter(inodes.iter().copied().map(kept));
        for number in ranks {
            [B, C].into_iter().for_each(|peer| _ = self.rejoin(number, peer, &[], &[]));
            self.rejoin(number, A, &[], &inodes);
        }
    }

    /// Has A move `top` between the root's rank and another, where nothing is in the way.
    pub fn pin(&mut self, top: Ino, (from, to): (usize, usize), inodes: &[Ino]) {
        self.at(from).park(A, pin(top, to));
        self.transfer(from).unwrap();
        self.rejoin_all([from, to], inodes);
        assert_eq!(self.at(to).ok(A, pin(top, to)).outcome, Outcome::Done);
    }

    /// `/a/top/file`, with `top` at rank 1.
    pub fn pinned() -> (Self, [Ino; 3]) {
        let mut cluster = Self::new();
        let inodes = cluster.tree();
        cluster.pin(inodes[1], (0, 1), &inodes);
        (cluster, inodes)
    }

    /// Makes `/a/top/file`, with nothing pinned.
    pub fn tree(&mut self) -> [Ino; 3] {
        let w = self.at(0);
        let a = w.ino(A, create(ROOT, "a", Kind::Directory));
        let top = w.ino(A, create(a, "top", Kind::Directory));
        [a, top, w.ino(A, create(top, "file", Kind::File))]
    }

    pub fn outcome(
        &mut self,
        number: usize,
        peer: usize,
        request: Request<'_>,
    ) -> Outcome<'static> {
        self.at(number).ok(peer, request).outcome
    }

    /// A change at the root's rank that others have to hear of.
    pub fn announced(&mut self, request: Request<'_>) {
        let id = self.at(0).send(A, request);
        (0..3).for_each(|peer| _ = self.at(0).ack(peer));
        self.at(0).reply(A, id);
    }

    /// Checks each store, and gives the inodes that there are. The engines are of no more use.
    #[track_caller]
    pub fn check(mut self) -> u64 {
        let mut inodes = 0;
        for number in 0..RANKS {
            let (w, part) = (self.at(number), Part { rank: rank(number), ..Part::default() });
            inodes += if w.count("transfers") > 0 || number == 0 { w.count("inodes") } else { 0 };
            let verdict = check_part(&mut w.store.reopen(), &part, None, (KEY, NOW)).unwrap();
            let problems = verdict.report.problems.listed;
            assert!(problems.is_empty(), "at rank {number}: {problems:?}");
        }
        inodes
    }
}
