use super::*;
use std::collections::BTreeMap;
use std::os::unix::fs::FileExt;
use std::path::Path;

type Model = BTreeMap<Vec<u8>, Vec<u8>>;

fn scanned(maps: &impl Maps, from: u8, to: u8, limit: usize) -> Vec<(Vec<u8>, Vec<u8>)> {
    let mut found = Vec::new();
    let mut visit = |key: &[u8], value: &[u8]| {
        found.push((key.to_vec(), value.to_vec()));
        if found.len() < limit {
            ControlFlow::Continue(())
        } else {
            ControlFlow::Break(())
        }
    };
    maps.scan(&[from], &[to], &mut visit).unwrap();
    found
}

/// Random changes, commits and crashes, with values of up to `largest` bytes.
fn follows_a_model<M: Maps>(mut maps: M, largest: usize, crash: impl Fn(M) -> M) {
    let mut seed = 1u64;
    println!("seed {seed}");
    let mut below = |limit: usize| {
        seed = seed.wrapping_mul(6364136223846793005).wrapping_add(1);
        (seed >> 33) as usize % limit
    };
    let (mut model, mut committed) = (Model::new(), Model::new());
    for step in 0..1500 {
        let key = vec![below(32) as u8];
        match below(200) {
            0 => (maps, model) = (crash(maps), committed.clone()),
            1..20 => {
                maps.commit().unwrap();
                committed = model.clone();
            }
            20..70 => {
                model.remove(&key);
                maps.set(key.clone(), None);
            }
            _ => {
                let value = vec![step as u8; below(largest)];
                model.insert(key.clone(), value.clone());
                maps.set(key.clone(), Some(value));
            }
        }
        assert!(maps.get(&key).unwrap().as_ref() == model.get(&key));
        let (from, to, limit) = (below(32) as u8, below(40) as u8, 1 + below(8));
        let expected = model.iter().filter(|(key, _)| (from..to).contains(&key[0])).take(limit);
        assert!(scanned(&maps, from, to, limit).iter().map(|(k, v)| (k, v)).eq(expected));
    }
}

#[test]
fn a_store_in_memory_keeps_exactly_what_was_committed() {
    follows_a_model(MemoryStore::default(), 8, |store| store.reopen());
}

#[test]
fn a_local_store_keeps_exactly_what_was_committed_as_its_journal_fills_and_is_reused() {
    let dir = tempfile::tempdir().unwrap();
    follows_a_model(LocalStore::create(dir.path()).unwrap(), 200_000, |store| {
        drop(store);
        LocalStore::open(dir.path()).unwrap()
    });
}

/// A store with keys 0, 1 and 2 in a journal record each, and then one byte of that changed.
fn damaged(dir: &Path, offset: u64) -> Result<LocalStore, Fault> {
    let mut store = LocalStore::create(dir).unwrap();
    for key in 0..3 {
        store.set(vec![key], Some(vec![key; 100]));
        assert!(store.commit().unwrap());
    }
    assert!(!store.commit().unwrap());
    drop(store);
    let journal = std::fs::File::options().write(true).open(dir.join("journal")).unwrap();
    journal.write_all_at(&[77], offset).unwrap();
    LocalStore::open(dir)
}

#[test]
fn a_torn_last_record_is_dropped() {
    let dir = tempfile::tempdir().unwrap();
    let store = damaged(dir.path(), 4096 + 2 * 512 + 50).unwrap();
    assert_eq!(scanned(&store, 0, 9, 9).len(), 2);
}

#[test]
fn damage_before_the_last_record_is_refused() {
    for byte in [5, 9, 50] {
        let dir = tempfile::tempdir().unwrap();
        assert!(matches!(damaged(dir.path(), 4096 + 512 + byte), Err(Fault::Damaged(_))));
    }
}

#[test]
fn a_newer_format_is_refused() {
    let dir = tempfile::tempdir().unwrap();
    assert!(matches!(damaged(dir.path(), 8), Err(Fault::Newer { found: 77, known: 1 })));
}
