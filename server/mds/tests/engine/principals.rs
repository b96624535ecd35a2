//! The table of users' and groups' names.

use crate::checking::{records, repair, store_of, verdict};
use crate::formats::{format, migrated, shared, BY_REALM};
use crate::world::*;
use kinfs_mds::Host;
use kinfs_proto::limits::{MAX_MERGED_PRINCIPALS, PRINCIPAL_PAGE};
use kinfs_proto::meta::{Notice, Outcome, Request};
use kinfs_proto::principal::{Principal, Realm, Realm::*, Renaming};
use kinfs_proto::{decode, to_vec, Error, List, PrincipalId};
use kinfs_store::maps::Record;

pub fn intern(w: &mut World, realm: Realm, name: &str) -> PrincipalId {
    let Outcome::PrincipalId { principal } =
        w.ok(A, Request::Intern { realm, name: name.as_bytes() }).outcome
    else {
        panic!()
    };
    principal
}

pub fn name_of(w: &mut World, realm: Realm, principal: PrincipalId) -> String {
    let Outcome::Bytes { bytes } = w.ok(A, Request::NameOf { realm, principal }).outcome else {
        panic!()
    };
    String::from_utf8(bytes.into()).unwrap()
}

fn rename<'a>(realm: Realm, old: &'a str, new: &'a str) -> Request<'a> {
    Request::RenamePrincipal {
        realm,
        renaming: Renaming { old: old.as_bytes(), new: new.as_bytes() },
    }
}

fn listed(w: &mut World, realm: Realm) -> Vec<String> {
    let page = |page| match w.ok(A, Request::ListPrincipals { realm, page }).outcome {
        Outcome::Bytes { bytes } => Some(decode::<List<Principal>>(bytes).unwrap()),
        _ => None,
    };
    let principals = (0..).map_while(page).flat_map(|page| page.iter());
    principals.map(|principal| String::from_utf8(principal.name.into()).unwrap()).collect()
}

/// A world whose store had `ann` as the first release has left her: one entry for the user and the
/// group.
fn with_shared_name() -> (World, PrincipalId) {
    let mut w = World::synchronous();
    let ann = intern(&mut w, User, "ann");
    let rest = records(&w.store).into_iter().filter(|record| !BY_REALM.contains(&record.key()[0]));
    w.store = store_of(rest.chain([format(1)]).chain(shared(ann, "ann")));
    assert_eq!(migrated(&w.store), Some(1));
    w.restart();
    [A, B, C].into_iter().for_each(|peer| w.reconnect(peer, &[]));
    (w, ann)
}

#[test]
fn renaming_a_user_leaves_the_group_of_that_name_and_tells_every_client() {
    for (mut w, _) in [(World::synchronous(), PrincipalId::ROOT), with_shared_name()] {
        let [user, group] = [User, Group].map(|realm| intern(&mut w, realm, "ann"));
        w.ok(A, rename(User, "ann", "anna"));
        assert_eq!([A, B].map(|peer| w.notices(peer)), [[Notice::Renamed]; 2]);
        w.restart();
        w.reconnect(A, &[]);
        assert_eq!([name_of(&mut w, User, user), name_of(&mut w, Group, group)], ["anna", "ann"]);
        assert_eq!([intern(&mut w, User, "anna"), intern(&mut w, Group, "ann")], [user, group]);
        assert_eq!([listed(&mut w, User), listed(&mut w, Group)], [["anna"], ["ann"]]);
        assert_ne!(intern(&mut w, User, "ann"), user, "a new ann has got the old one's files");
        assert_eq!(verdict(&w.store).report.problems.count, 0);
    }
}

#[test]
fn a_name_from_the_first_release_is_both_a_user_and_a_group() {
    let (mut w, ann) = with_shared_name();
    for realm in [User, Group] {
        assert_eq!(
            (intern(&mut w, realm, "ann"), name_of(&mut w, realm, ann)),
            (ann, "ann".into())
        );
    }
}

#[test]
fn renaming_to_a_stored_name_merges_the_two_for_good() {
    let mut w = World::synchronous();
    let both = ["ann", "anna"].map(|name| intern(&mut w, User, name));
    w.ok(A, rename(User, "ann", "anna"));
    w.ok(A, rename(User, "anna", "hanna"));
    assert_eq!(both.map(|principal| name_of(&mut w, User, principal)), ["hanna"; 2]);
    for index in 2..=MAX_MERGED_PRINCIPALS {
        intern(&mut w, User, "next");
        match index < MAX_MERGED_PRINCIPALS {
            true => drop(w.ok(A, rename(User, "next", "hanna"))),
            false => w.fails(A, rename(User, "next", "hanna"), Error::TooMany),
        }
    }
}

#[test]
fn a_rename_needs_two_proper_names_and_a_whole_credential() {
    let mut w = World::synchronous();
    intern(&mut w, User, "ann");
    for (old, new, error) in [
        ("ben", "bert", Error::NotFound),
        ("ann", "ann", Error::Invalid),
        ("ann", "root", Error::Invalid),
        ("root", "ann", Error::Invalid),
        ("ann", "", Error::Invalid),
        ("ann", &"n".repeat(256), Error::NameTooLong),
    ] {
        w.fails(A, rename(User, old, new), error);
    }
    w.fails(A, rename(Group, "ann", "anna"), Error::NotFound);
    let squashed = w.mount(Host { root_squash: true, ..Host::default() });
    w.fails(squashed, rename(User, "ann", "anna"), Error::NotPermitted);
    let read_only = w.mount(Host { read_only: true, ..Host::default() });
    w.fails(read_only, rename(User, "ann", "anna"), Error::ReadOnly);
}

#[test]
fn a_rename_that_is_sent_again_is_made_once() {
    let mut w = World::synchronous();
    intern(&mut w, User, "ann");
    let id = w.send(A, rename(User, "ann", "anna"));
    w.reply(A, id);
    w.reconnect(A, &[]);
    w.send_bytes(A, id, to_vec(&rename(User, "ann", "anna")));
    assert_eq!(w.reply(A, id).outcome, Outcome::Done);
}

#[test]
fn the_listing_goes_on_past_pages_that_have_only_groups() {
    let mut w = World::synchronous();
    let groups = Vec::from_iter((0..2 * PRINCIPAL_PAGE).map(|index| format!("g{index}")));
    groups.iter().for_each(|name| _ = intern(&mut w, Group, name));
    intern(&mut w, User, "last");
    assert_eq!((listed(&mut w, User), listed(&mut w, Group)), (vec!["last".into()], groups));
}

#[test]
fn any_one_record_of_a_rename_is_restored_from_the_others() {
    let (mut w, _) = with_shared_name();
    intern(&mut w, User, "anna");
    w.ok(A, rename(User, "ann", "anna"));
    let all = records(&w.store);
    let content = |records: &[Record]| {
        Vec::from_iter(records.iter().map(|it| (it.key().to_vec(), it.value().map(<[u8]>::to_vec))))
    };
    let of_names = |record: &&Record| BY_REALM.contains(&record.key()[0]);
    for record in all.iter().filter(of_names) {
        for damaged in [Record::damaged(record.key()), Record::new(record.key(), None)] {
            let store = store_of(all.iter().cloned().chain([damaged]));
            assert!(!repair(&store).is_empty());
            assert_eq!(content(&records(&store)), content(&all));
        }
    }
}
