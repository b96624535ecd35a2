//! Records of earlier and of later releases.

use crate::checking::{furnished, key, paths, records, repair, store_of, verdict};
use crate::principals::{intern, name_of};
use crate::ranks::{pin, Cluster, Mortal};
use crate::{requests::*, world::*};
use kinfs_mds::{backup, check::check, migrate, Config, Engine, Fault, Maps, MemoryStore};
use kinfs_proto::meta::Place;
use kinfs_proto::principal::Realm::{self, Group, User};
use kinfs_proto::{decode, to_vec, wire_struct, Ino, Instant, Kind, List, PrincipalId};
use kinfs_store::maps::{BlockingAdapter, Record, ThreeQueues};

const SUPERBLOCK: u8 = 1;
pub const BY_REALM: [u8; 2] = [24, 25];
/// The tables whose records have a tail.
const GROWING: [u8; 10] = [SUPERBLOCK, 2, 3, 4, 10, 11, 13, 16, 19, 23];
/// Enough shared names for several transactions, and for more than the cache holds.
const MANY: u32 = 1500;

pub fn format(number: u32) -> Record {
    Record::new(&[0], Some(&to_vec(&number)))
}

/// The two records of a name that is both a user and a group in format 1.
pub fn shared(principal: PrincipalId, name: &str) -> [Record; 2] {
    [
        Record::new(&[&[14], name.as_bytes()].concat(), Some(&to_vec(&principal))),
        Record::new(&key(15, &[principal.0]), Some(name.as_bytes())),
    ]
}

/// Migrates on a machine that stops at its transaction number `life`.
fn migrate_until(store: &MemoryStore, life: usize) -> Result<Option<u32>, Fault> {
    let (backend, (blocking, _wake)) = (Mortal(store.reopen(), life), BlockingAdapter::new());
    migrate(
        &mut Maps::new(Box::new(backend), Box::new(ThreeQueues::default()), 64 << 10),
        &blocking,
    )
}

pub fn migrated(store: &MemoryStore) -> Option<u32> {
    migrate_until(store, usize::MAX).unwrap()
}

/// The records of a store of format 1 that has `count` shared names, `n0` and so on.
fn of_format_1(count: u32) -> Vec<Record> {
    let mut w = World::synchronous();
    let names = (0..count).map(|index| format!("n{index}"));
    let old = Vec::from_iter(names.flat_map(|name| shared(intern(&mut w, User, &name), &name)));
    let rest = records(&w.store).into_iter().filter(|record| !BY_REALM.contains(&record.key()[0]));
    records(&store_of(rest.chain(old).chain([format(1)])))
}

fn refusal(store: &MemoryStore) -> String {
    let opened =
        Engine::in_memory((store, 1 << 20), Config::default(), Box::new(FakeSigner), Instant(0));
    opened.err().expect("the engine has started").to_string()
}

fn serving(store: MemoryStore) -> World {
    let mut w = World::synchronous();
    w.store = store;
    w.restart();
    w.reconnect(A, &[]);
    w
}

#[test]
fn a_migration_that_stops_at_any_transaction_is_refused_until_it_has_been_finished() {
    let old = of_format_1(MANY);
    let whole = store_of(old.clone());
    assert_eq!([migrated(&whole), migrated(&whole)], [Some(1), None]);
    for life in 1.. {
        let store = store_of(old.clone());
        if migrate_until(&store, life).is_ok() {
            assert!(life > 8, "the migration had only {life} transactions");
            break;
        }
        // The first release refuses every number above 1.
        let left = records(&store);
        assert!(left == old || left[0] == format(2), "transaction {life}");
        assert!(refusal(&store).contains("has not been migrated"));
        assert_eq!(verdict(&store).report.problems.count, 0, "transaction {life}");
        assert!(migrated(&store).is_some() && records(&store) == records(&whole), "{life}");
    }
    let mut w = serving(whole);
    for (realm, index) in [(User, 0), (Group, 700), (User, MANY - 1)] {
        let (name, principal) = (format!("n{index}"), PrincipalId::named(index));
        assert_eq!(intern(&mut w, realm, &name), principal);
        assert_eq!(name_of(&mut w, realm, principal), name);
    }
}

#[test]
fn a_shared_name_that_was_renamed_for_users_stays_so() {
    let ann = PrincipalId::named(0);
    let list = |name: &str, principals| {
        let key = [&[BY_REALM[0], Realm::User as u8], name.as_bytes()].concat();
        Record::new(&key, Some(&to_vec(&List::new(principals))))
    };
    let own_name = Record::new(&key(BY_REALM[1], &[User as u64, ann.0]), Some(b"anna"));
    let renamed = [list("n0", &[]), list("anna", std::slice::from_ref(&ann)), own_name];
    let store = store_of(of_format_1(1).into_iter().chain(renamed));
    migrated(&store);
    assert_eq!(verdict(&store).report.problems.count, 0);
    let mut w = serving(store);
    assert_eq!([User, Group].map(|realm| name_of(&mut w, realm, ann)), ["anna", "n0"]);
    assert_ne!(intern(&mut w, User, "n0"), ann);
}

#[test]
fn one_damaged_record_of_format_1_loses_nothing_whether_a_start_or_a_repair_comes_first() {
    let old = of_format_1(2);
    let whole = store_of(old.clone());
    migrated(&whole);
    for record in old.iter().filter(|record| [0, 14, 15].contains(&record.key()[0])) {
        let damaged = || store_of(old.iter().cloned().chain([Record::damaged(record.key())]));
        let (repaired, started) = (damaged(), damaged());
        assert!(!repair(&repaired).is_empty());
        assert_eq!(records(&repaired), records(&whole));
        if record.key() != [0] {
            migrated(&started);
            assert_eq!(records(&started), records(&whole));
        }
    }
}

#[test]
fn a_later_format_or_an_unknown_required_feature_is_refused_by_server_check_and_backup() {
    let all = records(&World::new().store);
    let mut superblock = all[1].value().unwrap().to_vec();
    *superblock.last_mut().unwrap() = 0x80;
    for (later, words) in [
        (format(4), "has format 4, and this kinfs reads up to 3; upgrade"),
        (Record::new(&[SUPERBLOCK], Some(&superblock)), "lacks (0x8000000000000000); upgrade"),
    ] {
        let store = store_of(all.iter().cloned().chain([later.clone()]));
        assert_eq!(migrated(&store), None);
        let checked = check(&mut store.reopen(), None, (KEY, NOW)).unwrap_err().to_string();
        let backed_up = backup::summarize(&later).unwrap_err().to_string();
        for refusal in [refusal(&store), checked, backed_up] {
            assert!(refusal.contains(words), "{refusal}");
        }
    }
}

#[test]
fn fields_that_a_later_release_has_added_are_skipped_and_dropped_when_the_record_is_written() {
    let (mut w, [_, _, f]) = furnished(300);
    let grow = |record: Record| match GROWING.contains(&record.key()[0]) {
        true => Record::new(record.key(), Some(&[record.value().unwrap(), b"added"].concat())),
        false => record,
    };
    let grown = || store_of(records(&w.store).into_iter().map(grow));
    assert_eq!(verdict(&grown()).report.problems.listed.len(), 0);
    assert_eq!(paths(grown()), paths(store_of(records(&w.store))));

    w.store = grown();
    w.restart();
    [A, B, C].into_iter().for_each(|peer| w.reconnect(peer, &[]));
    let has_tail = |w: &World| {
        let inode = w.store.stable(&key(2, &[f.0])).unwrap();
        inode.value().unwrap().ends_with(b"added")
    };
    w.ino(A, lookup(ROOT, "f"));
    assert!(has_tail(&w));
    w.ok(A, chmod(f, 0o600));
    assert!(!has_tail(&w));
}

wire_struct! {
    pub struct Step<'a>: Nested {
        pub ino: Ino,
        pub place: Option<Place<'a>>,
        pub rest: [u8; 19],
    }
}

wire_struct! {
    pub struct Pair<'a> {
        pub key: &'a [u8],
        pub value: &'a [u8],
    }
}

wire_struct! {
    pub struct Bundle<'a> {
        pub format_and_features: [u8; 12],
        pub numbers: [u8; 70],
        pub above: List<'a, Step<'a>>,
        pub mounts: List<'a, Pair<'a>>,
        pub slots: List<'a, Pair<'a>>,
        pub records: List<'a, Pair<'a>>,
    }
}

/// The bytes that the first release would have made of `bundle`.
fn in_format_1(bundle: Bundle<'_>) -> Vec<u8> {
    let list = |items: Vec<Vec<u8>>| [to_vec(&(items.len() as u32)), items.concat()].concat();
    let step = |step: Step| [to_vec(&step.ino), to_vec(&step.place), step.rest.into()].concat();
    let slot = |slot: Pair| {
        let client = slot.key[1..9].iter().rev();
        client.chain(slot.value).copied().collect()
    };
    let parts = [
        to_vec(&1u32),
        bundle.numbers.into(),
        list(bundle.above.iter().map(step).collect()),
        list(bundle.mounts.iter().map(|mount| mount.value.into()).collect()),
        list(bundle.slots.iter().map(slot).collect()),
        to_vec(&bundle.records),
    ];
    parts.concat()
}

#[test]
fn a_subtree_that_was_in_transit_at_the_upgrade_arrives_as_any_other() {
    let (blocking, _wake) = BlockingAdapter::new();
    let [present, old] = [false, true].map(|old| {
        let mut c = Cluster::new();
        let top = c.at(0).ino(A, create(ROOT, "top", Kind::Directory));
        c.at(0).ok(A, create(top, "file", Kind::File));
        c.at(0).send_one_way(A, kinfs_proto::meta::Request::ReturnDelegation);
        c.at(0).park(A, pin(top, 1));
        let export = c.at(0).engine.pending_export().unwrap();
        let bytes = c.transfer_store(0, &blocking, usize::MAX).pack(export, 1).unwrap().unwrap();
        let bundle: Bundle = decode(&bytes).unwrap();
        assert!(!bundle.mounts.is_empty() && !bundle.slots.is_empty());
        let bytes = if old { in_format_1(bundle) } else { bytes };
        [1, 0].map(|rank| {
            c.transfer_store(rank, &blocking, usize::MAX).apply(&bytes).unwrap();
            records(&c.at(rank).store)
        })
    });
    assert_eq!(old, present);
}
