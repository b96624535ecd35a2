use super::*;
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

pub type Model = BTreeMap<Vec<u8>, Vec<u8>>;

pub const MIB: usize = 1 << 20;

pub fn on(backend: impl Backend + 'static, budget: usize) -> Maps {
    Maps::new(Box::new(backend), Box::new(ThreeQueues::default()), budget)
}

pub fn commit(maps: &mut Maps) {
    let (last, deadline) = (maps.commit(), Instant::now() + Duration::from_secs(100));
    while maps.poll().unwrap() < last {
        assert!(Instant::now() < deadline, "transaction {last} is never stable");
        std::thread::sleep(Duration::from_micros(100));
    }
}

fn stat(maps: &Maps, name: &str) -> usize {
    maps.stats().into_iter().find(|stat| stat.0 == name).unwrap().1 as usize
}

pub fn key(number: usize) -> [u8; 4] {
    (number as u32).to_be_bytes()
}

fn scanned(
    maps: &mut Maps,
    (from, to): (usize, usize),
    limit: usize,
    on_miss: OnMiss,
) -> Option<Vec<(Vec<u8>, Vec<u8>)>> {
    let mut found = Vec::new();
    let mut visit = |key: &[u8], value: &[u8]| {
        found.push((key.to_vec(), value.to_vec()));
        if found.len() < limit {
            ControlFlow::Continue(())
        } else {
            ControlFlow::Break(())
        }
    };
    maps.scan((&key(from), &key(to)), on_miss, &mut visit).ok().map(|()| found)
}

/// Reads some of `maps` at random. What it has no answer for, it must be fetching.
pub fn agrees(maps: &mut Maps, model: &Model, keys: usize, random: &mut fastrand::Rng) {
    let on_miss = if random.bool() { OnMiss::Fetch } else { OnMiss::Stall };
    let (one, from, to) = (key(random.usize(..keys)), random.usize(..keys), random.usize(..=keys));
    match maps.get(&one, on_miss) {
        Ok(record) => assert!(record.value() == model.get(&one[..]).map(Vec::as_slice)),
        Err(cause) => assert!(matches!((cause, on_miss), (Unavailable::Fetching, OnMiss::Fetch))),
    }
    let limit = random.usize(1..keys);
    let expected = model.iter().filter(|(at, _)| (&key(from)[..]..&key(to)[..]).contains(&&at[..]));
    match scanned(maps, (from, to), limit, on_miss) {
        Some(found) => assert!(found.iter().map(|(k, v)| (k, v)).eq(expected.take(limit))),
        None => assert_eq!(on_miss, OnMiss::Fetch),
    }
}

pub fn change(maps: &mut Maps, model: &mut Model, at: usize, value: Option<Vec<u8>>) {
    maps.set(&key(at), value.as_deref());
    match value {
        Some(value) => model.insert(key(at).to_vec(), value),
        None => model.remove(&key(at)[..]),
    };
}

#[test]
fn reads_see_every_change_and_a_crash_keeps_the_stable_ones_however_slow_the_back_end() {
    for seed in 0..40 {
        println!("seed {seed}");
        let (mut random, store) = (fastrand::Rng::with_seed(seed), MemoryStore::default());
        let (budget, largest) = (random.usize(4 << 10..256 << 10), 1 << random.usize(4..15));
        store.pause(true);
        let (mut maps, mut model) = (on(store.clone(), budget), Model::new());
        let mut history = vec![model.clone()];
        for step in 0..3000 {
            maps.begin(step);
            match random.usize(..400) {
                0 => {
                    model = history.swap_remove(store.transactions().1 as usize);
                    (maps, history) = (on(store.reopen(), budget), vec![model.clone()]);
                }
                1..10 => maps.trim(budget),
                10..50 => history.resize(maps.commit() as usize + 1, model.clone()),
                50..120 => _ = maps.poll().unwrap(),
                120..320 => _ = store.step(random.choice(Work::ALL).unwrap()),
                _ => {
                    let value =
                        (random.u8(..4) > 0).then(|| vec![step as u8; random.usize(..largest)]);
                    change(&mut maps, &mut model, random.usize(..48), value);
                }
            }
            agrees(&mut maps, &model, 48, &mut random);
        }
    }
}

/// A store of `count` records, which take up 256 bytes each in a cache.
fn filled(count: usize) -> MemoryStore {
    let store = MemoryStore::default();
    store.fill((0..count).map(|at| Record::new(&key(at), Some(&[0; 137]))));
    store
}

/// Reads each key in a request of its own, twice, and returns how many were not cached.
fn misses(maps: &mut Maps, keys: std::ops::Range<usize>) -> usize {
    let before = stat(maps, "cache_misses");
    for at in keys {
        maps.begin((stat(maps, "cache_hits") + stat(maps, "cache_misses") + 1) as u64);
        (0..2).for_each(|_| _ = maps.get(&key(at), OnMiss::Stall).unwrap());
    }
    stat(maps, "cache_misses") - before
}

#[test]
fn a_scan_of_ten_times_the_cache_leaves_the_hot_set_in_it() {
    let mut maps = on(filled(11_000), 1000 * 256);
    assert_eq!([misses(&mut maps, 0..400), misses(&mut maps, 0..400)], [400, 0]);
    assert_eq!(misses(&mut maps, 1000..11_000), 10_000);
    assert_eq!(misses(&mut maps, 0..400), 0);
}

#[test]
fn a_miss_trims_when_under_a_hundredth_is_free_and_the_timer_always_does() {
    let mut maps = on(filled(2000), 1000 * 256);
    let cached = |maps: &Maps| stat(maps, "cache_bytes") / 256;
    misses(&mut maps, 0..991);
    assert_eq!(cached(&maps), 991);
    misses(&mut maps, 991..992);
    assert_eq!(cached(&maps), 971);
    for (budget, left) in [(1000, 970), (100, 97)] {
        maps.trim(budget * 256);
        maps.poll().unwrap();
        assert_eq!(cached(&maps), left);
    }
}

#[test]
fn dirty_entries_take_from_the_budget_push_back_and_are_the_first_to_go_once_written_back() {
    let store = filled(1000);
    store.pause(true);
    let mut maps = on(store.clone(), 1000 * 256);
    misses(&mut maps, 0..900);
    let mut dirty = 1000..1000;
    while !maps.is_congested() {
        maps.set(&key(dirty.end), Some(&[1; 137]));
        (dirty.end, _, _) = (dirty.end + 1, maps.commit(), maps.poll().unwrap());
    }
    assert!(stat(&maps, "cache_bytes") <= 1000 * 256);
    assert!((500 * 256..502 * 256).contains(&stat(&maps, "cache_dirty_bytes")));
    assert!(!store.step(Work::WriteBack), "nothing is stable yet");

    store.pause(false);
    maps.poll().unwrap();
    assert_eq!((stat(&maps, "cache_dirty_bytes"), maps.is_congested()), (0, false));
    misses(&mut maps, 0..300);
    assert_eq!(misses(&mut maps, 500..900), 0);
}

#[test]
fn many_fetches_at_once_do_not_outrun_eviction() {
    let mut maps = on(filled(50_000), 10_000 * 256);
    for round in 0..10 {
        maps.begin(round as u64);
        (0..5000).for_each(|at| _ = maps.get(&key(round * 5000 + at), OnMiss::Fetch));
        maps.poll().unwrap();
        assert!(stat(&maps, "cache_bytes") <= 15_000 * 256);
    }
}
