use crate::{requests::*, world::*};
use kinfs_proto::meta::LockMode::{Exclusive, Shared, Unlocked};
use kinfs_proto::meta::{Kept, Lock, LockClass, LockMode, Notice, Outcome, Request};
use kinfs_proto::{Error, Ino};

fn range(mode: LockMode, start: u64, end: u64) -> Lock {
    Lock { class: LockClass::Range, mode, owner: 1, pid: 7, start, end }
}

fn whole(mode: LockMode) -> Lock {
    Lock { class: LockClass::Whole, pid: 0, ..range(mode, 0, u64::MAX) }
}

fn take(w: &mut World, peer: usize, ino: Ino, lock: Lock) -> bool {
    w.ok(peer, Request::SetLock { ino, lock, wait: true }).outcome == Outcome::Done
}

fn in_the_way(w: &mut World, ino: Ino, byte: u64) -> Option<(LockMode, u64, u64)> {
    match w.ok(C, Request::TestLock { ino, lock: range(Exclusive, byte, byte) }).outcome {
        Outcome::Conflict { lock: Lock { mode, start, end, pid: 0, .. } } => {
            Some((mode, start, end))
        }
        _ => None,
    }
}

#[test]
fn ranges_split_and_merge_as_in_a_model_of_single_bytes() {
    const BYTES: u64 = 24;
    let mut seed = 1u64;
    println!("seed {seed}");
    let mut below = |limit: u64| {
        seed = seed.wrapping_mul(6364136223846793005).wrapping_add(1);
        (seed >> 33) % limit
    };
    let mut w = World::synchronous();
    let ino = w.common_file("f");
    let mut model = [Unlocked; BYTES as usize];
    for _ in 0..300 {
        let (mode, start) = ([Unlocked, Shared, Exclusive][below(3) as usize], below(BYTES));
        let end = start + below(BYTES - start);
        assert!(take(&mut w, A, ino, range(mode, start, end)));
        model[start as usize..=end as usize].fill(mode);
        let mut start = 0;
        for run in model.chunk_by(|a, b| a == b) {
            let end = start + run.len() as u64 - 1;
            assert_eq!(
                in_the_way(&mut w, ino, end),
                (run[0] != Unlocked).then_some((run[0], start, end))
            );
            start = end + 1;
        }
    }
}

#[test]
fn a_waiter_is_told_once_its_range_is_free_unless_it_has_cancelled() {
    let mut w = World::synchronous();
    let (ino, lock) = (w.common_file("f"), range(Exclusive, 5, 5));
    assert!(take(&mut w, A, ino, range(Exclusive, 0, 9)));
    assert!(!take(&mut w, B, ino, lock) && !take(&mut w, C, ino, lock));
    w.send_one_way(C, Request::CancelWait { ino, lock });
    take(&mut w, A, ino, range(Unlocked, 0, 4));
    assert_eq!(w.notices(B), []);
    take(&mut w, A, ino, range(Unlocked, 5, 5));
    assert_eq!((w.notices(B), w.notices(C)), (vec![Notice::LockFreed { ino }], vec![]));
}

#[test]
fn a_cycle_of_processes_is_a_deadlock_and_one_of_open_files_is_not() {
    for pid in [7, 0] {
        let mut w = World::synchronous();
        let (files, lock) = (["f", "g"].map(|name| w.common_file(name)), range(Exclusive, 0, 0));
        let lock = Lock { pid, ..lock };
        assert!(take(&mut w, A, files[0], lock) && take(&mut w, B, files[1], lock));
        assert!(!take(&mut w, A, files[1], lock));
        match pid {
            0 => assert!(!take(&mut w, B, files[0], lock)),
            _ => w.fails(B, Request::SetLock { ino: files[0], lock, wait: true }, Error::Deadlock),
        }
    }
}

#[test]
fn converting_an_flock_drops_the_old_one_and_ranges_are_another_matter() {
    let mut w = World::synchronous();
    let ino = w.common_file("f");
    assert!(take(&mut w, C, ino, range(Exclusive, 0, 9)));
    assert!(take(&mut w, A, ino, whole(Shared)) && take(&mut w, B, ino, whole(Shared)));
    assert!(!take(&mut w, A, ino, whole(Exclusive)));
    assert!(take(&mut w, B, ino, whole(Exclusive)));
}

#[test]
fn a_silent_holder_loses_all_its_locks_on_the_file_to_a_waiter() {
    let mut w = World::synchronous();
    let ino = w.common_file("f");
    assert!(take(&mut w, A, ino, whole(Exclusive)) && take(&mut w, A, ino, range(Shared, 0, 0)));
    assert!(!take(&mut w, B, ino, whole(Shared)));
    w.pass(LEASE);
    assert!(w.peers[A].closed);
    assert_eq!((w.notices(B), w.count("locks")), (vec![Notice::LockFreed { ino }], 0));
    w.reconnect(A, &[Kept { locks: true, ..kept(ino) }]);
    assert_eq!(w.notices(A), [Notice::LocksLost { ino }]);
}

#[test]
fn locks_outlive_a_restart_and_end_with_the_mount() {
    let mut w = World::synchronous();
    let ino = w.common_file("f");
    assert!(take(&mut w, A, ino, range(Exclusive, 2, 4)));
    w.restart();
    w.reconnect(C, &[kept(ino)]);
    assert_eq!(in_the_way(&mut w, ino, 3), Some((Exclusive, 2, 4)));
    w.reconnect(A, &[Kept { locks: true, ..kept(ino) }]);
    assert_eq!(w.notices(A), []);
    w.ok(A, Request::Detach);
    assert_eq!(in_the_way(&mut w, ino, 3), None);
}
