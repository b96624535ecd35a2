use crate::rig::*;
use kinfs_cache::Broken;
use kinfs_proto::meta::{Fact, Grant, Outcome, Request, Rights, Session};
use kinfs_proto::{data::Mac, Attrs, Generation, HashKey, Ino, Kind, NameHash};

#[test]
fn impossible_attributes_are_refused_and_change_nothing() {
    let good = attrs(FILE, 1);
    for bad in [
        Attrs { ino: Ino(0), ..good },
        Attrs { generation: Generation(0), ..good },
        Attrs { size: u64::MAX, ..good },
        Attrs { mode: 0o10000, ..good },
        Attrs { kind: Kind::Directory, ..good },
    ] {
        let mut rig = Rig::with_file();
        assert_eq!(rig.stat(fact(bad, Rights::ALL, true)), Err(Broken::Protocol), "{bad:?}");
        assert_eq!((rig.view().attrs, rig.cache.population().0), (good, 2));
    }
}

#[test]
fn a_listing_must_be_in_order_and_within_its_range() {
    let mut names = ["a", "b"];
    names.sort_by_key(|name| hash(name));
    let ([low, high], first, end) = (names, NameHash::FIRST, NameHash::END);
    for (from, next, names) in [
        (first, end, &[high, low][..]),
        (first, end, &[low, low]),
        (hash(high), end, &[low]),
        (first, hash(high), &[high]),
        (first, first, &[]),
        (first, end.next(), &[]),
    ] {
        let mut rig = Rig::new();
        assert_eq!(rig.list(from, next, names), Err(Broken::Protocol), "{names:?}");
        assert_eq!(rig.resolves(low), None);
    }
}

#[test]
fn a_second_grant_or_one_on_an_unknown_inode_is_refused() {
    let mut rig = Rig::with_file();
    rig.acquire(Grant::Read, 1);
    for ino in [FILE, Ino(9)] {
        let granted = Fact::Granted { ino, grant: Grant::Write, write: Mac::default() };
        assert_eq!(rig.stat(granted), Err(Broken::Protocol));
    }
}

#[test]
fn another_file_system_or_an_absurd_lease_is_refused_on_attaching_again() {
    for session in [
        Session { root: FILE, ..SESSION },
        Session { key: HashKey::default(), ..SESSION },
        Session { incarnation: 1, ..SESSION },
        Session { lease_ms: 0, ..SESSION },
        Session { lease_ms: u32::MAX, ..SESSION },
    ] {
        let attach = Request::Attach { path: b"", root: Some(SESSION.anchor()) };
        let attached = Rig::new().ask(attach, Outcome::Attached { session }, &[]);
        assert_eq!(attached, Err(Broken::Protocol), "{session:?}");
    }
}

#[test]
fn a_reply_that_memory_runs_out_in_leaves_nothing_pinned_and_can_be_repeated() {
    let place = place("f");
    let facts = [trusted(FILE, 1), Fact::Name { place, target: Some(TARGET), held: true }];
    // The inode, the name's bytes, and its place in the table.
    for budget in 0..3 {
        let mut rig = Rig::new();
        BUDGET.set(budget);
        assert_eq!(rig.ask_file(Request::Lookup { place }, &facts), Err(Broken::Memory));
        BUDGET.set(usize::MAX);
        rig.cache.disconnected();
        assert_eq!(rig.cache.population(), (1, 0));
        rig.look_up_file();
        assert_eq!(rig.resolves("f"), Some(true));
    }
}
