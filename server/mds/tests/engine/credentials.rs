use crate::{requests::*, world::*};
use kinfs_mds::Host;
use kinfs_proto::data::Mac;
use kinfs_proto::meta::{Grant, Notice, Outcome, Request};
use kinfs_proto::principal::Realm;
use kinfs_proto::{Error, Kind, PrincipalId};

#[test]
fn a_subtree_opens_a_file_while_any_of_its_links_is_there() {
    let mut w = World::synchronous();
    let top = w.ino(A, create(ROOT, "top", Kind::Directory));
    let ino = w.ino(A, create(ROOT, "f", Kind::File));
    let guest = w.mount(Host { subtree: b"/top".into(), ..Host::default() });
    for request in [Request::Open { ino }, Request::Open { ino: ROOT }, lookup(ROOT, "f")] {
        w.fails(guest, request, Error::Stale);
    }
    w.fails(guest, Request::Locate { dir: top }, Error::NotFound);
    w.ok(A, link(top, "g", ino));
    w.ok(guest, Request::Open { ino });
    w.give_back(guest, w.peers[guest].seen, &[ino]);
    w.ok(A, unlink(top, "g", ino));
    w.reconnect(guest, &[kept(ino)]);
    assert_eq!(w.notices(guest), [Notice::Gone { ino }]);
    w.fails(guest, stat(ino), Error::Stale);
    w.connect(guest, guest);
    w.fails(guest, Request::Attach { path: b"..", root: None }, Error::Invalid);
    w.fails(guest, Request::Attach { path: b"none", root: None }, Error::NotFound);
    w.fails(guest, Request::Attach { path: b"", root: Some(AT_ROOT) }, Error::Stale);
}

#[test]
fn a_subtree_keeps_a_removed_file_whose_directory_has_gone_too() {
    let mut w = World::synchronous();
    let top = w.ino(A, create(ROOT, "top", Kind::Directory));
    let guest = w.mount(Host { subtree: b"top".into(), ..Host::default() });
    let dir = w.ino(guest, create(top, "d", Kind::Directory));
    let ino = w.ino(guest, create(dir, "f", Kind::File));
    w.ok(guest, unlink(dir, "f", ino));
    w.done(guest, rmdir(top, "d", dir));
    w.give_back(guest, w.peers[guest].seen, &[dir]);
    w.restart();
    w.reconnect(guest, &[kept(ino)]);
    assert_eq!(w.stat(guest, ino).attrs.nlink, 0);
}

#[test]
fn a_read_only_host_changes_nothing() {
    let mut w = World::synchronous();
    let ino = w.ino(A, create(ROOT, "f", Kind::File));
    let guest = w.mount(Host { read_only: true, ..Host::default() });
    w.ok(guest, lookup(ROOT, "f"));
    w.ok(guest, acquire(ino, Grant::Read));
    let changes = [create(ROOT, "g", Kind::File), unlink(ROOT, "f", ino), link(ROOT, "g", ino)];
    for request in changes.into_iter().chain([touch(ino), acquire(ino, Grant::Write)]) {
        w.fails(guest, request, Error::ReadOnly);
    }
}

#[test]
fn a_squashed_host_has_only_what_the_mode_gives_others() {
    let mut w = World::synchronous();
    let tmp = w.ino(A, create_as(ROOT, "tmp", new_inode(Kind::Directory, 0o1777)));
    let private = w.ino(A, create_as(ROOT, "private", new_inode(Kind::Directory, 0o700)));
    let hidden = w.ino(A, create(private, "f", Kind::File));
    let secret = w.ino(A, create_as(tmp, "secret", new_inode(Kind::File, 0o660)));
    let guest = w.mount(Host { root_squash: true, ..Host::default() });
    ["tmp", "private"].into_iter().for_each(|name| _ = w.ok(guest, lookup(ROOT, name)));
    assert_eq!(told(w.ok(guest, lookup(tmp, "secret")), secret).read, Mac::default());

    let own = w.ino(guest, create(tmp, "own", Kind::File));
    let Told { attrs, read, .. } = w.stat(guest, own);
    assert_eq!(
        (attrs.uid, attrs.gid, read),
        (PrincipalId::NOBODY, PrincipalId::NOBODY, Mac([1; 16]))
    );
    let root = w.ok(guest, Request::Intern { realm: Realm::User, name: b"root" });
    assert_eq!(root.outcome, Outcome::PrincipalId { principal: PrincipalId::ROOT });
    for (request, error) in [
        (lookup(private, "f"), Error::Denied),
        (list(private), Error::Denied),
        (Request::Open { ino: hidden }, Error::Stale),
        (create(ROOT, "x", Kind::File), Error::Denied),
        (acquire(secret, Grant::Read), Error::Denied),
        (acquire(secret, Grant::Write), Error::Denied),
        (chmod(secret, 0o666), Error::NotPermitted),
        (link(tmp, "x", secret), Error::NotPermitted),
        (unlink(tmp, "secret", secret), Error::NotPermitted),
        (create(tmp, "x", Kind::BlockDevice), Error::NotPermitted),
        (set(own, |changes| changes.uid = Some(PrincipalId::ROOT)), Error::NotPermitted),
        (set(own, |changes| changes.gid = Some(PrincipalId::ROOT)), Error::NotPermitted),
    ] {
        w.fails(guest, request, error);
    }
}

#[test]
fn a_mount_belongs_to_the_host_that_first_used_it() {
    let mut w = World::new();
    w.connect(B, A);
    w.fails(B, Request::Attach { path: b"", root: None }, Error::Denied);
    w.ok(A, Request::Renew);
}
