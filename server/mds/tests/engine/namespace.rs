use crate::{requests::*, world::*};
use kinfs_proto::limits::MAX_XATTR_VALUE;
use kinfs_proto::meta::RenameMode::{Exchange, NoReplace, Replace};
use kinfs_proto::meta::{Fact, Grant, NewInode, Notice, Outcome, Request, XattrMode};
use kinfs_proto::principal::Realm;
use kinfs_proto::{data, Error, Flags, Kind, NameHash, PrincipalId, Version};
use std::collections::BTreeSet;

#[test]
fn a_directory_counts_its_entries_and_subdirectories() {
    let mut w = World::synchronous();
    let made = w.ok(A, create(ROOT, "d", Kind::Directory));
    let Outcome::Inode { ino: dir } = made.outcome else { panic!("{made:?}") };
    assert_eq!(made.facts.iter().last(), Some(Fact::Empty { dir }));
    let file = w.ino(A, create(dir, "f", Kind::File));
    let root = w.stat(A, ROOT).attrs;
    assert_eq!((root.nlink, root.size, root.mtime), (3, 1, NOW));
    assert_eq!(w.ok(A, create(dir, "f", Kind::Fifo)).outcome, Outcome::Exists { ino: file });
    w.fails(A, rmdir(ROOT, "d", dir), Error::NotEmpty);
    w.fails(A, unlink(ROOT, "d", dir), Error::IsDirectory);
    w.fails(A, rmdir(dir, "f", file), Error::NotDirectory);
    w.fails(A, unlink(ROOT, "d", file), Error::Stale);
    w.fails(A, link(ROOT, "again", dir), Error::NotPermitted);
    w.ok(A, unlink(dir, "f", file));
    let removed = w.ok(A, rmdir(ROOT, "d", dir));
    assert_eq!([ROOT, dir].map(|ino| told(removed, ino).attrs.nlink), [2, 0]);
    w.fails(A, create(dir, "late", Kind::File), Error::NotFound);
}

#[test]
fn renames_keep_the_tree_a_tree() {
    let mut w = World::new();
    let outer = w.ino(A, create(ROOT, "outer", Kind::Directory));
    let inner = w.ino(A, create(outer, "inner", Kind::Directory));
    let file = w.ino(A, create(ROOT, "f", Kind::File));
    let (at_outer, at_inner, at_file) =
        (place(ROOT, "outer"), place(outer, "inner"), place(ROOT, "f"));
    for (from, to, mode, error) in [
        ((at_outer, outer), (place(inner, "x"), None), Replace, Error::Invalid),
        ((at_inner, inner), (at_outer, Some(outer)), Replace, Error::NotEmpty),
        ((at_inner, inner), (at_outer, Some(outer)), Exchange, Error::Invalid),
        ((at_inner, inner), (at_file, Some(file)), Replace, Error::NotDirectory),
        ((at_file, file), (at_inner, Some(inner)), Replace, Error::IsDirectory),
        ((at_file, file), (at_inner, None), NoReplace, Error::Exists),
        ((at_file, file), (at_inner, None), Replace, Error::Stale),
        ((at_file, file), (place(ROOT, "x"), None), Exchange, Error::NotFound),
    ] {
        w.fails(A, rename(from, to, mode), error);
    }
    let swapped = w.ok(A, rename((at_file, file), (at_inner, Some(inner)), Exchange));
    assert_eq!([ROOT, outer].map(|ino| told(swapped, ino).attrs.nlink), [4, 2]);
    assert_eq!(
        w.ok(A, Request::Locate { dir: inner }).outcome,
        Outcome::Located { place: at_file }
    );
    w.fails(A, Request::Locate { dir: ROOT }, Error::NotFound);
}

#[test]
fn locate_waits_for_a_rename_that_is_under_way() {
    let mut w = World::synchronous();
    let dir = w.ino(A, create(ROOT, "old", Kind::Directory));
    w.ok(B, lookup(ROOT, "old"));
    w.park(A, rename((place(ROOT, "old"), dir), (place(ROOT, "new"), None), Replace));
    let locate = w.park(B, Request::Locate { dir });
    w.ack(B);
    assert_eq!(w.reply(B, locate).outcome, Outcome::Located { place: place(ROOT, "new") });
}

#[test]
fn a_listing_gives_each_entry_once_over_several_replies() {
    let mut w = World::synchronous();
    let names: BTreeSet<_> = (0..1500).map(|index| format!("{index:0>80}")).collect();
    names.iter().for_each(|name| _ = w.ok(A, create(ROOT, name, Kind::File)));
    let (mut from, mut listed, mut replies) = (NameHash::FIRST, Vec::new(), 0);
    while from < NameHash::END {
        let reply = w.ok(B, Request::List { dir: ROOT, from, to: NameHash::END });
        let Outcome::Entries { entries, next, .. } = reply.outcome else { panic!("{reply:?}") };
        listed.extend(entries.iter().map(|entry| entry.name.as_bytes()));
        (from, replies) = (next, replies + 1);
    }
    listed.sort();
    assert!(listed.into_iter().eq(names.iter().map(String::as_bytes)));
    assert_eq!(replies, 3);
}

#[test]
fn a_removed_file_lives_until_its_last_holder_gives_it_back() {
    let mut w = World::synchronous();
    let ino = w.ino(A, create_for_writing("f"));
    w.ok(A, release(ino, Some(3), false));
    w.ok(B, lookup(ROOT, "f"));
    w.done(A, unlink(ROOT, "f", ino));
    assert_eq!((w.notices(A), w.notices(B)), (vec![], vec![Notice::Gone { ino }]));
    w.fails(A, link(ROOT, "back", ino), Error::NotFound);
    w.give_back(A, w.peers[A].seen, &[ino]);
    assert_eq!((w.stat(B, ino).attrs.size, w.jobs.len()), (3, 0));
    w.give_back(B, w.peers[B].seen, &[ino]);
    assert_eq!((w.store(data::Reply::Done), w.count("inodes")), (data::Request::Remove { ino }, 1));
}

#[test]
fn a_count_waits_for_earlier_removals_unless_they_fail() {
    let mut w = World::synchronous();
    let remove_one = |w: &mut World| {
        let ino = w.ino(A, create_for_writing("f"));
        w.ok(A, release(ino, Some(3), false));
        w.ok(A, unlink(ROOT, "f", ino));
        w.give_back(A, w.peers[A].seen, &[ino]);
    };
    remove_one(&mut w);
    let count = w.park(A, Request::CountInodes);
    remove_one(&mut w);
    w.finish_job(0);
    assert!(!w.waits(A, count));
    let count = w.park(A, Request::CountInodes);
    w.store(data::Reply::Failed { error: Error::Io });
    assert!(!w.waits(A, count));
}

#[test]
fn a_file_that_was_never_written_costs_the_io_server_nothing() {
    let mut w = World::new();
    let ino = w.ino(A, create(ROOT, "f", Kind::File));
    w.ok(A, unlink(ROOT, "f", ino));
    w.give_back(A, w.peers[A].seen, &[ino]);
    assert_eq!((w.jobs.len(), w.count("inodes")), (0, 1));
}

#[test]
fn an_unnamed_file_can_be_given_a_name_once() {
    let mut w = World::new();
    let inode = new_inode(Kind::File, 0o600);
    let ino = w.ino(A, Request::CreateUnnamed { caller: CALLER, dir: ROOT, inode });
    assert_eq!(told(w.ok(A, link(ROOT, "f", ino)), ino).attrs.nlink, 1);
    w.ok(A, unlink(ROOT, "f", ino));
    w.fails(A, link(ROOT, "f", ino), Error::NotFound);
}

#[test]
fn flags_protect_files_and_entries() {
    let mut w = World::new();
    let ino = w.ino(A, create(ROOT, "f", Kind::File));
    w.ok(A, set(ino, |changes| changes.flags = Some(Flags::IMMUTABLE)));
    let refused = [chmod(ino, 0), unlink(ROOT, "f", ino), link(ROOT, "g", ino)];
    for request in refused.into_iter().chain([touch(ino), acquire(ino, Grant::Write)]) {
        w.fails(A, request, Error::NotPermitted);
    }
    w.ok(A, set(ino, |changes| changes.flags = Some(Flags::APPEND)));
    w.ok(A, acquire(ino, Grant::Write));
    for request in refused.into_iter().chain([Request::Truncate { ino, written: written(0) }]) {
        w.fails(A, request, Error::NotPermitted);
    }
    w.ok(A, set(ROOT, |changes| changes.flags = Some(Flags::APPEND)));
    let added = w.ino(A, create(ROOT, "g", Kind::File));
    w.fails(A, unlink(ROOT, "g", added), Error::NotPermitted);
}

#[test]
fn extended_attributes_follow_their_modes_and_limits() {
    let mut w = World::new();
    let ino = w.ino(A, create(ROOT, "f", Kind::File));
    let large = vec![0; MAX_XATTR_VALUE];
    let set = |name: &'static str, value, mode| Request::SetXattr {
        caller: CALLER,
        ino,
        name: name.as_bytes(),
        value,
        mode,
        permissions: None,
    };
    w.fails(A, set("user.a", Some(&large[..]), XattrMode::MustExist), Error::NoAttribute);
    let attrs = told(w.ok(A, set("user.a", Some(&large), XattrMode::MustBeNew)), ino).attrs;
    assert_eq!(attrs.xattrs, attrs.version);
    w.fails(A, set("user.a", Some(b""), XattrMode::MustBeNew), Error::Exists);
    w.fails(A, set("user.b", Some(&large), XattrMode::Any), Error::NoSpace);
    let Outcome::Xattrs { xattrs } = w.ok(A, Request::GetXattrs { ino }).outcome else { panic!() };
    assert!(xattrs.iter().map(|xattr| xattr.value).eq([&large[..]]));
    let removed = w.ok(A, set("user.a", None, XattrMode::MustExist));
    assert_eq!(told(removed, ino).attrs.xattrs, Version(0));
}

#[test]
fn symlinks_and_the_names_of_owners_are_kept() {
    let mut w = World::synchronous();
    let Outcome::PrincipalId { principal } =
        w.ok(A, Request::Intern { realm: Realm::User, name: b"alice" }).outcome
    else {
        panic!()
    };
    let inode = NewInode { uid: principal, target: b"../t", ..new_inode(Kind::Symlink, 0o777) };
    let ino = w.ino(A, create_as(ROOT, "s", inode));
    w.fails(
        A,
        create_as(ROOT, "t", NewInode { uid: PrincipalId::named(1), ..inode }),
        Error::Invalid,
    );
    w.restart();
    w.reconnect(B, &[kept(ino)]);
    assert_eq!(w.ok(B, Request::ReadLink { ino }).outcome, Outcome::Bytes { bytes: b"../t" });
    assert_eq!(
        w.ok(B, Request::NameOf { realm: Realm::User, principal }).outcome,
        Outcome::Bytes { bytes: b"alice" }
    );
    assert_eq!(
        w.ok(B, Request::Intern { realm: Realm::User, name: b"alice" }).outcome,
        Outcome::PrincipalId { principal }
    );
}
