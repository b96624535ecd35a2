//! `check` on the engine's records.

use crate::{deferring::*, requests::*, world::*};
use kinfs_mds::check::{check, Area, Verdict};
use kinfs_mds::MemoryStore;
use kinfs_proto::meta::{NewInode, Outcome, RenameMode, Request, XattrMode};
use kinfs_proto::principal::Realm;
use kinfs_proto::{HashKey, Ino, Kind, PrincipalId};
use kinfs_store::maps::{Backend, Record, Want};

pub const INODES: u8 = 2;
const ENTRIES: u8 = 3;
pub const CONTENTS: u8 = 17;
/// Without a record of slots, logs or locks, the rest is still consistent. So it is without one
/// entry of a removal, or of a mount that has nothing.
const OPTIONAL: [u8; 5] = [9, 10, 11, 13, 16];

pub fn key(table: u8, numbers: &[u64]) -> Vec<u8> {
    [table].into_iter().chain(numbers.iter().flat_map(|number| number.to_be_bytes())).collect()
}

pub fn verdict(store: &MemoryStore) -> Verdict {
    check(&mut store.reopen(), None, (HashKey { k0: 8, k1: 9 }, NOW)).unwrap()
}

pub fn records(store: &MemoryStore) -> Vec<Record> {
    let (mut store, mut all, mut next) = (store.reopen(), Vec::new(), Some(Box::from([0])));
    while let Some(from) = next {
        let found = store.read(Want::Range(from, Box::from([255]))).unwrap();
        all.extend(found.records);
        next = found.next;
    }
    all
}

pub fn store_of(records: impl IntoIterator<Item = Record>) -> MemoryStore {
    let store = MemoryStore::default();
    store.fill(records);
    store
}

/// Repairs `store`, and returns the areas of what was wrong.
#[track_caller]
pub fn repair(store: &MemoryStore) -> Vec<Area> {
    let Verdict { report, changes, .. } = verdict(store);
    store.fill(changes);
    let left = verdict(store).report.problems.listed;
    assert!(left.is_empty(), "{left:?} after {:?}", report.problems.listed);
    report.problems.listed.iter().map(|problem| problem.area).collect()
}

/// All the paths that a server on `store` finds, each with its inode.
pub fn paths(store: MemoryStore) -> Vec<(String, Ino)> {
    let mut w = World::synchronous();
    w.store = store;
    w.restart();
    [A, B, C].into_iter().for_each(|peer| w.reconnect(peer, &[]));
    let (mut found, mut dirs) = (Vec::new(), vec![(String::new(), ROOT)]);
    while let Some((path, dir)) = dirs.pop() {
        let Outcome::Entries { entries, .. } = w.ok(A, list(dir)).outcome else { panic!() };
        for entry in entries.iter() {
            let name = str::from_utf8(entry.name.as_bytes()).unwrap();
            found.push((format!("{path}/{name}"), w.ino(A, lookup(dir, name))));
            dirs.extend(found.last().cloned().filter(|_| entry.target.kind == Kind::Directory));
        }
    }
    found.sort();
    found
}

/// Fills nearly every table, with `many` entries in `/d/e`. Returns `/d`, `/d/e` and `/f`.
pub fn furnished(many: usize) -> (World, [Ino; 3]) {
    let mut w = World::new();
    let d = w.ino(A, create(ROOT, "d", Kind::Directory));
    let e = w.ino(A, create(d, "e", Kind::Directory));
    (0..many).for_each(|at| _ = w.ok(A, create(e, &at.to_string(), Kind::File)));
    let [f, _, cut, spilt, gone] =
        ["f", "open", "cut", "spilt", "gone"].map(|name| w.ino(A, create_for_writing(name)));
    w.send_one_way(A, Request::ReturnDelegation);
    w.apply(A, 1, &[fill(f, 0, b"bytes"), fill(spilt, 0, b"more")]);
    w.ok(A, release(f, Some(5), false));
    w.ok(A, link(d, "hard", f));
    let (name, value, mode) = (&b"user.x"[..], Some(&b"1"[..]), XattrMode::Any);
    w.ok(A, Request::SetXattr { caller: CALLER, ino: f, name, value, mode, permissions: None });
    w.ok(A, create_as(d, "soft", NewInode { target: b"hard", ..new_inode(Kind::Symlink, 0o777) }));
    w.ok(A, Request::Intern { realm: Realm::User, name: b"somebody" });
    w.ok(A, unlink(ROOT, "gone", gone));
    w.ok(A, Request::Spill { ino: cut });
    w.park(A, Request::Truncate { ino: cut, written: written(1) });
    w.park(A, Request::Spill { ino: spilt });
    w.send_one_way(A, Request::ReturnDelegation);
    (w, [d, e, f])
}

#[test]
fn unfinished_work_is_clean() {
    let Verdict { report, changes, .. } = verdict(&furnished(300).0.store);
    assert_eq!((report.problems.count, report.inodes, changes.len()), (0, 309, 0));
}

#[test]
fn any_record_that_is_damaged_or_missing_is_found_and_repaired() {
    let all = records(&furnished(1).0.store);
    for record in &all {
        println!("{:?}", record.key());
        for (damaged, needed) in [
            (Record::damaged(record.key()), true),
            (Record::new(record.key(), None), !OPTIONAL.contains(&record.key()[0])),
        ] {
            let store = store_of(all.iter().cloned().chain([damaged]));
            assert!(!repair(&store).is_empty() || !needed);
            assert!(paths(store).len() >= 8);
        }
    }
}

#[test]
fn any_mix_of_old_and_new_records_is_repaired_to_a_tree() {
    let (mut w, [d, e, f]) = furnished(260);
    let old = records(&w.store);
    w.restart();
    [A, B, C].into_iter().for_each(|peer| w.reconnect(peer, &[d, e, f].map(kept)));
    let moved = |from, name, ino, to| {
        rename((place(from, name), ino), (place(to, name), None), RenameMode::Replace)
    };
    w.done(A, moved(d, "e", e, ROOT));
    w.done(A, moved(ROOT, "d", d, e));
    w.done(A, unlink(ROOT, "f", f));
    w.done(A, create(e, "new", Kind::Directory));
    let new = records(&w.store);
    let absent = |from: &[Record], of: &[Record]| {
        let gone = from.iter().filter(|record| of.iter().all(|other| other.key() != record.key()));
        Vec::from_iter(gone.map(|record| Record::new(record.key(), None)))
    };
    let changes = Vec::from_iter(
        new.iter().filter(|new| !old.contains(new)).cloned().chain(absent(&old, &new)),
    );
    let mut areas = Vec::new();
    for seed in 0..30 {
        println!("seed {seed}");
        let mut random = fastrand::Rng::with_seed(seed);
        let landed = changes.iter().filter(|_| random.bool());
        let store = store_of(old.iter().chain(landed).cloned());
        areas.extend(repair(&store));
        let found = paths(store);
        assert!([d, e, f].iter().all(|ino| found.iter().any(|path| path.1 == *ino)), "{found:?}");
    }
    assert!([Area::Links, Area::Sizes, Area::Orphans].iter().all(|area| areas.contains(area)));
}

#[test]
fn what_has_lost_its_name_goes_to_lost_and_found_and_what_has_lost_its_inode_keeps_its_name() {
    let (w, [d, e, f]) = furnished(1);
    let all = records(&w.store);
    let whole = paths(store_of(all.clone()));
    for damaged in [key(INODES, &[d.0]), key(INODES, &[f.0]), key(INODES, &[ROOT.0]), key(1, &[])] {
        let store = store_of(all.iter().cloned().chain([Record::damaged(&damaged)]));
        repair(&store);
        assert_eq!(paths(store), whole);
    }
    let store = store_of(
        all.iter()
            .cloned()
            .chain([Record::damaged(&key(ENTRIES, &[d.0, KEY.hash(place(d, "e").name).0]))]),
    );
    let problems = verdict(&store).report.problems.listed;
    assert_eq!((problems[0].ino, problems[0].path.as_deref()), (Some(d), Some(&b"/d"[..])));
    assert_eq!(repair(&store), [Area::Checksums, Area::Orphans]);
    assert!(paths(store).iter().any(|(path, _)| *path == format!("/lost+found/#{}/0", e.0)));
}

#[test]
fn orphans_stay_out_of_a_lost_and_found_that_others_can_search() {
    let (mut w, [d, e, _]) = furnished(1);
    let public = w.ino(A, create(ROOT, "lost+found", Kind::Directory));
    assert_ne!(w.stat(A, public).attrs.mode & 0o011, 0);
    let lost = Record::damaged(&key(ENTRIES, &[d.0, KEY.hash(place(d, "e").name).0]));
    w.store = store_of(records(&w.store).into_iter().chain([lost]));
    let path = format!("/lost+found+/#{}", e.0);
    assert!(verdict(&w.store).report.problems.listed.iter().any(|it| it.text.ends_with(&path)));
    repair(&w.store);
    let found = paths(w.store.reopen());
    assert!(found.contains(&(path, e)) && !found.iter().any(|it| it.0.starts_with("/lost+found/")));

    w.restart();
    [A, B, C].into_iter().for_each(|peer| w.reconnect(peer, &[]));
    let private = w.ino(A, lookup(ROOT, "lost+found+"));
    let attrs = w.stat(A, private).attrs;
    assert_eq!((attrs.mode, attrs.uid), (0o700, PrincipalId::ROOT));
}
