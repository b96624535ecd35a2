//! A Ceph that is full, degraded or damaged.

use super::ceph::{admin, login, until, Rados};
use super::maps::{contents, write_back};
use super::Store;
use crate::cache::Class;
use crate::maps::tests::{change, commit, key, Model, MIB};
use crate::maps::OnMiss;
use crate::objects::testing::{read, INO, NO_FENCE, OTHER, WRITER};
use crate::objects::{ObjectError, Objects, Space};
use crate::pools::read_whole;
use kinfs_proto::{limits::OBJECT_SIZE, Generation};
use kinfs_rados::WhenFull;
use rustix::fs::{seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::{fs::File, iter, path::Path, sync::Mutex, thread};

/// A test holds this lock while it harms an OSD.
static OSDS: Mutex<()> = Mutex::new(());

/// The OSD that serves the first object of [`INO`].
fn primary(store: &Rados) -> String {
    let (place, object) = (&store.pools.place, store.names(Class::Data, "").remove(0));
    let map = admin(&format!("ceph -f json osd map {} {object} {}", place.data, place.namespace));
    let map: serde_json::Value = serde_json::from_str(&map).unwrap();
    assert_eq!(map["up"].as_array().unwrap().len(), 3, "this needs qemu/ceph --osds 3");
    map["acting_primary"].to_string()
}

#[test]
#[ignore = "needs qemu/ceph"]
fn a_full_pool_refuses_new_contents_and_can_be_read_fenced_and_emptied() {
    let (store, bytes) = (Rados::in_own_pool(), vec![1; 2 * MIB]);
    let (objects, mut maps, mut model) = (store.objects(), store.maps(MIB), Model::new());
    objects.write(WRITER, 0, &bytes).unwrap();
    admin(&format!("ceph osd pool set-quota {} max_bytes {MIB}", store.pools.place.data));
    let mut end = 0;
    let refused = |result| match result {
        Err(ObjectError::NoSpace) => true,
        result => result.map(|_| false).unwrap(),
    };
    until("the pool is full", || {
        end += 4096;
        refused(objects.write(OTHER, end, b"x"))
    });
    assert!(refused(objects.write(WRITER, OBJECT_SIZE, b"x")));
    let full = Space { total: MIB as u64, free: 0 };
    until("that is reported", || objects.space().unwrap() == full && maps.is_short());
    assert!(refused(objects.allocate(WRITER, OBJECT_SIZE..OBJECT_SIZE + 1)));
    assert!(refused(objects.write(WRITER, 3 * MIB as u64, &bytes[..MIB])));

    assert!(read(&objects, 0, bytes.len() as u64) == bytes);
    change(&mut maps, &mut model, 1, Some(vec![1; 1000]));
    write_back(&mut maps, MIB);
    drop(maps);
    assert!(contents(&store.maps(MIB).snapshot().unwrap()) == model);
    objects.cut(INO, 0, Generation(3)).unwrap();
    until("there is room again", || !refused(objects.write(OTHER, end, b"x")));
    assert!(matches!(objects.write(WRITER, 0, b"x"), Err(ObjectError::Fenced)));
}

#[test]
#[ignore = "needs qemu/ceph"]
fn the_loss_of_an_osd_in_the_midst_of_work_fails_and_loses_nothing() {
    let (_alone, store) = (crate::lock(&OSDS), Rados::new());
    let (objects, mut maps, mut model) = (store.objects(), store.maps(MIB), Model::new());
    objects.put(INO, b"x").unwrap();
    let osd = primary(&store);
    for verb in ["kill", "start"] {
        let text = format!("qemu/ceph {verb} {osd}");
        let fault = thread::spawn(move || admin(&text));
        let mut last = false;
        while !last {
            let at = model.len();
            last = fault.is_finished();
            objects.write(WRITER, 4 * at as u64, &key(at)).unwrap();
            change(&mut maps, &mut model, at, Some(vec![1]));
            commit(&mut maps);
        }
        fault.join().unwrap();
    }
    drop(maps);
    assert!(contents(&store.maps(MIB).snapshot().unwrap()) == model);
    assert!(read(&objects, 0, 4 * model.len() as u64).chunks(4).eq(model.keys()));
}

/// Changes a byte of each block of the `osd`'s disk that is `block`, and says how many there were.
fn damage(osd: &str, block: &[u8]) -> usize {
    let path = Path::new(&login().conf).with_file_name(format!("osd{osd}/block"));
    let disk = File::options().read(true).write(true).open(path).unwrap();
    let (mut found, mut next, mut count) = (vec![0; block.len()], 0, 0);
    while let Ok(start) = seek(&disk, SeekFrom::Data(next)) {
        next = seek(&disk, SeekFrom::Hole(start)).unwrap();
        for at in (start..next).step_by(block.len()) {
            disk.read_exact_at(&mut found, at).unwrap();
            if found == block {
                disk.write_all_at(&[!block[0]], at).unwrap();
                count += 1;
            }
        }
    }
    disk.sync_all().unwrap();
    count
}

#[test]
#[ignore = "needs qemu/ceph"]
fn contents_that_are_damaged_on_one_disk_are_read_from_another() {
    println!("seed 5");
    let (_alone, store) = (crate::lock(&OSDS), Rados::new());
    let (objects, mut random) = (store.objects(), fastrand::Rng::with_seed(5));
    let bytes = Vec::from_iter(iter::repeat_with(|| random.u8(..)).take(MIB));
    objects.write(WRITER, 0, &bytes).unwrap();
    let osd = primary(&store);
    assert!(damage(&osd, &bytes[MIB / 2..][..4096]) > 0);
    admin(&format!("ceph tell osd.{osd} cache drop"));
    assert!(read(&objects, 0, MIB as u64) == bytes);
    let log = Path::new(&login().conf).with_file_name("cluster.log");
    let noticed = format!("{}::", store.pools.place.namespace);
    until("Ceph reports it", || std::fs::read_to_string(&log).unwrap().contains(&noticed));
    objects.cut(INO, 0, NO_FENCE).unwrap();
}

#[test]
#[ignore = "needs qemu/ceph"]
fn a_value_that_is_damaged_in_a_shard_or_in_the_journal_costs_only_itself() {
    let (store, values) = (Rados::new(), [b"first", b"other", b"third", b"again"]);
    let mut maps = store.maps(MIB);
    for (at, value) in values.iter().enumerate() {
        maps.set(&key(at), Some(*value));
        if at == 1 {
            write_back(&mut maps, MIB)
        } else {
            commit(&mut maps)
        }
    }
    drop(maps);
    let [shard, journal] =
        ["shard", "journal"].map(|it| store.names(Class::Metadata, it).remove(0));
    let mut first = store.pool().scan(&shard, ("", ""), 1).unwrap().0;
    first[0].1[0] ^= 1;
    store.pool().change().set(&first).run(&shard, WhenFull::Fail).unwrap();
    let records = read_whole(store.pool(), &journal).unwrap().unwrap();
    let third = records.windows(5).position(|bytes| bytes == values[2]).unwrap();
    store.pool().change().write(third as u64, b"?").run(&journal, WhenFull::Fail).unwrap();

    let mut maps = store.maps(MIB);
    for (at, value) in values.iter().enumerate() {
        let record = maps.get(&key(at), OnMiss::Stall).unwrap();
        assert_eq!(record.is_damaged(), at % 2 == 0);
        assert!(record.is_damaged() || record.value() == Some(*value));
    }
}
