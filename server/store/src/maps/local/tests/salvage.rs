//! What a rebuild saves of a damaged database.

use super::*;

/// Rebuilds a store that must be damaged, and returns the keys that are then absent.
fn lost_in_rebuild(dir: &Path, count: usize) -> Vec<usize> {
    assert!(matches!(survey(dir, count), Err(Fault::Damaged(_))));
    LocalStore::rebuild(dir).unwrap();
    let [damaged, absent] = survey(dir, count).unwrap();
    assert!(damaged.is_empty(), "{damaged:?}");
    absent
}

#[test]
fn a_rebuild_loses_a_damaged_key_alone() {
    for byte in [0, 3] {
        let dir = stored(200);
        flip(
            dir.path(),
            DATABASE,
            find(dir.path(), DATABASE, &[key(100), key(101)].concat()) + byte,
        );
        assert_eq!(lost_in_rebuild(dir.path(), 200), [100]);
        assert!(dir.path().join("maps.redb.damaged").exists());
    }
}

#[test]
fn a_rebuild_loses_only_the_records_of_blocks_that_are_zeroed_or_misdirected() {
    let dir = stored(600);
    let blocks = [0, 200, 400, 599].map(|at| block_of(dir.path(), at));
    let expected =
        Vec::from_iter((0..600).filter(|&at| blocks.contains(&block_of(dir.path(), at))));
    let other = block_of(dir.path(), 500);
    let other = &fs::read(dir.path().join(DATABASE)).unwrap()[other..][..BLOCK];
    for (block, bytes) in blocks.into_iter().zip([&[0; BLOCK], other, &[0; BLOCK], &[0; BLOCK]]) {
        overwrite(dir.path(), DATABASE, block, bytes);
    }
    assert_eq!(lost_in_rebuild(dir.path(), 600), expected);
}

#[test]
fn a_rebuild_keeps_a_damaged_value_as_damaged() {
    let dir = stored(200);
    flip(dir.path(), DATABASE, find(dir.path(), DATABASE, &value(50)) + 20);
    LocalStore::rebuild(dir.path()).unwrap();
    assert_eq!(survey(dir.path(), 200).unwrap(), [vec![50], vec![]]);
}

#[test]
fn a_rebuild_loses_nothing_with_the_checksums() {
    let dir = stored(200);
    flip(dir.path(), CHECKSUMS, block_of(dir.path(), 100) / BLOCK * 8);
    assert_eq!(lost_in_rebuild(dir.path(), 200), [0usize; 0]);
    fs::remove_file(dir.path().join(CHECKSUMS)).unwrap();
    assert_eq!(lost_in_rebuild(dir.path(), 200), [0usize; 0]);
}

/// Some of these bytes make redb panic, and some send it to the wrong page.
#[test]
fn no_changed_byte_makes_a_rebuild_panic_or_lose_more_than_a_page() {
    let (original, mut rebuilt) = (stored(100), 0);
    let image = fs::read(original.path().join(DATABASE)).unwrap();
    let leaves = Vec::from_iter((0..100).map(|at| block_of(original.path(), at)));
    let blocks = (0..).step_by(BLOCK).zip(image.chunks(BLOCK));
    for (start, _) in blocks.filter(|(_, block)| *block != [0; BLOCK]) {
        for offset in [0, 2, 3, 7, 9, 21, 72, 75, 79, 104, 118] {
            let dir = copy_of(original.path());
            flip(dir.path(), DATABASE, start + offset);
            if survey(dir.path(), 100).is_err() && LocalStore::rebuild(dir.path()).is_ok() {
                let [damaged, absent] = survey(dir.path(), 100).unwrap();
                // A branch that has lost its type or its count takes the pages below it along.
                let is_branch_lost = offset < 4 && !leaves.contains(&start);
                assert!(
                    damaged.is_empty() && (absent.len() < 40 || is_branch_lost),
                    "{start} {offset}: {absent:?}"
                );
                rebuilt += 1;
            }
        }
    }
    assert!(rebuilt >= 40, "{rebuilt}");
}
