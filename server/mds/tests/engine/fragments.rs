use crate::{checking::verdict, deferring::*, requests::*, world::*};
use kinfs_mds::{Config, Host};
use kinfs_proto::limits::{MAX_BATCH, MAX_FRAGMENT, MAX_WALK};
use kinfs_proto::meta::{Fact, Notice, Outcome, RenameMode, Reply, Request};
use kinfs_proto::{Error, Ino, Kind, NameHash};
use std::collections::BTreeMap;

/// Has A make `count` entries in the root, with names of `len` bytes.
fn populate(w: &mut World, count: usize, len: usize) -> BTreeMap<String, Ino> {
    let names = (0..count).map(|index| format!("{index:0>len$}"));
    let made =
        names.map(|name| (name.clone(), w.ino(A, create(ROOT, &name, Kind::Fifo)))).collect();
    w.send_one_way(A, Request::ReturnDelegation);
    made
}

/// The names in each of the replies that it takes B to prefetch the whole root.
fn prefetch_all(w: &mut World, most: u16) -> Vec<Vec<&'static [u8]>> {
    let (mut at, mut replies) = (NameHash::FIRST, Vec::new());
    while at < NameHash::END {
        let outcome = w.ok(B, prefetch(ROOT, Some(at), most)).outcome;
        let Outcome::Fragments { from, next, entries } = outcome else { panic!("{outcome:?}") };
        assert!(
            from == at && entries.iter().all(|entry| (from..next).contains(&KEY.hash(entry.name)))
        );
        replies.push(entries.iter().map(|entry| entry.name.as_bytes()).collect());
        at = next;
    }
    replies
}

fn same_names(replies: Vec<Vec<&[u8]>>, names: &BTreeMap<String, Ino>) -> bool {
    let mut all = replies.concat();
    all.sort();
    all.into_iter().eq(names.keys().map(String::as_bytes))
}

/// A reply's facts, as `I` for an inode, `N` for a name and `-` for an absent one.
fn shape(reply: Reply<'_>) -> String {
    let letter = |fact| match fact {
        Fact::Inode { .. } => 'I',
        Fact::Name { target: Some(_), held: true, .. } => 'N',
        Fact::Name { target: None, held: true, .. } => '-',
        _ => '?',
    };
    reply.facts.iter().map(letter).collect()
}

#[test]
fn fragments_split_as_a_directory_grows_and_merge_as_it_shrinks() {
    let mut w = World::new();
    let mut names = populate(&mut w, 3000, 4);
    let splits = w.count("fragment_splits");
    w.restart();
    w.reconnect(A, &[]);
    [B, C].into_iter().for_each(|peer| w.reconnect(peer, &[]));
    let fragments = prefetch_all(&mut w, 0);
    assert_eq!((fragments.len(), splits), (16, 15));
    assert!(fragments.iter().all(|fragment| fragment.len() <= MAX_FRAGMENT));
    let Outcome::Fragments { entries, .. } = w.ok(B, prefetch(ROOT, None, 0)).outcome else {
        panic!()
    };
    assert_eq!(Some(entries.len()), fragments.iter().map(Vec::len).min());
    assert!(same_names(fragments, &names));

    while let Some((name, ino)) = names.pop_first() {
        w.ok(A, Request::Open { ino });
        w.done(A, unlink(ROOT, &name, ino));
        w.send_one_way(A, Request::ReturnDelegation);
        if [1000, 100, 32].contains(&names.len()) {
            let fragments = prefetch_all(&mut w, 0);
            assert_eq!(fragments.len() as u64, 16 - w.count("fragment_merges"));
            assert_eq!(fragments.len() == 16, names.len() == 1000);
            assert_eq!(fragments.len() == 1, names.len() == 32);
            assert!(same_names(fragments, &names));
        }
    }
}

#[test]
fn a_fragment_at_the_limit_does_not_flap() {
    let mut w = World::new();
    populate(&mut w, MAX_FRAGMENT, 4);
    assert_eq!(w.count("fragment_splits"), 0);
    for _ in 0..10 {
        let ino = w.ino(A, create(ROOT, "edge", Kind::File));
        w.ok(A, unlink(ROOT, "edge", ino));
    }
    assert_eq!((w.count("fragment_splits"), w.count("fragment_merges")), (1, 0));
}

#[test]
fn a_fragment_that_keeps_changing_under_prefetches_splits_unless_it_is_small() {
    for (entries, pause, splits) in [(100, LEASE / 100, 1), (100, LEASE, 0), (30, LEASE / 100, 0)] {
        let mut w = World::new();
        populate(&mut w, entries, 4);
        for round in 0..20 {
            prefetch_all(&mut w, 0);
            w.done(A, create(ROOT, &format!("round {round}"), Kind::File));
            w.pass(pause);
        }
        assert_eq!(w.count("fragment_splits").min(1), splits);
        assert!(prefetch_all(&mut w, 0).iter().all(|fragment| fragment.len() > 20));
    }
}

#[test]
fn a_reply_ends_at_a_fragments_edge_within_its_count_and_its_size() {
    for (len, most, limit) in [(4, 500, 500), (4, u16::MAX, MAX_BATCH), (255, u16::MAX, 600)] {
        let mut w = World::new();
        let names = populate(&mut w, 1500, len);
        let replies = prefetch_all(&mut w, most);
        assert!((limit - MAX_FRAGMENT..=limit).contains(&replies[0].len()));
        assert!(same_names(replies, &names));
    }
}

#[test]
fn what_was_prefetched_is_invalidated_and_not_sent_twice() {
    let mut w = World::new();
    let ino = populate(&mut w, 3, 1)["0"];
    assert_eq!(shape(w.ok(B, prefetch(ROOT, Some(NameHash(u64::MAX)), 9))), "III");
    assert_eq!(shape(w.ok(B, prefetch(ROOT, Some(NameHash(0)), 9))), "");
    let change = w.park(A, unlink(ROOT, "0", ino));
    assert_eq!(w.ok(C, prefetch(ROOT, None, 9)).outcome, Outcome::Done);
    let notices = w.ack(B);
    assert!(matches!(
        notices[..],
        [Notice::Invalidate { name: Some(_), .. }, Notice::Invalidate { name: None, .. }]
    ));
    w.reply(A, change);
    assert_eq!(w.count("prefetches"), 2);
}

#[test]
fn a_prefetch_leaves_out_what_is_delegated_to_another_client_and_recalls_nothing() {
    let mut w = World::new();
    let ino = populate(&mut w, 3, 1)["0"];
    assert_eq!(delegated(w.ok(A, touch(ino))), [ino]);
    assert_eq!((shape(w.ok(B, prefetch(ROOT, None, 9))).as_str(), w.count("reclaims")), ("II", 0));
}

#[test]
fn a_prefetch_needs_room_and_leave_to_read_and_search() {
    let mut w = World::with(Config { max_holds: 16, ..Config::default() });
    populate(&mut w, 10, 1);
    assert_eq!(w.ok(B, prefetch(ROOT, None, 9)).outcome, Outcome::Done);
    let guest = w.mount(Host { root_squash: true, ..Host::default() });
    for mode in [0o711, 0o744] {
        w.done(A, chmod(ROOT, mode));
        w.fails(guest, prefetch(ROOT, None, 9), Error::Denied);
    }
}

#[test]
fn a_walk_gives_each_step_and_ends_where_the_path_does() {
    let mut w = World::new();
    let top = w.ino(A, create(ROOT, "d", Kind::Directory));
    (0..70).fold(top, |dir, _| w.ino(A, create(dir, "d", Kind::Directory)));
    w.ok(A, create(top, "f", Kind::File));
    let closed = w.ino(A, create_as(top, "closed", new_inode(Kind::Directory, 0o700)));
    w.ok(A, create(closed, "f", Kind::File));
    w.send_one_way(A, Request::ReturnDelegation);
    let guest = w.mount(Host { root_squash: true, ..Host::default() });
    for (rest, facts) in [
        ("d/d", "INININ"),
        ("d/x/d", "ININ-"),
        ("f/d", "ININ"),
        ("closed/f", "ININ"),
        ("d/../d", "ININ"),
        ("d//d", "ININ"),
        ("", "IN"),
        (&"d/".repeat(69), &"IN".repeat(MAX_WALK)),
    ] {
        let reply = w.ok(guest, walk_from(ROOT, "d", rest));
        assert_eq!((reply.outcome, shape(reply).as_str()), (Outcome::Inode { ino: top }, facts));
    }
    assert_eq!(w.ok(guest, walk_from(ROOT, "x", "d")).outcome, Outcome::Absent);
    assert_eq!(w.count("walks"), 9);
}

#[test]
fn a_walk_gives_nothing_until_its_last_step_has_passed_the_gate() {
    let mut w = World::new();
    let top = w.ino(A, create(ROOT, "d", Kind::Directory));
    let dir = w.ino(A, create(top, "d", Kind::Directory));
    w.send_one_way(A, Request::ReturnDelegation);
    w.ok(A, create(dir, "f", Kind::File));
    let holds = w.count("holds");
    let walk = w.park(B, walk_from(ROOT, "d", "d/f"));
    assert_eq!(w.count("holds"), holds);
    w.send_one_way(A, Request::ReturnDelegation);
    assert_eq!(shape(w.reply(B, walk)), "INININ");
}

#[test]
fn renames_that_split_and_merge_fragments_keep_their_counts_right() {
    let mut w = World::synchronous();
    let mut names = Vec::from_iter(populate(&mut w, 2 * MAX_FRAGMENT, 4));
    // Each file gets a name in the lowest quarter of the hashes, so the other fragments empty.
    let low = |name: &String| KEY.hash(place(ROOT, name).name).0 < 1 << 61;
    let mut fresh = (0..).map(|number| format!("n{number}")).filter(low);
    for (name, ino) in &mut names {
        let new = fresh.next().unwrap();
        w.ok(A, rename((place(ROOT, name), *ino), (place(ROOT, &new), None), RenameMode::Replace));
        *name = new;
    }
    // Then the first file replaces one after another, until few are left.
    for pair in names.windows(2).take(2 * MAX_FRAGMENT - 20) {
        let (from, to) = (place(ROOT, &pair[0].0), place(ROOT, &pair[1].0));
        w.ok(A, rename((from, names[0].1), (to, Some(pair[1].1)), RenameMode::Replace));
    }
    assert!(w.count("fragment_splits") > 3 && w.count("fragment_merges") > 3);
    assert_eq!(verdict(&w.store).report.problems.count, 0);
}
