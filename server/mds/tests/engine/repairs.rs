//! Repairs where there are several ranks.

use crate::checking::{key, INODES};
use crate::{ranks::*, requests::*, world::*};
use kinfs_mds::check::{check_part, files_of, Common, Part};
use kinfs_proto::meta::Outcome;
use kinfs_proto::{HashKey, Ino, Kind};
use kinfs_store::maps::Record;
use kinfs_store::objects::{Inspect, LocalObjects, Objects};

const SUPERBLOCK: u8 = 1;

/// Has `damaged` land at each of `victims`, repairs the ranks in turn until all are clean, and
/// starts them again.
fn repair(c: &mut Cluster, victims: &[usize], damaged: Record, objects: Option<&dyn Inspect>) {
    let stores = [0, 1, 2].map(|number| c.at(number).store.reopen());
    victims.iter().for_each(|&number| stores[number].fill([damaged.clone()]));
    let repair_rank = |number: usize| {
        let mut part = Part { rank: rank(number), ..Part::default() };
        for other in (0..RANKS).filter(|&other| other != number) {
            part.foreign.extend(files_of(&mut stores[other].reopen()).unwrap());
            part.common = Common::gather(part.common, &mut stores[other].reopen()).unwrap();
        }
        let fresh = (HashKey { k0: number as u64, k1: 9 }, NOW);
        let verdict = check_part(&mut stores[number].reopen(), &part, objects, fresh).unwrap();
        objects.inspect(|&objects| verdict.repair_objects(objects).unwrap());
        stores[number].fill(verdict.changes);
        verdict.report.problems.count
    };
    assert!((0..4).any(|_| (0..RANKS).map(repair_rank).sum::<u64>() == 0));
    c.restart_all();
}

/// Gives the ranks after the repair of a large file of rank 1, whose record is `damaged`.
fn repair_large_file(damaged: fn(&[u8]) -> Record) -> (Cluster, Ino, Ino) {
    let (mut c, [_, top, _]) = Cluster::pinned();
    let large = c.at(1).ino(A, create(top, "large", Kind::File));
    let dir = tempfile::TempDir::new().unwrap();
    LocalObjects::format(dir.path()).unwrap();
    let objects = LocalObjects::open(dir.path(), None).unwrap();
    objects.put(large, b"contents").unwrap();
    repair(&mut c, &[1], damaged(&key(INODES, &[large.0])), Some(&objects));
    c.rejoin_all([0, 1], &[top]);
    let mut bytes = [0; 8];
    objects.read(large, 0, &mut bytes).unwrap();
    assert_eq!(&bytes, b"contents");
    (c, top, large)
}

#[test]
fn a_file_whose_inode_is_damaged_keeps_its_name_and_contents() {
    let (mut c, top, large) = repair_large_file(Record::damaged);
    assert_eq!(c.outcome(1, A, lookup(top, "large")), Outcome::Inode { ino: large });
}

#[test]
fn a_file_whose_inode_is_missing_goes_to_lost_and_found() {
    let (mut c, _, large) = repair_large_file(|key| Record::new(key, None));
    let shelter = c.at(0).ino(A, lookup(ROOT, "lost+found"));
    let name = format!("#{}", large.0);
    assert_eq!(c.outcome(0, A, lookup(shelter, &name)), Outcome::Inode { ino: large });
}

#[test]
fn subtrees_still_move_after_any_superblocks_are_made_anew() {
    for victims in [&[0][..], &[1], &[2], &[0, 1], &[0, 1, 2]] {
        println!("at ranks {victims:?}");
        let (mut c, inodes @ [_, top, file]) = Cluster::pinned();
        repair(&mut c, victims, Record::damaged(&key(SUPERBLOCK, &[])), None);
        c.rejoin_all([0, 1], &inodes);
        assert_eq!([0, 1, 2].map(|number| c.at(number).count("transfers")), [1, 1, 0]);
        for way in [(1, 0), (0, 2)] {
            c.pin(top, way, &inodes);
            assert_eq!(c.outcome(way.1, A, lookup(top, "file")), Outcome::Inode { ino: file });
        }
        assert_eq!(c.check(), 4);
    }
}

#[test]
fn a_rank_that_has_only_stubs_gives_no_number_twice() {
    for victims in [&[0][..], &[0, 1]] {
        let mut c = Cluster::new();
        let inodes @ [a, ..] = c.tree();
        c.pin(a, (0, 1), &inodes);
        repair(&mut c, victims, Record::damaged(&key(SUPERBLOCK, &[])), None);
        c.rejoin_all([0, 1], &[]);
        let new = c.at(0).ino(A, create(ROOT, "new", Kind::File));
        assert!(inodes.iter().all(|&old| old < new), "{new:?} at ranks {victims:?}");
    }
}
