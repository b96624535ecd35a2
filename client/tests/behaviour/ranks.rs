//! Inodes that are with several metadata servers, and move between them.

use crate::rig::*;
use kinfs_client::{Broken, Need, Trust};
use kinfs_proto::limits::{MAX_BATCH, MAX_LOG_BATCH};
use kinfs_proto::meta::{Fact, Notice, Outcome, Reply, Request, Session};
use kinfs_proto::{Ino, List, Version};

const ONE: Rank = Rank::from_bits(1);
const TWO: Rank = Rank::from_bits(2);
const PINNED: Session = Session { ranks: Ranks(0b110), transfers: 2, resumed: true, ..SESSION };

fn ask(rig: &mut Rig, rank: Rank, request: Request<'_>, outcome: Outcome<'_>, facts: &[Fact<'_>]) {
    let reply = Reply { outcome, facts: List::new(facts), clock: Default::default() };
    rig.cache.sending(rank, &request);
    rig.cache.replied(rank, &request, &reply, rig.now).unwrap();
    rig.cache.finished(&reply);
}

fn stat() -> Request<'static> {
    Need::Status.question(FILE, Version(0), 0)
}

/// A rig with [`FILE`] trusted, at rank 1.
fn moved() -> Rig {
    let mut rig = Rig::with_file();
    rig.attach_again(PINNED);
    rig.notice(Notice::Moved { ino: FILE, rank: ONE });
    let attach = Request::Attach { path: b"", root: Some(PINNED.anchor()) };
    ask(&mut rig, ONE, attach, Outcome::Attached { session: PINNED }, &[]);
    ask(&mut rig, ONE, stat(), Outcome::Inode { ino: FILE }, &[trusted(FILE, 1)]);
    assert!(rig.trusts(Need::Status) && rig.cache.inodes.route(&stat()) == ONE);
    rig
}

#[test]
fn each_rank_has_its_own_lease_and_connection() {
    let mut rig = moved();
    rig.ask(
        Need::Status.question(ROOT, Version(0), 0),
        Outcome::Inode { ino: ROOT },
        &[trusted(ROOT, 1)],
    )
    .unwrap();
    rig.now = rig.now + LEASE / 2;
    rig.ask(Request::Renew, Outcome::Done, &[]).unwrap();
    rig.now = rig.now + LEASE / 2;
    assert_eq!(rig.cache.inodes.trust(ROOT, Need::Status, rig.now), Trust::Current);
    assert!(!rig.trusts(Need::Status));
    ask(&mut rig, ONE, Request::Renew, Outcome::Done, &[]);
    rig.cache.disconnected(Rank::ROOT);
    assert!(rig.trusts(Need::Status));
    rig.cache.disconnected(ONE);
    assert!(!rig.trusts(Need::Status));
}

#[test]
fn a_transfer_ends_the_connections_that_may_be_from_before_it() {
    let rig = moved();
    let later = Session { transfers: 3, ..PINNED };
    assert_eq!(rig.cache.links.outdated_by(ONE, &PINNED), Ranks(0));
    assert_eq!(rig.cache.links.outdated_by(ONE, &later), Ranks(0b001));
    assert_eq!(rig.cache.links.outdated_by(Rank::ROOT, &later), Ranks(0b110));
}

#[test]
fn a_rank_that_an_inode_has_passed_through_cannot_take_it_back() {
    let mut rig = moved();
    rig.cache.notice(TWO, Notice::Moved { ino: FILE, rank: Rank::ROOT }).unwrap();
    assert!(rig.trusts(Need::Status) && rig.cache.inodes.rank_of(FILE) == ONE);
    rig.cache.notice(TWO, Notice::Moved { ino: FILE, rank: TWO }).unwrap();
    assert!(!rig.trusts(Need::Access) && rig.cache.inodes.rank_of(FILE) == TWO);
}

#[test]
fn a_request_is_sent_on_only_to_the_root_or_to_a_rank_that_it_has_named() {
    let (mut rig, unnamed) = (moved(), Rank::from_bits(3));
    assert_eq!(rig.cache.redirected(Rank::ROOT, &stat(), TWO), Ok(()));
    assert_eq!(rig.cache.redirected(ONE, &stat(), Rank::ROOT), Ok(()));
    for (from, to) in [(ONE, ONE), (ONE, TWO), (Rank::ROOT, unnamed)] {
        assert_eq!(rig.cache.redirected(from, &stat(), to), Err(Broken::Protocol));
    }
    assert_eq!(rig.cache.redirected(ONE, &Request::Renew, Rank::ROOT), Err(Broken::Protocol));
    let notice = Notice::Moved { ino: FILE, rank: unnamed };
    assert_eq!(rig.cache.notice(Rank::ROOT, notice), Err(Broken::Protocol));
}

#[test]
fn a_new_connection_hears_in_batches_of_its_own_inodes_and_of_those_that_it_may_have() {
    let mut rig = moved();
    rig.prefetch_files(files(3..3 + MAX_BATCH as u64));
    let attach = Request::Attach { path: b"", root: Some(PINNED.anchor()) };
    let session = Session { transfers: 3, ..PINNED };
    ask(&mut rig, ONE, attach, Outcome::Attached { session }, &[]);

    let (mut next, mut room, mut sizes) = (Some(Ino(0)), vec![0; MAX_LOG_BATCH], Vec::new());
    while let Some(from) = next {
        let batch = rig.cache.keep(ONE, from, &mut room);
        let (Request::Keep { inodes: own }, Some(Request::Trace { inodes: others })) =
            (batch.keep, batch.trace)
        else {
            panic!("{:?}", batch.keep)
        };
        assert!(own.iter().all(|kept| kept.ino == FILE));
        sizes.push((own.len(), others.iter().count()));
        next = batch.next;
    }
    assert_eq!(sizes, [(1, MAX_BATCH - 1), (0, 2)]);
}
