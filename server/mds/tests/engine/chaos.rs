//! Clients that keep to no rule but the order of `Attach`, `Keep` and `Ready`.

use crate::{requests::*, world::*};
use kinfs_proto::limits::SESSION_LINGER;
use kinfs_proto::meta::{
    Grant, Kept, Lock, LockClass, LockMode, Outcome, RenameMode, Request, Rights,
};
use kinfs_proto::{Generation, Ino, Kind, Position};
use std::time::Duration;

struct Dice(u64);

impl Dice {
    fn below(&mut self, limit: u64) -> u64 {
        self.0 = self.0.wrapping_mul(6364136223846793005).wrapping_add(1);
        (self.0 >> 33) % limit
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len() as u64) as usize]
    }

    fn ino(&mut self) -> Ino {
        Ino(1 + self.below(8))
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
        match self.below(20) {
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
            _ => Request::Open { ino },
        }
    }
}

fn step(w: &mut World, dice: &mut Dice) {
    let peer = dice.pick(&[A, B, C]);
    match dice.below(200) {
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
    for seed in 0..300 {
        println!("seed {seed}");
        let (mut w, mut dice) = (World::new(), Dice(seed));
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
        for same in inodes {
            let Told { attrs, exact, rights, .. } =
                told(w.ok(A, Request::Open { ino: same[0] }), same[0]);
            let nlink = if attrs.kind == Kind::Directory { 1 } else { attrs.nlink as usize };
            assert_eq!((nlink, exact, rights.contains(Rights::STATUS)), (same.len(), true, true));
        }
    }
}
