use kinfs_client::{Heap, StandIns, NO_OWNER, STAND_INS};
use kinfs_proto::limits::MAX_STAND_INS;
use std::collections::BTreeSet;

#[test]
fn each_name_has_an_id_of_its_own_that_leads_back_to_it_until_the_table_is_full() {
    let mut table = StandIns::<Heap>::default();
    // There are so many names that dozens have the same hash.
    let names = Vec::from_iter((0..MAX_STAND_INS).map(|index| format!("user{index}").into_bytes()));
    let ids = Vec::from_iter(names.iter().map(|name| table.id_of(name).unwrap()));
    assert_eq!(BTreeSet::from_iter(&ids).len(), names.len());
    assert_eq!((table.id_of(b"one more"), table.name_of(NO_OWNER)), (Ok(NO_OWNER), None));
    for (name, id) in names.iter().zip(ids) {
        assert!(STAND_INS.contains(&id));
        assert_eq!((table.id_of(name), table.name_of(id)), (Ok(id), Some(&name[..])));
    }
}

#[test]
fn a_name_has_the_same_id_whichever_names_came_before() {
    let (mut one, mut other) = (StandIns::<Heap>::default(), StandIns::<Heap>::default());
    other.id_of(b"ben").unwrap();
    assert_eq!(one.id_of(b"ann"), other.id_of(b"ann"));
}
