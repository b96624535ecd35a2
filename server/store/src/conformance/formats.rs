//! Stores as each format has them, which every later kinfs must read. The samples never change.
//!
//! Each sample has four records in the database, a journal that removes one and replaces
//! another, and a file with a fence and one object.

use super::ceph::Rados;
use super::maps::contents;
use super::Store;
use crate::cache::Class;
use crate::maps::local::tests::open;
use crate::maps::tests::{Model, MIB};
use crate::maps::{rados::RadosStore, staged::Pipeline, Fault, Maps};
use crate::objects::{Inspect, LocalObjects, ObjectError, Objects};
use crate::samples::unpack;
use kinfs_proto::{Generation, Ino, Rank};
use kinfs_rados::WhenFull;
use std::sync::Arc;

const INO: Ino = Ino(0x1234);
/// Where the file's object starts, whose index is 0xa.
const START: u64 = 40 << 20;
const BYTES: &[u8] = b"contents";
/// This value takes a page of several blocks, and so gives the tree a branch.
const LARGE: &[u8] = &[0; 9000];

/// Returns the bytes that the file takes up.
fn assert_whole(maps: &Maps, objects: &impl Inspect) -> u64 {
    let records: [(&str, &[u8]); 3] = [("kept", b"old"), ("large", LARGE), ("replaced", b"new")];
    let records = records.map(|(key, value)| (key.as_bytes().to_vec(), value.to_vec()));
    assert!(contents(&maps.snapshot().unwrap()) == Model::from(records));

    assert_eq!(objects.files().unwrap(), [INO]);
    let found = objects.inspect(INO).unwrap().unwrap();
    assert_eq!((found.fence, found.damaged, found.bad_manifest), (Generation(0x1f), 0, false));
    assert_eq!(objects.seek_data(INO, 0).unwrap(), Some(START));
    let mut buffer = [0; 100];
    let filled = objects.read(INO, START, &mut buffer).unwrap();
    assert_eq!(&buffer[..filled], BYTES);
    found.allocated
}

#[test]
fn a_local_store_of_the_first_format_is_read() {
    let dir = unpack("samples/format-1.tar.gz");
    let (cap, reserved) = (MIB as u64, 4096);
    let maps = open(&dir.path().join("meta"), MIB).unwrap();
    let objects = LocalObjects::open(&dir.path().join("data"), Some(cap)).unwrap();
    let allocated = assert_whole(&maps, &objects);
    assert_eq!(objects.space().unwrap().free, cap - allocated - reserved);
}

/// The sample has the file of format 1, with an object added and the old one changed, and a small file
/// with a block that is pending and one that is set aside.
#[test]
fn local_contents_of_the_second_format_are_read() {
    let dir = unpack("samples/format-2.tar.gz");
    let objects = LocalObjects::open(&dir.path().join("data"), Some(MIB as u64)).unwrap();
    let read = |ino, offset| {
        let mut buffer = [0; 100];
        objects
            .require(ino)
            .and_then(|()| objects.read(ino, offset, &mut buffer))
            .map(|filled| buffer[..filled].to_vec())
    };
    assert_eq!(read(INO, START).unwrap(), b"Contents");
    assert_eq!(read(INO, 2 * START).unwrap(), b"added");
    assert_eq!(read(INO, START / 2).unwrap(), b"");
    assert_eq!(read(Ino(0x1235), 0).unwrap(), b"stable, pending");
    assert_eq!(objects.extent(Ino(0x1235), 0).unwrap(), 0..8192);
    assert_eq!(objects.space().unwrap().free, MIB as u64 - 5 * 4096);
    std::fs::remove_file(dir.path().join("data/12/1234.d/14")).unwrap();
    assert!(read(INO, 2 * START).is_err());
}

/// Gives `key` a value in the map of `object`.
fn set(store: &Rados, object: &str, key: &str, value: &[u8]) {
    store.pool().change().set(&[(key, value)]).run(object, WhenFull::Fail).unwrap();
}

/// The sample of format 1 in RADOS.
fn first_in_rados() -> Rados {
    let store = Rados::new();
    for (key, number) in [("format", 1u64), ("checkpoint", 0x1a), ("shard.6c!", 0xb)] {
        set(&store, "rank0.maps", key, &number.to_le_bytes());
    }
    let records: [(&str, &str, &[u8], u32); 4] = [
        ("rank0.shard.0", "676f6e65!", b"old", 0x3732_b622),
        ("rank0.shard.0", "6b657074!", b"old", 0x667c_e629),
        ("rank0.shard.b", "6c61726765!", LARGE, 0xbbf8_2f6e),
        ("rank0.shard.b", "7265706c61636564!", b"old", 0xf0cb_19e8),
    ];
    for (shard, key, value, sum) in records {
        set(&store, shard, key, &[value, &sum.to_le_bytes()[..]].concat());
    }
    let journal =
        b"\x0b\0\0\0\x04\0\0gone\x2c\x20\x2b\xa1\x12\0\0\0\x08\0\x01replacednew\x48\x89\x75\xa4";
    store.pool().change().replace(journal).run("rank0.journal.1a", WhenFull::Fail).unwrap();

    let (summary, mut blocks) = ([0x1f, 4096, 7].map(u64::to_le_bytes), [0; 128]);
    blocks[0] = 1;
    set(&store, "file.1234", "!", summary.as_flattened());
    set(&store, "file.1234", "0000000000a", &blocks);
    let object = store.pools.of(Class::Data).change().replace(BYTES);
    object.set_attribute(c"fence", "000000000000001f").run("1234.a", WhenFull::Fail).unwrap();
    store
}

fn lose_the_object(store: &Rados) {
    store.pools.of(Class::Data).change().remove().run("1234.a", WhenFull::Fail).unwrap();
    let read = store.objects().read(INO, START, &mut [0]);
    assert!(matches!(read, Err(ObjectError::Damaged { offset: START, .. })));
}

#[test]
#[ignore = "needs qemu/ceph"]
fn a_store_of_the_first_format_in_rados_is_read() {
    let store = first_in_rados();
    for _ in 0..2 {
        assert_eq!(assert_whole(&store.maps(MIB), &store.objects()), 4096);
    }
}

#[test]
#[ignore = "needs qemu/ceph"]
fn the_objects_of_the_first_format_get_their_lengths_and_what_it_only_allocated_stays_a_hole() {
    let store = first_in_rados();
    set(&store, "file.1234", "0000000000b", &[0xff; 128]);
    for expected in [1, 0] {
        assert_eq!(store.objects().record_lengths().unwrap(), expected);
        assert_whole(&store.maps(MIB), &store.objects());
    }
    assert_eq!(store.objects().read(INO, START + (4 << 20), &mut [0]).unwrap(), 0);
    lose_the_object(&store);
}

#[test]
#[ignore = "needs qemu/ceph"]
fn a_gap_in_a_journal_of_the_first_format_is_refused() {
    let store = first_in_rados();
    store.pool().change().create(true).run("rank0.journal.1c", WhenFull::Fail).unwrap();
    let opened = RadosStore::open(store.pools, Rank::ROOT, Pipeline::spawn, Arc::new(|| ()));
    assert!(opened.err().unwrap().to_string().contains("rank0.journal.1b is missing"));
}

#[test]
#[ignore = "needs qemu/ceph"]
fn a_store_of_the_second_format_in_rados_is_read() {
    let store = first_in_rados();
    for (object, key, number) in [
        ("rank0.maps", "format", 2u64),
        ("rank0.maps", "end", 0x1b),
        ("rank0.journal.1a", "length", 37),
    ] {
        set(&store, object, key, &number.to_le_bytes());
    }
    let mut entry = [0; 272];
    // The blocks, those that are written, the length and the epoch.
    (entry[0], entry[128], entry[256], entry[264]) = (1, 1, 8, 6);
    set(&store, "file.1234", "0000000000a", &entry);
    let object = store.pools.of(Class::Data).change().set_attribute(c"epoch", "0000000000000006");
    object.run("1234.a", WhenFull::Fail).unwrap();

    assert_eq!(assert_whole(&store.maps(MIB), &store.objects()), 4096);
    lose_the_object(&store);
}

#[test]
#[ignore = "needs qemu/ceph"]
fn a_newer_format_in_rados_is_refused_and_left_as_it_is() {
    let store = Rados::new();
    let check = || RadosStore::check_format(store.pools.clone());
    check().unwrap();
    drop(store.maps(MIB));
    check().unwrap();

    set(&store, "rank0.maps", "format", &3u64.to_le_bytes());
    let head = || store.pool().scan_all("rank0.maps", ("", "")).unwrap();
    let before = head();
    let opened =
        RadosStore::open(store.pools.clone(), Rank::ROOT, Pipeline::spawn, Arc::new(|| ()));
    for refused in [opened.map(drop), check()] {
        assert!(matches!(refused, Err(Fault::Newer { found: 3, known: 2 })));
    }
    assert_eq!(head(), before);
}
