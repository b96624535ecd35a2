use super::*;

const BUDGET: usize = 4 << 20;

fn cache() -> Arc<StoreCache> {
    StoreCache::with_budget(BUDGET)
}

/// Reads the first `bytes` of an object, and returns how many came from the store.
fn stream(cache: &StoreCache, class: Class, bytes: usize) -> usize {
    let (mut buffer, mut fetched) = (vec![0; 64 << 10], 0);
    for offset in (0..bytes).step_by(buffer.len()) {
        let fetch = |_, span: &mut [u8]| {
            fetched += span.len();
            Ok::<_, ()>(span.len())
        };
        cache.read(Object(class, 1), offset as u64, &mut buffer, fetch).unwrap();
    }
    fetched
}

#[test]
fn streaming_contents_pushes_no_metadata_out() {
    let cache = cache();
    assert_eq!(stream(&cache, Class::Metadata, BUDGET / 4), BUDGET / 4);
    stream(&cache, Class::Data, 10 * BUDGET);
    assert_eq!(stream(&cache, Class::Metadata, BUDGET / 4), 0);
}

#[test]
fn each_class_borrows_what_the_other_leaves_and_gives_it_back() {
    for (borrower, lender) in [(Class::Data, Class::Metadata), (Class::Metadata, Class::Data)] {
        let (cache, most, share) = (cache(), BUDGET / 8 * 7, BUDGET / 16 * 7);
        assert_eq!([most, 0], [(); 2].map(|()| stream(&cache, borrower, most)));
        assert_eq!([share, 0], [(); 2].map(|()| stream(&cache, lender, share)));
        let blocks = lock(&cache.blocks);
        assert!(blocks.bytes(borrower) + blocks.bytes(lender) <= BUDGET);
    }
}

#[test]
fn a_smaller_budget_takes_effect_at_once() {
    let cache = cache();
    stream(&cache, Class::Data, BUDGET);
    cache.resize(BUDGET / 4);
    assert!((BUDGET / 8..=BUDGET / 4).contains(&lock(&cache.blocks).bytes(Class::Data)));
}
