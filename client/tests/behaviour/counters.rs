//! The table of invalidation counters, which grows with the cache.

use crate::rig::*;
use kinfs_client::{Need, Token};
use kinfs_proto::meta::{Notice, Rights};
use kinfs_proto::{limits::MIN_COUNTERS, Ino};

/// Prefetches `count` more files with their names, in replies of a few hundred.
fn fill(rig: &mut Rig, count: u64) {
    for first in (100..100 + count).step_by(250) {
        rig.prefetch_files(files(first..first + 250));
    }
}

fn invalidate(rig: &mut Rig, ino: Ino) {
    rig.notice(Notice::Invalidate { ino, rights: Rights::STATUS, name: None });
}

#[test]
fn an_invalidation_in_a_large_cache_disturbs_almost_no_other_token() {
    let (mut rig, changed) = (Rig::new(), 100);
    fill(&mut rig, 30_000);
    let mut tokens = Vec::new();
    for number in 100 + changed..30_100 {
        let snapshot = rig.cache.inodes.snapshot(Ino(number)).unwrap();
        let name = rig.cache.resolve(place(&number.to_string()), rig.now).unwrap();
        tokens.extend([snapshot.access, snapshot.status, name.token]);
    }
    let disturbed =
        |rig: &Rig| tokens.iter().filter(|&&it| !rig.shared.is_valid(it, rig.now)).count();
    assert_eq!(disturbed(&rig), 0);
    (100..100 + changed).for_each(|number| invalidate(&mut rig, Ino(number)));
    // The first table would give about 90 for each invalidation.
    assert!(disturbed(&rig) <= 2 * changed as usize, "{}", disturbed(&rig));
}

#[test]
fn growth_invalidates_the_old_tokens_and_ends_no_trust() {
    let mut rig = Rig::with_file();
    let old = rig.snapshot().status;
    fill(&mut rig, 750);
    let new = rig.snapshot().status;
    assert_eq!(rig.shared.counters(), 4 * MIN_COUNTERS);
    let valid =
        |rig: &Rig| [Token::NONE, old, new].map(|token| rig.shared.is_valid(token, rig.now));
    assert!(rig.trusts(Need::Status) && valid(&rig) == [false, false, true]);
    invalidate(&mut rig, FILE);
    assert_eq!(valid(&rig), [false; 3]);
}

#[test]
fn without_memory_the_old_table_serves_until_the_cache_has_doubled() {
    let mut rig = Rig::with_file();
    let token = rig.snapshot().status;
    LARGEST_TABLE.set(MIN_COUNTERS);
    fill(&mut rig, 750);
    assert!(rig.shared.is_valid(token, rig.now));
    invalidate(&mut rig, FILE);
    assert!(!rig.shared.is_valid(token, rig.now));

    LARGEST_TABLE.set(usize::MAX);
    fill(&mut rig, 1000);
    assert_eq!(rig.shared.counters(), MIN_COUNTERS);
    fill(&mut rig, 1750);
    assert_eq!(rig.shared.counters(), 4 * MIN_COUNTERS);
}
