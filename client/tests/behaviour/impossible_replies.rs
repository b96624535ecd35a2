use crate::rig::*;
use kinfs_client::Broken;
use kinfs_proto::meta::{
    Caller, Entry, Fact, Grant, Outcome, Place, Request, Rights, Session, Target,
};
use kinfs_proto::{
    data::Mac, Attrs, Generation, HashKey, Ino, Kind, List, NameHash, Time, Version,
};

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
        assert_eq!((rig.snapshot().attrs, rig.cache.population().0), (good, 2));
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
        (first, first.next(), &[]),
    ] {
        let mut rig = Rig::new();
        assert_eq!(rig.list(from, next, names), Err(Broken::Protocol), "{names:?}");
        assert_eq!(rig.resolves(low), None);
    }
}

fn granted(ino: Ino, grant: Grant) -> Fact<'static> {
    Fact::Granted { ino, grant, write: Mac::default() }
}

#[test]
fn a_second_grant_is_refused() {
    let mut rig = Rig::with_file();
    rig.acquire(Grant::Read, 1);
    let acquire = Request::Acquire { ino: FILE, grant: Grant::Write };
    let facts = [trusted(FILE, 2), granted(FILE, Grant::Write)];
    assert_eq!(rig.ask_file(acquire, &facts), Err(Broken::Protocol));
}

#[test]
fn a_grant_that_was_not_asked_for_is_refused() {
    let acquire = |ino, grant| Request::Acquire { ino, grant };
    for (request, ino, grants) in [
        (Request::Open { ino: FILE }, FILE, &[FILE][..]),
        (acquire(FILE, Grant::Read), FILE, &[FILE]),
        (acquire(FILE, Grant::Write), FILE, &[Ino(9), FILE]),
        (acquire(ROOT, Grant::Write), ROOT, &[ROOT]),
    ] {
        let mut facts = vec![trusted(ino, 2)];
        facts.extend(grants.iter().map(|&ino| granted(ino, Grant::Write)));
        let mut rig = Rig::with_file();
        let replied = rig.ask(request, Outcome::Inode { ino }, &facts);
        assert_eq!(replied, Err(Broken::Protocol), "{request:?}");
        assert!(!rig.cache.inodes.has_write_grant(ino));
    }
}

#[test]
fn a_reply_that_does_not_answer_its_request_is_refused() {
    let (caller, place) = (Caller { root: true, checked: None, now: Time::default() }, place("f"));
    let stat = kinfs_client::Need::Status.question(FILE, Version(0), 0);
    let (found, file) = (Outcome::Inode { ino: FILE }, &[trusted(FILE, 2)][..]);
    let in_a_file = Outcome::Located { place: Place { dir: FILE, ..place } };
    for (request, outcome, facts) in [
        (stat, Outcome::Done, file),
        (stat, found, &[]),
        (stat, Outcome::Inode { ino: ROOT }, &[trusted(ROOT, 1)]),
        (stat, Outcome::Failed { error: kinfs_proto::Error::Io }, file),
        (Request::Lookup { place }, found, &[]),
        (Request::Remove { caller, place, ino: FILE, directory: false }, Outcome::Absent, &[]),
        (Request::Acquire { ino: FILE, grant: Grant::Write }, found, file),
        (Request::Locate { dir: ROOT }, in_a_file, file),
        (Request::Locate { dir: ROOT }, Outcome::Located { place }, &[trusted(ROOT, 1)]),
        (Request::Renew, Outcome::Count { count: 0 }, &[]),
    ] {
        let mut rig = Rig::with_file();
        let replied = rig.ask(request, outcome, facts);
        assert_eq!(replied, Err(Broken::Protocol), "{request:?}: {outcome:?}");
        assert_eq!(rig.snapshot().attrs, attrs(FILE, 1));
    }
}

#[test]
fn a_name_that_leads_to_inode_zero_or_to_another_type_is_refused() {
    for target in [Target { ino: Ino(0), ..TARGET }, Target { kind: Kind::Directory, ..TARGET }] {
        let (mut rig, place) = (Rig::with_file(), place("g"));
        let facts = [trusted(FILE, 1), Fact::Name { place, target: Some(target), held: true }];
        assert_eq!(rig.ask_file(Request::Lookup { place }, &facts), Err(Broken::Protocol));

        let (entries, next) = ([Entry { name: place.name, target }], NameHash::END);
        let list = Request::List { dir: ROOT, from: NameHash::FIRST, to: next };
        let listing = Outcome::Entries { entries: List::new(&entries), next, held: true };
        assert_eq!(rig.ask(list, listing, &[]), Err(Broken::Protocol));
        assert_eq!(rig.resolves("g"), None);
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
    // There are three allocations: the inode, the name's bytes, and its place in the table.
    for budget in 0..3 {
        let mut rig = Rig::new();
        BUDGET.set(budget);
        assert_eq!(rig.ask_file(Request::Lookup { place }, &facts), Err(Broken::Memory));
        BUDGET.set(usize::MAX);
        rig.cache.disconnected(Rank::ROOT);
        assert_eq!(rig.cache.population(), (1, 0));
        rig.look_up_file();
        assert_eq!(rig.resolves("f"), Some(true));
    }
}
