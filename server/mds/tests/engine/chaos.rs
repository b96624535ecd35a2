//! Clients that keep to no rule but the order of `Attach`, `Keep` and `Ready`.

use crate::{deferring::*, requests::*, world::*};
use kinfs_mds::Config;
use kinfs_proto::limits::SESSION_LINGER;
use kinfs_proto::meta::{
    inline_cost, Deferred, Grant, Kept, Lock, LockClass, LockMode, Outcome, RenameMode, Request,
    Rights,
};
use kinfs_proto::{Generation, Ino, Kind, List, Position};
use std::time::Duration;

struct Dice {
    state: u64,
    /// The root and the first inodes to be made.
    inodes: Vec<Ino>,
}

impl Dice {
    fn below(&mut self, limit: u64) -> u64 {
        self.state = self.state.wrapping_mul(6364136223846793005).wrapping_add(1);
        (self.state >> 33) % limit
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len() as u64) as usize]
    }

    fn ino(&mut self) -> Ino {
        let index = self.below(8);
        self.inodes.get(index as usize).copied().unwrap_or(Ino(1 + index))
    }

    fn name(&mut self) -> &'static str {
        self.pick(&["a", "b", "c"])
    }

    fn kept(&mut self) -> Kept {
        let grant = self.pick(&[None, Some(Grant::Read), Some(Grant::Write)]);
        Kept { ino: self.ino(), grant, generation: Generation(1 + self.below(3)), locks: true }
    }

    fn lock(&mut self) -> Lock {
        let class = self.pick(&[LockClass::Range, LockClass::Whole]);
        let mode = self.pick(&[LockMode::Unlocked, LockMode::Shared, LockMode::Exclusive]);
        Lock { class, mode, owner: self.below(2), pid: 1, start: self.below(4), end: self.below(9) }
    }

    fn request(&mut self) -> Request<'static> {
        let (ino, other, name) = (self.ino(), self.ino(), self.name());
        let dir = self.pick(&[ROOT, ROOT, other]);
        match self.below(23) {
            0 => create(dir, name, self.pick(&[Kind::File, Kind::Directory])),
            1 => create_for_writing(name),
            2 => link(dir, name, ino),
            3 => self.pick(&[unlink(dir, name, ino), rmdir(dir, name, ino)]),
            4 | 5 => {
                let to = (place(self.ino(), self.name()), self.pick(&[None, Some(other)]));
                let mode = self.pick(&[RenameMode::Replace, RenameMode::Exchange]);
                rename((place(dir, name), ino), to, mode)
            }
            6 => self.pick(&[touch(ino), chmod(ino, 0o700)]),
            7 | 8 => acquire(ino, self.pick(&[Grant::Read, Grant::Write])),
            9 => release(ino, self.pick(&[None, Some(5)]), self.pick(&[false, true])),
            10 => Request::Truncate { ino, written: written(self.below(9)) },
            11 => Request::SetLock { ino, lock: self.lock(), wait: true },
            12 => self.pick(&[list(dir), Request::Locate { dir }]),
            13 => stat(ino),
            14 => lookup(dir, name),
            15 => Request::Spill { ino },
            16 => Request::ReadInline { ino, ahead: List::new(vec![other].leak()) },
            17 => self.pick(&[prefetch(dir, None, 9), walk_from(dir, name, "a/b")]),
            _ => Request::Open { ino },
        }
    }
}

/// Logs a change, which may well be impossible.
fn defer(w: &mut World, dice: &mut Dice, peer: usize) {
    let next = w.peers[peer].reserved.numbers.pop_front();
    let request = dice.request();
    let change = Deferred::of(&request, next).unwrap_or(fill(dice.ino(), 2, b"bytes"));
    let first = w.count("messages_in") + 100_000 * dice.below(3);
    w.batch(peer, first, &[change]);
    if w.peers[peer].closed {
        w.reconnect(peer, &[dice.kept(), dice.kept()]);
    }
}

fn step(w: &mut World, dice: &mut Dice) {
    let peer = dice.pick(&[A, B, C]);
    dice.inodes =
        [ROOT].into_iter().chain(w.described.iter().copied().filter(|&ino| ino != ROOT)).collect();
    match dice.below(230) {
        0 => {
            w.restart();
            [A, B, C].into_iter().for_each(|peer| w.reconnect(peer, &[dice.kept(), dice.kept()]));
        }
        1 => _ = w.send(peer, Request::Detach),
        2 => w.disconnect(peer),
        3..9 => w.reconnect(peer, &[dice.kept(), dice.kept()]),
        9..14 => w.pass(Duration::from_secs(dice.below(12))),
        14..20 => {
            let seen = Position(w.peers[peer].seen.0.saturating_sub(dice.below(3)));
            w.give_back(peer, seen, &[dice.ino()]);
        }
        20..30 if !w.jobs.is_empty() => w.finish_job(dice.below(w.jobs.len() as u64) as usize),
        20..70 => _ = w.ack(peer),
        70..85 => w.send_one_way(peer, Request::ReturnDelegation),
        85..100 => defer(w, dice, peer),
        _ => _ = w.send(peer, dice.request()),
    }
}

fn finish_jobs(w: &mut World) {
    while !w.jobs.is_empty() {
        w.finish_job(0);
    }
}

/// Checks the counts of each directory from `dir` down, and collects where its entries lead.
fn walk(w: &mut World, dir: Ino, links: &mut Vec<Ino>) {
    w.ok(A, Request::Open { ino: dir });
    let Outcome::Entries { entries, .. } = w.ok(A, list(dir)).outcome else { panic!() };
    let subdirs = || entries.iter().filter(|entry| entry.target.kind == Kind::Directory);
    let attrs = w.stat(A, dir).attrs;
    assert_eq!((attrs.size as usize, attrs.nlink as usize), (entries.len(), 2 + subdirs().count()));
    links.extend(entries.iter().map(|entry| entry.target.ino));
    subdirs().for_each(|entry| walk(w, entry.target.ino, links));
}

#[test]
fn whatever_clients_do_every_wait_ends_and_nothing_leaks() {
    for seed in 0..600 {
        println!("seed {seed}");
        let config = if seed % 2 == 0 { synchronous() } else { Config::default() };
        let (mut w, mut dice) = (World::with(config), Dice { state: seed, inodes: vec![] });
        if seed % 3 == 0 {
            w.budget = 16 << 10;
        }
        (0..600).for_each(|_| step(&mut w, &mut dice));
        while w.count("parked") > 0 {
            let before = w.count("parked");
            for _ in 0..3 {
                w.pass(LEASE);
                finish_jobs(&mut w);
            }
            assert!(w.count("parked") < before);
        }
        [A, B, C].into_iter().for_each(|peer| w.disconnect(peer));
        w.pass(SESSION_LINGER);
        finish_jobs(&mut w);
        assert_eq!(["sessions", "holds", "locks"].map(|name| w.count(name)), [0; 3]);

        w.reconnect(A, &[]);
        let mut links = vec![ROOT];
        walk(&mut w, ROOT, &mut links);
        links.sort();
        let inodes = links.chunk_by(Ino::eq);
        assert_eq!(inodes.clone().count() as u64, w.count("inodes"));
        let mut inline_bytes = 0;
        for same in inodes {
            let Told { attrs, exact, rights, .. } =
                told(w.ok(A, Request::Open { ino: same[0] }), same[0]);
            let nlink = if attrs.kind == Kind::Directory { 1 } else { attrs.nlink as usize };
            assert_eq!((nlink, exact, rights.contains(Rights::STATUS)), (same.len(), true, true));
            if attrs.inline {
                inline_bytes += inline_cost(w.read(A, same[0]).unwrap().len() as u64);
            }
        }
        assert_eq!(inline_bytes, w.count("inline_bytes"));
        assert!((inline_bytes..=inline_bytes + 5 * MIB).contains(&w.disk.reserved));
        // These clients fill files without saying how far.
        let mut problems = crate::checking::verdict(&w.store).report.problems.listed;
        problems.retain(|problem| !problem.text.starts_with("its size is"));
        assert!(problems.is_empty(), "{problems:?}");
    }
}
