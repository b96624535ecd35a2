use crate::rig::*;
use kinfs_client::{Need, REPORT_BATCH};
use kinfs_proto::data::{Mac, Ticket};
use kinfs_proto::limits::{LARGE_FILE, MAX_PEER_FILES, MAX_PEER_HINTS};
use kinfs_proto::meta::{CacheMode, Fact, Grant, Notice, Outcome, Request, Rights, Session};
use kinfs_proto::peer::{key_in, Opened, Peer, PeerHint, PeerStats};
use kinfs_proto::{Attrs, ClientId, Generation, Ino, Instant, Version};
use std::time::Duration;

const SECOND: Duration = Duration::from_secs(1);
const OFFER: Request<'static> = Request::Offer { key: KEY, port: 9, clear: false };

/// A rig with [`FILE`], and with a server that has had the offer.
fn offering() -> Rig {
    let mut rig = Rig::with_file();
    rig.cache.peers.offer(KEY, 9, false);
    assert_eq!(rig.cache.peers.take_offer(Rank::ROOT), Some(OFFER));
    rig
}

fn opened(ino: Ino, generation: u64) -> Opened {
    Opened { ino, generation: Generation(generation) }
}

/// A hint for `holder`, which began earlier.
fn hint(holder: u64, Opened { ino, generation }: Opened) -> PeerHint {
    let peer = Peer { client: ClientId(holder), ..Peer::default() };
    PeerHint {
        peer,
        ticket: Ticket { ino, generation, mac: Mac::default(), stored: false },
        earlier: true,
    }
}

fn name(rig: &mut Rig, holder: u64, generation: u64, earlier: bool) {
    rig.notice(Notice::PeerHint {
        hint: PeerHint { earlier, ..hint(holder, opened(FILE, generation)) },
    });
}

/// Fetches pages of `ino`, and says whom that asks, in order.
fn fetch(rig: &mut Rig, ino: Ino) -> Vec<u64> {
    let (mut hints, _) = rig.cache.fetching(ino, rig.now).unwrap_or_default();
    let next = || hints.first().map(|hint| hint.peer.client.0).inspect(|_| hints.advance());
    std::iter::from_fn(next).collect()
}

fn pin(rig: &mut Rig, attrs @ Attrs { ino, .. }: Attrs) {
    let (found, facts) = (Outcome::Inode { ino }, [fact(attrs, Rights::ALL, true)]);
    rig.answer(Request::Open { ino }, found, &facts, |cache| assert!(cache.inodes.pin(ino)))
        .unwrap();
}

fn report(rig: &mut Rig, piggyback: bool) -> Option<(Vec<Opened>, Vec<PeerStats>)> {
    match rig.cache.links[Rank::ROOT].report(
        rig.now,
        piggyback,
        &mut [0; kinfs_proto::limits::MAX_LOG_BATCH],
    )? {
        Request::Report { opened, peer_stats } => {
            Some((opened.iter().collect(), peer_stats.iter().collect()))
        }
        other => panic!("{other:?}"),
    }
}

/// What is reported beside another message, once it has waited long enough.
fn report_later(rig: &mut Rig) -> Option<(Vec<Opened>, Vec<PeerStats>)> {
    report(rig, true).or_else(|| {
        rig.now = rig.now + SECOND;
        report(rig, true)
    })
}

#[test]
fn the_holder_that_a_reply_names_last_is_asked_first() {
    let mut rig = offering();
    let [worse, best] = [1, 2].map(|holder| Fact::PeerHint { hint: hint(holder, opened(FILE, 2)) });
    let inode = fact(Attrs { size: 7, ..attrs(FILE, 2) }, Rights::ALL, true);
    rig.ask_file(Need::Status.question(FILE, Version(0), 0), &[inode, worse, best]).unwrap();
    assert_eq!(fetch(&mut rig, FILE), [2, 1]);
    assert_eq!(rig.cache.fetching(FILE, rig.now).map(|(_, size)| size), Some(7));
}

#[test]
fn hints_are_bounded_and_name_nobody_twice() {
    let mut rig = offering();
    for holder in [1, 2, 3, 4, 5, 6, 5] {
        name(&mut rig, holder, 1, true);
    }
    assert_eq!(fetch(&mut rig, FILE), [5, 6, 4, 3][..MAX_PEER_HINTS]);
}

#[test]
fn later_readers_are_asked_last_and_displace_only_one_earlier_holder() {
    let mut rig = offering();
    name(&mut rig, 9, 1, false);
    name(&mut rig, 1, 1, true);
    assert_eq!(fetch(&mut rig, FILE), [1, 9]);
    (2..5).for_each(|holder| name(&mut rig, holder, 1, true));
    (5..9).for_each(|holder| name(&mut rig, holder, 1, false));
    assert_eq!(fetch(&mut rig, FILE), [4, 3, 2, 8]);
}

#[test]
fn a_hint_is_good_only_while_its_generation_is_ours() {
    let mut rig = offering();
    name(&mut rig, 1, 1, true);
    rig.stat(trusted(FILE, 2)).unwrap();
    assert_eq!(fetch(&mut rig, FILE), []);
    name(&mut rig, 2, 3, false);
    assert_eq!(fetch(&mut rig, FILE), []);
    rig.stat(trusted(FILE, 3)).unwrap();
    assert_eq!(fetch(&mut rig, FILE), [2]);
}

#[test]
fn a_file_that_we_write_or_that_is_inline_or_shared_is_neither_asked_for_nor_reported() {
    let changes: [fn(&mut Rig); 3] = [
        |rig| {
            rig.cache.inodes.opened_for_writing(FILE);
            rig.acquire(Grant::Write, 2);
        },
        |rig| rig.stat(fact(Attrs { inline: true, ..attrs(FILE, 2) }, Rights::ALL, true)).unwrap(),
        |rig| {
            let (attrs, rights, read) = (attrs(FILE, 2), Rights::ACCESS, Mac::default());
            let cache_mode = CacheMode::Shared;
            rig.stat(Fact::Inode { attrs, rights, cache_mode, exact: true, read }).unwrap();
        },
    ];
    for change in changes {
        let mut rig = offering();
        change(&mut rig);
        name(&mut rig, 1, 2, true);
        assert_eq!((fetch(&mut rig, FILE), report_later(&mut rig)), (vec![], None));
    }
}

#[test]
fn a_mount_that_offers_nothing_asks_nobody_and_reports_nothing() {
    let mut rig = Rig::with_file();
    name(&mut rig, 1, 1, true);
    assert_eq!(fetch(&mut rig, FILE), []);
    rig.cache.disconnected(Rank::ROOT);
    assert_eq!((rig.cache.peers.take_offer(Rank::ROOT), report_later(&mut rig)), (None, None));
}

#[test]
fn an_evicted_file_loses_its_hints_and_is_not_reported() {
    let mut rig = offering();
    name(&mut rig, 1, 1, true);
    assert_eq!(fetch(&mut rig, FILE), [1]);
    rig.cache.unpin(FILE);
    name(&mut rig, 2, 1, true);
    assert_eq!(report_later(&mut rig), None);
    rig.look_up_file();
    assert_eq!(fetch(&mut rig, FILE), []);
}

#[test]
fn what_finds_no_memory_is_dropped_and_breaks_nothing() {
    let mut rig = offering();
    BUDGET.set(0);
    name(&mut rig, 1, 1, true);
    rig.cache.count_peer_pages(&hint(1, opened(FILE, 1)), 1, 1);
    assert_eq!((fetch(&mut rig, FILE), report_later(&mut rig)), (vec![], None));
    BUDGET.set(usize::MAX);
}

#[test]
fn the_files_that_have_hints_or_wait_to_be_reported_are_bounded() {
    let (mut rig, inodes) = (offering(), 3..MAX_PEER_FILES as u64 + 10);
    for attrs in files(inodes.clone()) {
        pin(&mut rig, attrs);
        let hint = hint(1, opened(attrs.ino, 1));
        rig.notice(Notice::PeerHint { hint });
        rig.cache.count_peer_pages(&hint, 1, 1);
        assert_eq!(fetch(&mut rig, attrs.ino), [1]);
    }
    let known = inodes.filter(|&ino| !fetch(&mut rig, Ino(ino)).is_empty()).count();
    let (opened, peer_stats): (Vec<_>, Vec<_>) =
        std::iter::from_fn(|| report_later(&mut rig)).unzip();
    assert_eq!([known, opened.concat().len(), peer_stats.concat().len()], [MAX_PEER_FILES; 3]);
}

#[test]
fn only_the_generation_that_we_have_is_served() {
    let mut rig = offering();
    let serves = |rig: &Rig| [1, 2].map(|number| rig.cache.may_serve(FILE, Generation(number)));
    rig.acquire(Grant::Read, 1);
    assert_eq!(serves(&rig), [Some(Generation(1)), None]);
    rig.stat(fact(attrs(FILE, 2), Rights::ACCESS, false)).unwrap();
    assert_eq!(serves(&rig), [Some(Generation(1)), None]);
    rig.stat(trusted(FILE, 2)).unwrap();
    assert_eq!(serves(&rig), [None, Some(Generation(2))]);
    assert_eq!(rig.cache.may_serve(Ino(3), Generation(2)), None);
}

#[test]
fn a_writer_serves_nothing_until_its_grant_has_ended_and_then_its_own_pages() {
    let mut rig = offering();
    let serves = |rig: &Rig| [1, 2].map(|number| rig.cache.may_serve(FILE, Generation(number)));
    rig.cache.inodes.opened_for_writing(FILE);
    rig.acquire(Grant::Write, 2);
    assert_eq!(serves(&rig), [None, None]);
    rig.cache.closed_for_writing(FILE);
    rig.cache.next_grant_return().unwrap();
    let release = Request::Release { ino: FILE, written: None, writing: false };
    rig.ask_file(release, &[trusted(FILE, 2)]).unwrap();
    assert_eq!(serves(&rig), [None, None]);
    rig.cache.grant_returned(FILE);
    assert_eq!(serves(&rig), [None, Some(Generation(1))]);
}

#[test]
fn an_offer_is_repeated_only_if_it_changes() {
    let mut rig = offering();
    rig.cache.peers.offer(KEY, 9, false);
    assert_eq!(rig.cache.peers.take_offer(Rank::ROOT), None);
    rig.cache.peers.offer(KEY, 0, false);
    assert_eq!(rig.cache.next_due(Rank::ROOT), Some(Instant(0)));
    assert_eq!(
        rig.cache.peers.take_offer(Rank::ROOT),
        Some(Request::Offer { key: KEY, port: 0, clear: false })
    );
    assert!(
        rig.cache.peers.take_offer(Rank::ROOT).is_none()
            && rig.cache.next_due(Rank::ROOT) > Some(rig.now)
    );
}

#[test]
fn a_new_connection_hears_the_offer_again_and_of_what_has_been_read_or_written() {
    let (mut rig, [read, outdated]) = (offering(), [Ino(3), Ino(4)]);
    files(3..6).for_each(|attrs| pin(&mut rig, attrs));
    [read, outdated].into_iter().for_each(|ino| _ = fetch(&mut rig, ino));
    assert_eq!(report_later(&mut rig).unwrap().0, [opened(read, 1), opened(outdated, 1)]);
    pin(&mut rig, attrs(outdated, 2));
    rig.acquire(Grant::Write, 2);
    rig.cache.disconnected(Rank::ROOT);
    assert_eq!(
        [rig.cache.peers.take_offer(Rank::ROOT), rig.cache.peers.take_offer(Rank::ROOT)],
        [Some(OFFER), None]
    );
    assert_eq!(report_later(&mut rig).unwrap().0, [opened(FILE, 2), opened(read, 1)]);
}

#[test]
fn a_small_file_waits_to_go_along_with_another_message() {
    let mut rig = offering();
    fetch(&mut rig, FILE);
    assert_eq!(report(&mut rig, true), None);
    rig.now = rig.now + SECOND;
    assert!(report(&mut rig, false).is_none() && rig.cache.next_due(Rank::ROOT) > Some(rig.now));
    assert_eq!(report(&mut rig, true), Some((vec![opened(FILE, 1)], vec![])));
    assert_eq!(report_later(&mut rig), None);
}

#[test]
fn a_renewal_takes_a_report_along_however_new_that_is() {
    let mut rig = offering();
    fetch(&mut rig, FILE);
    rig.cache.sending(Rank::ROOT, &Request::Renew);
    assert_eq!(report(&mut rig, true), Some((vec![opened(FILE, 1)], vec![])));
}

#[test]
fn a_large_file_is_reported_at_once() {
    let mut rig = offering();
    rig.stat(fact(Attrs { size: LARGE_FILE, ..attrs(FILE, 2) }, Rights::ALL, true)).unwrap();
    fetch(&mut rig, FILE);
    assert_eq!(rig.cache.next_due(Rank::ROOT), Some(Instant(0)));
    assert_eq!(report(&mut rig, false), Some((vec![opened(FILE, 2)], vec![])));
    assert!(rig.cache.next_due(Rank::ROOT) > Some(rig.now));
}

#[test]
fn a_whole_batch_is_reported_at_once() {
    let mut rig = offering();
    for attrs in files(3..3 + REPORT_BATCH as u64) {
        assert_eq!(report(&mut rig, true), None);
        pin(&mut rig, attrs);
        fetch(&mut rig, attrs.ino);
    }
    assert_eq!(report(&mut rig, false).map(|(opened, _)| opened.len()), Some(REPORT_BATCH));
}

#[test]
fn a_file_is_reported_once_for_each_reading_and_generation() {
    let mut rig = offering();
    let reported = |rig: &mut Rig, pause: u32| {
        rig.now = rig.now + SECOND * pause;
        fetch(rig, FILE);
        report_later(rig).is_some()
    };
    assert_eq!([0, 8, 8, 11].map(|pause| reported(&mut rig, pause)), [true, false, false, true]);
    rig.stat(trusted(FILE, 2)).unwrap();
    assert!(reported(&mut rig, 0));
}

#[test]
fn statistics_add_up_for_each_holder_and_generation() {
    let (mut rig, [old, new]) = (offering(), [opened(FILE, 1), opened(FILE, 2)]);
    for (holder, file, asked, got) in
        [(1, new, 8, 5), (2, old, 4, 4), (1, new, 2, 1), (2, new, u32::MAX, 0), (2, new, 3, 3)]
    {
        rig.cache.count_peer_pages(&hint(holder, file), asked, got);
    }
    let stats = |holder, asked, got| PeerStats { file: new, holder: ClientId(holder), asked, got };
    assert_eq!(report_later(&mut rig).unwrap().1, [stats(1, 10, 6), stats(2, u32::MAX, 3)]);
    assert_eq!(report_later(&mut rig), None);
}

#[test]
fn hints_end_with_a_change_of_mode() {
    let mut rig = offering();
    name(&mut rig, 7, 1, true);
    let mut changed = Attrs { version: Version(2), ..attrs(FILE, 1) };
    rig.stat(fact(changed, Rights::ALL, true)).unwrap();
    assert_eq!(fetch(&mut rig, FILE), [7]);
    (changed.version, changed.mode) = (Version(3), 0o4555);
    rig.stat(fact(changed, Rights::ALL, true)).unwrap();
    assert_eq!(fetch(&mut rig, FILE), []);
}

#[test]
fn a_revocation_ends_all_hints_and_changes_the_key_even_if_it_was_missed() {
    let mut rig = offering();
    name(&mut rig, 1, 1, true);
    assert_eq!((fetch(&mut rig, FILE), rig.cache.peers.serving_key(KEY)), (vec![1], KEY));
    rig.notice(Notice::PeerEpoch { epoch: 7 });
    assert_eq!((fetch(&mut rig, FILE), rig.cache.peers.serving_key(KEY)), (vec![], key_in(KEY, 7)));

    name(&mut rig, 2, 1, true);
    rig.attach_again(Session { resumed: true, peer_epoch: 7, ..SESSION });
    assert_eq!(fetch(&mut rig, FILE), [2]);
    rig.attach_again(Session { resumed: true, peer_epoch: 8, ..SESSION });
    assert_eq!((fetch(&mut rig, FILE), rig.cache.peers.serving_key(KEY)), (vec![], key_in(KEY, 8)));
    assert!(KEY != key_in(KEY, 7) && key_in(KEY, 7) != key_in(KEY, 8));
}

#[test]
fn nothing_is_served_without_a_lease() {
    let mut rig = offering();
    assert!(rig.cache.may_serve(FILE, Generation(1)).is_some());
    rig.now = rig.now + 3600 * SECOND;
    rig.cache.tick(rig.now);
    assert_eq!(rig.cache.may_serve(FILE, Generation(1)), None);
    rig.ask(Request::Renew, Outcome::Done, &[]).unwrap();
    assert!(rig.cache.may_serve(FILE, Generation(1)).is_some());
}
