//! Each kind of request against each restriction of a credential.

use crate::{deferring::*, requests::*, world::*};
use kinfs_mds::Host;
use kinfs_proto::data::{self, Mac};
use kinfs_proto::meta::*;
use kinfs_proto::principal::Realm;
use kinfs_proto::{Error, Generation, Ino, Kind, List, PrincipalId, Version};

const LOCK: Lock =
    Lock { class: LockClass::Range, mode: LockMode::Exclusive, owner: 1, pid: 1, start: 0, end: 0 };

fn set_xattr(ino: Ino, name: &[u8]) -> Request<'_> {
    let (value, mode) = (Some(&b"x"[..]), XattrMode::Any);
    Request::SetXattr { caller: CALLER, ino, name, value, mode, permissions: None }
}

fn moving(from: Ino, name: &str, ino: Ino, to: Ino) -> Request<'_> {
    rename((place(from, name), ino), (place(to, "new"), None), RenameMode::Replace)
}

/// The requests that read `file`, or the directory `dir` that has it as `f`.
fn readings(dir: Ino, file: Ino) -> Vec<Request<'static>> {
    vec![
        lookup(dir, "f"),
        walk_from(dir, "f", "g"),
        list(dir),
        prefetch(dir, None, 9),
        acquire(file, Grant::Read),
        Request::ReadInline { ino: file, ahead: List::default() },
        Request::TestLock { ino: file, lock: LOCK },
        Request::Explain { ino: file },
        Request::SetLock { ino: file, lock: Lock { mode: LockMode::Shared, ..LOCK }, wait: false },
    ]
}

/// The requests that change `file` or `dir`.
fn changes(dir: Ino, file: Ino) -> Vec<Request<'static>> {
    vec![
        create(dir, "new", Kind::File),
        Request::CreateUnnamed { caller: CALLER, dir, inode: new_inode(Kind::File, 0o644) },
        link(dir, "new", file),
        unlink(dir, "f", file),
        moving(dir, "f", file, dir),
        chmod(file, 0o777),
        touch(file),
        set_xattr(file, b"user.x"),
        acquire(file, Grant::Write),
        Request::SetLock { ino: file, lock: LOCK, wait: false },
    ]
}

/// The requests that only the holder of the write grant may send.
fn assert_no_writer(w: &mut World, peer: usize, ino: Ino) {
    let (truncate, written) = (Request::Truncate { ino, written: written(0) }, written(9));
    let publish = Request::Publish { ino, written };
    for request in [truncate, publish, release(ino, Some(9), false), Request::Spill { ino }] {
        w.fails(peer, request, Error::Revoked);
    }
    let before = w.stat(A, ino).attrs.generation;
    w.reconnect(peer, &[Kept { generation: before, ..kept_for_writing(ino) }]);
    assert_eq!(w.notices(peer).first(), Some(&Notice::Revoked { ino }));
    w.fails(peer, publish, Error::Revoked);
}

/// A log that changes `file` is not applied.
fn assert_no_log(w: &mut World, peer: usize, file: Ino) {
    w.batch(peer, 1, &[logged(chmod(file, 0o777))]);
    assert!(w.peers[peer].closed);
    assert_eq!(w.count("deferred"), 0);
}

/// A directory of root's with a file `f`, and their versions.
fn tree(w: &mut World, dir_mode: u16, file_mode: u16) -> ([Ino; 2], [Version; 2]) {
    let dir = w.ino(A, create_as(ROOT, "d", new_inode(Kind::Directory, dir_mode)));
    let inodes = [dir, w.ino(A, create_as(dir, "f", new_inode(Kind::File, file_mode)))];
    (inodes, versions(w, inodes))
}

fn versions(w: &mut World, inodes: [Ino; 2]) -> [Version; 2] {
    inodes.map(|ino| w.stat(A, ino).attrs.version)
}

#[test]
fn no_request_reaches_outside_a_subtree_by_number() {
    let mut w = World::synchronous();
    let ([dir, file], before) = tree(&mut w, 0o777, 0o666);
    let top = w.ino(A, create(ROOT, "top", Kind::Directory));
    let guest = w.mount(Host { subtree: b"/top".into(), ..Host::default() });
    let own = w.ino(guest, create(top, "own", Kind::File));
    let others = [
        Request::Open { ino: dir },
        Request::Open { ino: file },
        stat(file),
        Request::GetXattrs { ino: file },
        Request::ReadLink { ino: file },
        Request::Locate { dir },
        release(file, None, false),
        link(top, "new", file),
        link(dir, "new", own),
        moving(dir, "f", file, top),
        moving(top, "own", own, dir),
        rmdir(ROOT, "top", top),
    ];
    for request in [readings(dir, file), changes(dir, file), others.into()].concat() {
        w.fails(guest, request, Error::Stale);
    }
    assert_no_writer(&mut w, guest, file);
    w.fails(guest, stat(file), Error::Stale);
    assert_no_log(&mut w, guest, file);
    assert_eq!(versions(&mut w, [dir, file]), before);
}

#[test]
fn reading_ahead_brings_no_file_from_outside_a_subtree() {
    let mut w = World::with(kinfs_mds::Config { directory_grants: false, ..Default::default() });
    let top = w.ino(A, create(ROOT, "top", Kind::Directory));
    let inside = w.ino(A, create(top, "f", Kind::File));
    let outside = w.ino(A, create_for_writing("f"));
    w.apply(A, 1, &[fill(outside, 0, b"secret")]);
    w.ok(A, release(outside, Some(6), false));
    let guest = w.mount(Host { subtree: b"/top".into(), ..Host::default() });
    let ahead = [outside];
    for (peer, facts) in [(A, 1), (guest, 0)] {
        w.ok(peer, Request::Open { ino: inside });
        let reply = w.ok(peer, Request::ReadInline { ino: inside, ahead: List::new(&ahead) });
        assert_eq!(reply.facts.len(), facts);
    }
}

#[test]
fn a_read_only_host_may_send_every_reading_and_no_change() {
    let mut w = World::synchronous();
    let ([dir, file], before) = tree(&mut w, 0o777, 0o666);
    let guest = w.mount(Host { read_only: true, ..Host::default() });
    [dir, file].into_iter().for_each(|ino| _ = w.ok(guest, Request::Open { ino }));
    readings(dir, file).into_iter().for_each(|request| _ = w.ok(guest, request));
    for request in
        changes(dir, file).into_iter().chain([Request::Intern { realm: Realm::User, name: b"new" }])
    {
        w.fails(guest, request, Error::ReadOnly);
    }
    let atime = kinfs_proto::Time { secs: 7, nanos: 0 };
    let (seen, accessed) =
        (Default::default(), [Accessed { ino: file, version: before[1], atime }]);
    let (inodes, names, accessed) = (List::default(), List::default(), List::new(&accessed));
    w.send_one_way(guest, Request::GiveBack { seen, inodes, names, accessed });
    assert_ne!(w.stat(A, file).attrs.atime, atime);
    assert_no_writer(&mut w, guest, file);
    assert_no_log(&mut w, guest, file);
    assert_eq!(versions(&mut w, [dir, file]), before);
}

#[test]
fn a_squashed_host_that_holds_roots_inodes_can_do_nothing_with_them() {
    let mut w = World::synchronous();
    let ([dir, file], _) = tree(&mut w, 0o755, 0o600);
    w.ok(A, set_xattr(file, b"user.secret"));
    w.ok(A, set_xattr(file, b"trusted.secret"));
    let guest = w.mount(Host { root_squash: true, ..Host::default() });
    w.ok(guest, Request::Open { ino: dir });
    assert_eq!(told(w.ok(guest, Request::Open { ino: file }), file).read, Mac::default());
    w.done(A, chmod(dir, 0o700));
    let before = versions(&mut w, [dir, file]);
    for request in [readings(dir, file), changes(dir, file)].concat() {
        let id = w.send(guest, request);
        let outcome = w.peers[guest].replies[&id].outcome;
        let refused =
            matches!(outcome, Outcome::Failed { error: Error::Denied | Error::NotPermitted });
        assert!(refused, "{request:?}: {outcome:?}");
    }
    let xattrs = w.ok(guest, Request::GetXattrs { ino: file }).outcome;
    assert_eq!(xattrs, Outcome::Xattrs { xattrs: List::default() });
    assert_no_writer(&mut w, guest, file);
    assert_no_log(&mut w, guest, file);
    assert_eq!(versions(&mut w, [dir, file]), before);
}

#[test]
fn a_squashed_hosts_old_write_ticket_is_fenced_when_the_file_is_closed_to_it() {
    for close_while_writing in [false, true] {
        let mut w = World::synchronous();
        let ([_, ino], _) = tree(&mut w, 0o755, 0o666);
        let guest = w.mount(Host { root_squash: true, ..Host::default() });
        w.ok(guest, Request::Open { ino });
        let ticket = told(w.done(guest, acquire(ino, Grant::Write)), ino).attrs.generation;
        if !close_while_writing {
            w.ok(guest, release(ino, Some(5), false));
        }
        w.done(A, chmod(ino, 0o606));
        assert_eq!(w.jobs, []);
        w.done(A, chmod(ino, 0o644));
        if close_while_writing {
            assert_eq!(w.jobs, []);
            w.ok(guest, release(ino, Some(5), false));
        }
        let data::Request::Cut { size: 5.., fence, .. } = w.store(STORED) else { panic!() };
        assert_eq!(fence, Generation(ticket.0 + 1));
        let attrs = told(w.done(A, acquire(ino, Grant::Write)), ino).attrs;
        assert_eq!((attrs.size, attrs.generation, attrs.uid), (5, fence, PrincipalId::ROOT));
    }
}

#[test]
fn a_mount_that_comes_back_with_lesser_rights_keeps_nothing_of_the_greater() {
    let mut w = World::synchronous();
    let ino = w.ino(A, create_for_writing("f"));
    w.ok(A, Request::SetLock { ino, lock: LOCK, wait: false });
    w.disconnect(A);
    w.peers[A].host = Host { id: [1; 16], read_only: true, ..w.peers[A].host.clone() };
    w.connect(A, A);
    // The mount may still be trusting its cache under the old credential.
    w.fails(A, Request::Attach { path: b"", root: Some(AT_ROOT) }, Error::Denied);
    w.pass(LEASE);
    w.reconnect(A, &[Kept { locks: true, ..kept_for_writing(ino) }]);
    assert_eq!(w.notices(A), [Notice::Revoked { ino }, Notice::LocksLost { ino }]);
    assert!(matches!(w.store(STORED), data::Request::Cut { fence: Generation(2), .. }));
    w.fails(A, Request::Publish { ino, written: written(1) }, Error::Revoked);

    // The mount's ticket was for its old rights, so it gets another for an unchanged file.
    w.reconnect(A, &[kept(ino)]);
    let version = told(w.ok(B, Request::Open { ino }), ino).attrs.version;
    let ask = Request::GetAttrs { ino, version, status: true, contents: true, hits: 0 };
    assert_ne!(told(w.ok(A, ask), ino).read, Mac::default());
}
