//! What the RADOS store assumes of librados, and what it says when it cannot get in.

use super::ceph::{admin, administrator, login, unique_name, until, Rados};
use super::Store;
use crate::cache::Class;
use crate::objects::testing::{read, INO, WRITER};
use crate::objects::Objects;
use crate::pools::{read_whole, Location, Pools};
use kinfs_proto::{Generation, Ino};
use kinfs_rados::{is_absent, is_unmet, Cluster, Compare, Login, WhenFull, Write};
use std::{fs, io, net::TcpListener, sync::mpsc, thread, time::Duration};

/// Whether the conditions of `change` hold for the object `name`. If not, it must do nothing.
fn holds(store: &Rados, name: &str, change: Write<'_>) -> bool {
    let before = read_whole(store.pool(), name).unwrap();
    let more = before.as_ref().map_or(0, Vec::len) as u64;
    let result = change.write(more, b"x").run(name, WhenFull::Fail);
    assert!(result.as_ref().err().is_none_or(is_unmet), "{result:?}");
    assert_eq!(read_whole(store.pool(), name).unwrap() != before, result.is_ok());
    result.is_ok()
}

#[test]
#[ignore = "needs qemu/ceph"]
fn the_given_text_is_on_the_left_of_a_comparison_and_a_missing_attribute_is_empty() {
    let store = Rados::new();
    store.pool().change().set_attribute(c"a", "5").run("o", WhenFull::Fail).unwrap();
    let compare = |object, name, how, text| {
        holds(&store, object, store.pool().change().if_attribute(name, how, text))
    };
    let stored = |how| ["", "4", "5", "6"].map(|text| compare("o", c"a", how, text));
    assert_eq!(stored(Compare::AtLeast), [false, false, true, true]);
    assert_eq!(stored(Compare::Equal), [false, false, true, false]);
    assert_eq!(stored(Compare::Unequal), [true, true, false, true]);
    for (how, expected) in [(Compare::Equal, true), (Compare::Unequal, false)] {
        assert_eq!(compare("o", c"missing", how, ""), expected);
        assert!(!compare("absent", c"a", how, ""));
    }
    assert!(compare("o", c"missing", Compare::AtLeast, "0"));
}

#[test]
#[ignore = "needs qemu/ceph"]
fn a_value_is_compared_byte_for_byte_and_a_missing_key_is_empty() {
    let store = Rados::new();
    store.pool().change().set(&[("k", b"\0a")]).run("o", WhenFull::Fail).unwrap();
    let equal =
        |object, key, value| holds(&store, object, store.pool().change().if_value(key, value));
    let values: [&[u8]; 4] = [b"", b"\0", b"\0a", b"\0b"];
    assert_eq!(values.map(|value| equal("o", "k", value)), [false, false, true, false]);
    assert_eq!(values.map(|value| equal("o", "missing", value)), [true, false, false, false]);
    assert!(!equal("absent", "k", b""));
}

#[test]
#[ignore = "needs qemu/ceph"]
fn a_version_rises_with_each_change_and_does_not_come_back_after_a_removal() {
    let store = Rados::new();
    let change = || store.pool().change();
    let make = || change().create(false).set_attribute(c"made", "").run("o", WhenFull::Fail);
    let (first, second) = (make().unwrap(), make().unwrap());
    assert!(0 < first && first < second);
    let versions = [first, second + 1000, second, second];
    let held = versions.map(|version| holds(&store, "o", change().if_version(version)));
    assert_eq!(held, [false, false, true, false]);
    let again = change().create(true).run("o", WhenFull::Fail);
    assert_eq!(again.unwrap_err().kind(), io::ErrorKind::AlreadyExists);

    change().remove().run("o", WhenFull::Fail).unwrap();
    assert!(!holds(&store, "o", change().if_exists()));
    assert!(make().unwrap() > second);
}

#[test]
#[ignore = "needs qemu/ceph"]
fn operations_on_one_object_take_effect_in_the_order_of_their_submission() {
    let store = Rados::new();
    let submit = |at: u8| {
        let change = store.pool().change().write(at.into(), &[at; 100]);
        change.submit("o", WhenFull::Fail).unwrap()
    };
    let pending = Vec::from_iter((0..200).map(submit));
    assert!(pending.into_iter().map(|it| it.wait().unwrap()).is_sorted_by(|a, b| a < b));
    let expected = Vec::from_iter((0..200).chain([199; 99]));
    assert_eq!(read_whole(store.pool(), "o").unwrap(), Some(expected));
}

#[test]
#[ignore = "needs qemu/ceph"]
fn a_map_is_scanned_past_the_osds_limit_and_cut_by_a_half_open_range() {
    let store = Rados::new();
    let (pool, key) = (store.pool(), |at: usize| format!("k{at:04}"));
    assert!(is_absent(&pool.scan_all("o", ("", "")).unwrap_err()));
    assert!(is_absent(&pool.get("o", &["k"]).unwrap_err()));
    let pairs = Vec::from_iter((0..3000).map(|at| (key(at), vec![0; at % 3])));
    pool.change().set(&pairs).set(&[("j", b""), ("l", b"")]).run("o", WhenFull::Fail).unwrap();
    assert_eq!(pool.scan_all("o", ("", "k")).unwrap(), pairs);
    assert_eq!(pool.scan("o", (&key(1), "k"), 2).unwrap(), (pairs[2..4].into(), true));
    pool.change().unset_range(&key(1), &key(2999)).run("o", WhenFull::Fail).unwrap();
    let left = [pairs[0].clone(), pairs[2999].clone()];
    assert_eq!(pool.get("o", &[0, 1, 2998, 2999].map(key)).unwrap(), left);
}

#[test]
#[ignore = "needs qemu/ceph"]
fn a_purge_empties_its_own_namespace_alone() {
    let [store, neighbour] = [(); 2].map(|()| Rados::new());
    let classes = [Class::Metadata, Class::Data];
    for pool in classes.iter().flat_map(|&class| [&store, &neighbour].map(|it| it.pools.of(class)))
    {
        pool.change().replace(b"x").run("o", WhenFull::Fail).unwrap();
    }
    for class in classes {
        store.pools.purge(class, "none").unwrap();
        assert_eq!([&store, &neighbour].map(|it| it.names(class, "").len()), [0, 1]);
    }
}

/// Opening the pools must end in one line that has each of `words`, in the time that is promised.
#[track_caller]
fn refused(login: Login, data: &str, words: &[&str]) {
    refused_at(login, ["kinfs-meta", data], words)
}

#[track_caller]
fn refused_at(login: Login, [metadata, data]: [&str; 2], words: &[&str]) {
    let place = Location { metadata: metadata.into(), data: data.into(), namespace: "n".into() };
    let (done, result) = mpsc::channel();
    thread::spawn(move || {
        done.send(Cluster::connect(&login).and_then(|it| Pools::open(it, place)))
    });
    let result = result.recv_timeout(Duration::from_secs(30)).expect("it gives up");
    let line = result.err().expect("it is refused").to_string();
    assert!(!line.contains('\n') && words.iter().all(|word| line.contains(word)), "{line}");
}

#[test]
#[ignore = "needs qemu/ceph"]
fn a_missing_or_forbidden_pool_is_one_line() {
    refused(login(), "elsewhere", &["no pool", "elsewhere"]);
    let forbidden = Rados::in_own_pool().pools.place.data.clone();
    refused(login(), &forbidden, &["may not", &forbidden]);
}

#[test]
#[ignore = "needs qemu/ceph --osds 3"]
fn an_erasure_coded_pool_takes_contents_once_it_allows_overwrites_and_never_metadata() {
    let pool = unique_name();
    admin(&format!(
        "ceph osd erasure-code-profile set {pool} k=2 m=1 crush-failure-domain=osd
        ceph osd pool create {pool} 1 1 erasure {pool}"
    ));
    refused(administrator(), &pool, &[&pool, "allow_ec_overwrites true"]);
    admin(&format!("ceph osd pool set {pool} allow_ec_overwrites true"));
    refused_at(administrator(), [&pool, "kinfs-data"], &[&pool, "replicated"]);
    assert_eq!(admin("ceph osd ls").lines().count(), 3, "this needs qemu/ceph --osds 3");

    let store = Rados::with_data_in(&pool);
    let objects = store.objects();
    objects.write(WRITER, 0, b"first and last").unwrap();
    objects.write(WRITER, 1, b"I").unwrap();
    objects.punch(WRITER, 5..6).unwrap();
    objects.cut(INO, 9, Generation(3)).unwrap();
    assert_eq!(read(&objects, 0, 11), b"fIrst\0and\0\0");
}

#[test]
#[ignore = "needs qemu/ceph"]
fn a_hole_at_the_end_shortens_an_object_and_one_beyond_it_does_nothing() {
    let store = Rados::new();
    store.pool().change().replace(&[1; 100]).run("o", WhenFull::Fail).unwrap();
    let zero = |(offset, len)| {
        store.pool().change().zero(offset, len).run("o", WhenFull::Fail).unwrap();
        store.pool().size("o").unwrap()
    };
    assert_eq!([(10, 89), (200, 10), (50, 50), (20, 1000)].map(zero), [100, 100, 50, 20]);
}

#[test]
#[ignore = "needs qemu/ceph"]
fn a_wrong_or_missing_key_is_one_line() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("keyring").display().to_string();
    let wrong = || Login { keyring: Some(path.clone()), ..login() };
    refused(wrong(), "kinfs-data", &["cannot read", &path]);
    admin(&format!("ceph-authtool --create-keyring {path} --gen-key --name client.kinfs"));
    refused(wrong(), "kinfs-data", &["refused", "client.kinfs"]);
    refused(Login { user: "nobody".into(), ..wrong() }, "kinfs-data", &["key", "client.nobody"]);
}

#[test]
#[ignore = "needs qemu/ceph"]
fn a_monitor_that_never_answers_is_one_line() {
    let (dir, silent) = (tempfile::tempdir().unwrap(), TcpListener::bind("127.0.0.1:0").unwrap());
    let conf = dir.path().join("ceph.conf").display().to_string();
    fs::write(&conf, format!("[global]\nmon_host = v2:{}\n", silent.local_addr().unwrap()))
        .unwrap();
    refused(Login { conf: conf.clone(), ..login() }, "kinfs-data", &["no Ceph monitor", &conf]);
}

#[test]
#[ignore = "needs qemu/ceph"]
fn a_deleted_pool_is_an_error_and_no_hole() {
    let store = Rados::in_own_pool();
    let (objects, pool) = (store.objects(), &store.pools.place.data);
    assert_eq!(objects.read(Ino(7), 0, &mut [0]).unwrap(), 0);
    admin(&format!(
        "ceph config set mon mon_allow_pool_delete true
        until ceph osd pool rm {pool} {pool} --yes-i-really-really-mean-it; do sleep 0.1; done"
    ));
    until("the client has heard", || objects.read(Ino(7), 0, &mut [0]).is_err());
    assert!(objects.cut(Ino(7), 0, Generation(2)).is_err());
}
