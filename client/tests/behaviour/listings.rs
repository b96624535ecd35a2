use crate::rig::*;
use kinfs_client::Listed;
use kinfs_proto::limits::MAX_CACHED_NAMES;
use kinfs_proto::meta::{Fact, Notice, Outcome, Request, Rights};
use kinfs_proto::{List, NameHash};

/// A cache with a whole listing of the root, and its names in order.
fn listed() -> (Rig, Vec<&'static str>) {
    let mut names = vec!["a", "b", "c", "d", "e", "f", "g"];
    names.sort_by_key(|name| hash(name));
    let mut rig = Rig::new();
    rig.list(NameHash::FIRST, NameHash::END, &names).unwrap();
    (rig, names)
}

/// How many entries are at hand, and the range that must be asked for next.
fn read(rig: &mut Rig) -> (usize, Option<(NameHash, NameHash)>) {
    let mut count = 0;
    let listed = rig.cache.list(ROOT, NameHash::FIRST, rig.now, |_, _, _| {
        count += 1;
        true
    });
    match listed {
        Listed::Ask(Request::List { from, to, .. }) => (count, Some((from, to))),
        _ => (count, None),
    }
}

#[test]
fn a_listing_answers_for_present_and_absent_names() {
    let (mut rig, names) = listed();
    assert_eq!((rig.resolves("a"), rig.resolves("z")), (Some(true), Some(false)));
    assert_eq!(read(&mut rig), (names.len(), None));
}

#[test]
fn one_changed_name_costs_one_question_about_that_name() {
    let (mut rig, names) = listed();
    let (changed, at) = (names[2], hash(names[2]));
    rig.invalidate(changed);
    assert_eq!((rig.resolves(changed), rig.resolves(names[3])), (None, Some(true)));
    assert_eq!(read(&mut rig), (2, Some((at, at.next()))));

    let none = Outcome::Entries { entries: List::default(), next: at.next(), held: true };
    rig.ask(Request::List { dir: ROOT, from: at, to: at.next() }, none, &[]).unwrap();
    assert_eq!((rig.resolves(changed), read(&mut rig)), (Some(false), (names.len() - 1, None)));
}

#[test]
fn many_gaps_are_asked_for_together() {
    let (mut rig, names) = listed();
    names[1..].iter().for_each(|name| rig.invalidate(name));
    assert_eq!(read(&mut rig), (1, Some((hash(names[1]), NameHash::END))));
}

#[test]
fn a_new_name_invalidates_the_token_of_its_absence() {
    let (mut rig, _) = listed();
    let token = rig.cache.resolve(place("z"), rig.now).unwrap().token;
    rig.invalidate("z");
    assert!(!rig.shared.is_valid(token, rig.now));
    assert_eq!((rig.resolves("z"), rig.resolves("y")), (None, Some(false)));
}

#[test]
fn a_gap_that_there_is_no_memory_for_ends_the_listing() {
    let (mut rig, _) = listed();
    BUDGET.set(0);
    rig.invalidate("z");
    assert_eq!((rig.resolves("z"), rig.resolves("a")), (None, None));
}

#[test]
fn trimming_a_name_ends_the_listing_that_had_it() {
    let (mut rig, names) = listed();
    rig.cache.trim_names(1);
    assert!(names.iter().all(|name| rig.resolves(name) != Some(false)));
    assert_eq!(read(&mut rig), (0, Some((NameHash::FIRST, NameHash::END))));
}

#[test]
fn the_table_of_names_is_bounded_and_gives_back_what_it_drops() {
    let mut rig = Rig::new();
    for number in 0..=MAX_CACHED_NAMES {
        let name = number.to_string();
        let place = place(&name);
        let facts = [Fact::Name { place, target: None, held: true }];
        rig.ask(Request::Lookup { place }, Outcome::Absent, &facts).unwrap();
    }
    let given_back: usize = std::iter::from_fn(|| rig.give_back(false)).map(|g| g.2.len()).sum();
    let (_, cached) = rig.cache.population();
    assert!(cached <= MAX_CACHED_NAMES);
    assert_eq!(cached + given_back, MAX_CACHED_NAMES + 1);
}

#[test]
fn a_copy_of_a_listing_is_good_until_any_of_its_names_changes() {
    for name in ["a", "new"] {
        let (mut rig, _) = listed();
        let token = rig.cache.inodes.listing_token(ROOT);
        assert!(rig.shared.is_valid(token, rig.now));
        rig.invalidate(name);
        assert!(!rig.shared.is_valid(token, rig.now));
    }
}

#[test]
fn a_range_answers_only_for_the_hashes_within_it() {
    let (mut rig, names) = (Rig::new(), listed().1);
    rig.list(hash(names[2]), hash(names[5]), &[names[2], names[4]]).unwrap();
    let answers: Vec<_> = names.iter().map(|name| rig.resolves(name)).collect();
    assert_eq!(answers, [None, None, Some(true), Some(false), Some(true), None, None]);
    assert_eq!(read(&mut rig), (0, Some((NameHash::FIRST, NameHash::END))));
}

#[test]
fn ranges_that_touch_or_overlap_make_one_listing() {
    for overlap in [0, 1] {
        let (mut rig, names) = (Rig::new(), listed().1);
        rig.list(hash(names[5]), NameHash::END, &names[5..]).unwrap();
        rig.list(NameHash::FIRST, hash(names[2]), &names[..2]).unwrap();
        assert_eq!(read(&mut rig), (2, Some((hash(names[2]), NameHash::END))));
        let middle = 2 - overlap..5 + overlap;
        rig.list(hash(names[middle.start]), hash(names[middle.end]), &names[middle]).unwrap();
        assert_eq!(read(&mut rig), (names.len(), None));
    }
}

#[test]
fn prefetched_names_outlive_their_listing_and_absences_do_not() {
    let mut rig = Rig::new();
    rig.prefetch(&[("a", FILE)], &[]);
    rig.notice(Notice::Invalidate { ino: ROOT, rights: Rights::LISTING, name: None });
    assert_eq!((rig.resolves("a"), rig.resolves("z")), (Some(true), None));
}
