//! The engine on the local store's real threads, crashed at every write and sync of a workload.

mod disk;
#[path = "../engine/requests.rs"]
#[allow(dead_code)] // The other tests use the rest.
mod requests;
mod upgrade;

use disk::{Disk, Event, Replay};
use kinfs_mds::{Config, ConnId, Effect, Engine, Host, Input, Maps, Signer};
use kinfs_proto::meta::{Outcome, RenameMode, Reply, Request, XattrMode};
use kinfs_proto::*;
use kinfs_store::cache::{Partitions, StoreCache};
use kinfs_store::maps::local::{Files, LocalStore};
use kinfs_store::maps::staged::{Pipeline, Wake};
use kinfs_store::maps::ThreeQueues;
use requests::*;
use std::collections::BTreeMap;
use std::sync::{mpsc, Arc};
use std::time::Duration;

const SEED: u64 = 1;
/// This size has the journal used many times over, and some transactions do not fit a segment.
const SEGMENT: usize = 8 << 10;
const CACHE: usize = 64 << 10;
const ROUNDS: usize = 70;

/// The root's entries, each with its mode.
type Tree = BTreeMap<String, (Ino, u16)>;

struct NoTickets;

impl Signer for NoTickets {
    fn sign(&self, _: &[u8; 16], _: Ino, _: Generation) -> data::Mac {
        data::Mac::default()
    }
}

fn open_maps(files: Files, wake: Wake) -> Maps {
    let cache = StoreCache::new(Box::new(Partitions::default()), CACHE);
    let store = LocalStore::open(files, cache, Pipeline::spawn, wake).unwrap();
    Maps::new(Box::new(store), Box::new(ThreeQueues::default()), CACHE)
}

/// A server with one client.
struct Server {
    engine: Engine,
    progress: mpsc::Receiver<()>,
    sequence: u64,
}

impl Server {
    fn start(disk: &Disk) -> Self {
        let (wake, progress) = mpsc::channel();
        let maps = open_maps(disk.files(), Arc::new(move || _ = wake.send(())));
        let config = Config { directory_grants: false, inline_files: false, ..Config::default() };
        let engine = Engine::start(maps, config, Box::new(NoTickets), Instant(0)).unwrap();
        let mut server = Self { engine, progress, sequence: 0 };
        let (conn, client, host) = (ConnId(1), ClientId(1), Host::default());
        server.engine.handle(Instant(0), Input::Connected { conn, client, host });
        server.call(&[Request::Attach { path: b"", root: None }]);
        server.send(RequestId::NONE, &Request::Ready);
        server
    }

    fn send(&mut self, id: RequestId, request: &Request<'_>) {
        self.engine
            .handle(Instant(0), Input::Message { conn: ConnId(1), id, body: to_vec(request) });
    }

    /// Sends all of `requests`, with the store at work in between, and waits until all succeed.
    fn call(&mut self, requests: &[Request<'_>]) -> Vec<Vec<u8>> {
        let (mut replies, mut unsent) = (BTreeMap::new(), requests.iter().enumerate());
        self.sequence += 1;
        while replies.len() < requests.len() {
            match unsent.next() {
                Some((slot, request)) => self.send(RequestId::new(self.sequence, slot), request),
                None if self.engine.next_deadline() == Some(Instant(0)) => {}
                None => self.progress.recv_timeout(Duration::from_secs(100)).unwrap(),
            }
            for effect in self.engine.poll().unwrap() {
                let Effect::Send { frame, .. } = effect else { continue };
                let (header, body) = frame.split_first_chunk().unwrap();
                let id = Header::parse(header).unwrap().id;
                if id != RequestId::NONE {
                    let outcome = decode::<Reply>(body).unwrap().outcome;
                    assert!(!matches!(outcome, Outcome::Failed { .. }), "{outcome:?}");
                    replies.insert(id, body.to_vec());
                }
            }
        }
        replies.into_values().collect()
    }

    fn tree(&mut self) -> Tree {
        let reply = self.call(&[prefetch(ROOT, Some(NameHash::FIRST), 1024)]).remove(0);
        let Reply { outcome: Outcome::Fragments { entries, .. }, facts, .. } =
            decode(&reply).unwrap()
        else {
            panic!("the root was not listed")
        };
        let mode = |ino| {
            facts.iter().find_map(|fact| match fact {
                meta::Fact::Inode { attrs, .. } if attrs.ino == ino => Some(attrs.mode),
                _ => None,
            })
        };
        let name = |name: Name<'_>| String::from_utf8(name.as_bytes().into()).unwrap();
        entries
            .iter()
            .map(|e| (name(e.name), (e.target.ino, mode(e.target.ino).unwrap())))
            .collect()
    }
}

/// Rounds of changes at once, each to a name of its own. Gives the tree before and after each.
fn work(disk: &Disk, random: &mut fastrand::Rng) -> Vec<Tree> {
    let (mut server, mut trees) = (Server::start(disk), vec![Tree::new()]);
    for round in 1..=ROUNDS {
        let (old, mut new) = (&trees[round - 1], trees[round - 1].clone());
        let fresh = Vec::from_iter((0..random.usize(1..5)).map(|at| format!("{round}.{at}")));
        let (large, mut victims) =
            (vec![7; random.usize(..2 * SEGMENT)], random.choose_multiple(old, 3));
        let requests = Vec::from_iter(fresh.iter().map(|name| {
            let victim = victims.pop().filter(|_| random.bool());
            let Some((victim, &(ino, mode))) = victim else {
                return create(ROOT, name, Kind::File);
            };
            new.remove(victim);
            match random.u8(..4) {
                0 => unlink(ROOT, victim, ino),
                1 => {
                    new.insert(name.clone(), (ino, mode));
                    rename(
                        (place(ROOT, victim), ino),
                        (place(ROOT, name), None),
                        RenameMode::Replace,
                    )
                }
                kind => {
                    new.insert(victim.clone(), (ino, round as u16));
                    let (name, value, mode) = (&b"user.x"[..], Some(&large[..]), XattrMode::Any);
                    let permissions = Some(round as u16);
                    let xattr =
                        Request::SetXattr { caller: CALLER, ino, name, value, mode, permissions };
                    if kind == 2 {
                        xattr
                    } else {
                        chmod(ino, round as u16)
                    }
                }
            }
        }));
        for ((request, reply), name) in requests.iter().zip(server.call(&requests)).zip(&fresh) {
            let outcome = decode::<Reply>(&reply).unwrap().outcome;
            if let (Request::Create { .. }, Outcome::Inode { ino }) = (request, outcome) {
                new.insert(name.clone(), (ino, 0o755));
            }
        }
        disk.record(Event::Acknowledged(round));
        trees.push(new);
    }
    trees
}

/// Each file is as it was before a round, or as that round left it.
fn check(found: &Tree, before: &Tree, after: &Tree) {
    let by_inode = |tree: &Tree| {
        BTreeMap::from_iter(tree.iter().map(|(name, &(ino, mode))| (ino, (name.clone(), mode))))
    };
    let [now, old, new] = [found, before, after].map(by_inode);
    assert_eq!(now.len(), found.len(), "a rename was half done");
    for ino in now.keys().chain(old.keys()).chain(new.keys()) {
        assert!(
            [old.get(ino), new.get(ino)].contains(&now.get(ino)),
            "{ino:?} is {:?}",
            now.get(ino)
        );
    }
}

#[test]
fn every_acknowledged_change_survives_a_crash_at_every_write_and_sync() {
    println!("seed {SEED}");
    let (blank, mut random) = (Disk::default(), fastrand::Rng::with_seed(SEED));
    blank.files().format(SEGMENT, &Engine::format(HashKey::default(), NOW)).unwrap();
    let (formatted, _) = blank.take();
    // The events start with those of opening the store, which is a recovery too.
    let (disk, mut replay) = (Disk::new(formatted.clone()), Replay::new(formatted));
    let trees = work(&disk, &mut random);
    let (mut round, mut points, mut journalled) = (0, 0, 0);
    for event in disk.take().1 {
        match event {
            Event::Acknowledged(latest) => {
                round = latest;
                continue;
            }
            Event::Write { file: 0, ref bytes, .. } => journalled += bytes.len(),
            _ => {}
        }
        replay.advance(event);
        points += 1;
        for image in replay.crashes(&mut random) {
            let found = Server::start(&Disk::new(image)).tree();
            check(&found, &trees[round], &trees[ROUNDS.min(round + 1)]);
        }
    }
    println!("{points} points, {journalled} bytes");
    assert!(points > 2 * ROUNDS && journalled > 2 * 4 * SEGMENT);
}
