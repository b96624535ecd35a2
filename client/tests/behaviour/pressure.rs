use crate::rig::*;
use kinfs_client::WorkItem;
use kinfs_proto::limits::MIN_CACHED;

const FLOOR: u64 = MIN_CACHED as u64;

fn total(rig: &Rig) -> usize {
    rig.cache.population().0 + rig.cache.population().1
}

#[test]
fn a_cache_that_grows_while_memory_is_short_gives_up_twice_as_much() {
    let mut rig = Rig::new();
    rig.prefetch_files(files(2..2 * FLOOR));
    rig.cache.limit_growth(|| false);
    assert_eq!(rig.cache.next_work_item(), None);

    let before = total(&rig);
    rig.prefetch_files(files(2 * FLOOR..2 * FLOOR + 300));
    rig.cache.limit_growth(|| true);
    assert_eq!(rig.cache.next_work_item(), Some(WorkItem::Trim(2 * (total(&rig) - before) as u32)));
    rig.cache.limit_growth(|| panic!("it has not grown"));
}

#[test]
fn a_small_cache_is_not_trimmed_for_what_others_use() {
    let mut rig = Rig::new();
    rig.prefetch_files(files(2..FLOOR / 4));
    rig.cache.limit_growth(|| true);
    assert_eq!(rig.cache.next_work_item(), None);

    rig.prefetch_files(files(FLOOR / 4..FLOOR + 2));
    rig.cache.limit_growth(|| true);
    assert_eq!(rig.cache.next_work_item(), Some(WorkItem::Trim((total(&rig) - MIN_CACHED) as u32)));
}
