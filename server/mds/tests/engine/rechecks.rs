//! A change whose permissions were checked against inodes that have changed since.

use crate::{requests::*, world::*};
use kinfs_proto::meta::{Caller, Changes, Outcome, RenameMode, Request, XattrMode};
use kinfs_proto::{Error, Flags, Ino, Kind, PrincipalId};

/// Every kind of change by `caller`, to `file` or to its directory, with the inodes that it names.
fn changes(caller: Caller, file: Ino) -> Vec<(Request<'static>, Vec<Ino>)> {
    let (inode, changes) = (new_inode(Kind::File, 0o644), Changes::default());
    let (old, new, mode) = (place(ROOT, "f"), place(ROOT, "new"), RenameMode::Replace);
    vec![
        (Request::Create { caller, place: new, inode, write: false }, vec![ROOT]),
        (Request::CreateUnnamed { caller, dir: ROOT, inode }, vec![ROOT]),
        (Request::Link { caller, place: new, ino: file }, vec![ROOT, file]),
        (Request::Remove { caller, place: old, ino: file, directory: false }, vec![ROOT, file]),
        (
            Request::Rename { caller, from: old, to: new, moved: file, replaced: None, mode },
            vec![ROOT, ROOT, file],
        ),
        (Request::SetAttrs { caller, ino: file, changes }, vec![file]),
        (set_acl(caller, file), vec![file]),
    ]
}

fn set_acl(caller: Caller, ino: Ino) -> Request<'static> {
    let (name, value, mode) = (&b"system.posix_acl_access"[..], Some(&b"x"[..]), XattrMode::Any);
    Request::SetXattr { caller, ino, name, value, mode, permissions: None }
}

fn checked(w: &mut World, inodes: &[Ino]) -> Caller {
    let digest = inodes.iter().map(|&ino| w.stat(A, ino).attrs.access_digest()).sum();
    Caller { checked: Some(digest), ..CALLER }
}

#[test]
fn each_change_is_refused_once_what_it_has_checked_has_moved_and_is_made_when_checked_again() {
    let crossings: [fn(Ino) -> Request<'static>; 4] = [
        |ino| chmod(ino, 0o4711),
        |ino| set(ino, |changes| changes.uid = Some(PrincipalId::numbered(7))),
        |ino| set(ino, |changes| changes.gid = Some(PrincipalId::numbered(7))),
        |ino| set_acl(CALLER, ino),
    ];
    for (index, crossing) in
        (0..changes(CALLER, ROOT).len()).flat_map(|i| crossings.map(|c| (i, c)))
    {
        for of_directory in [true, false] {
            let mut w = World::synchronous();
            let file = w.common_file("f");
            let (_, named) = changes(CALLER, file).remove(index);
            let (caller, crossed) =
                (checked(&mut w, &named), if of_directory { ROOT } else { file });
            w.done(B, crossing(crossed));
            if named.contains(&crossed) {
                w.fails(A, changes(caller, file).remove(index).0, Error::Stale);
                let caller = checked(&mut w, &named);
                w.done(A, changes(caller, file).remove(index).0);
            } else {
                w.done(A, changes(caller, file).remove(index).0);
            }
        }
    }
}

#[test]
fn flags_count_and_times_do_not() {
    let mut w = World::synchronous();
    let file = w.common_file("f");
    let (caller, changes) = (checked(&mut w, &[file]), Changes::default());
    w.done(B, touch(file));
    w.done(A, Request::SetAttrs { caller, ino: file, changes });
    w.done(B, set(file, |changes| changes.flags = Some(Flags::APPEND)));
    let changes = Changes { flags: Some(Flags::NONE), ..changes };
    w.fails(A, Request::SetAttrs { caller, ino: file, changes }, Error::Stale);
}

#[test]
fn a_chmod_that_waits_behind_a_chown_is_refused() {
    let mut w = World::synchronous();
    let file = w.common_file("f");
    let caller = checked(&mut w, &[file]);
    let chown = w.park(B, set(file, |changes| changes.uid = Some(PrincipalId::numbered(7))));
    let changes = Changes { mode: Some(0o4755), ..Changes::default() };
    let setuid = w.park(A, Request::SetAttrs { caller, ino: file, changes });
    for peer in [A, B, C, A, B, C] {
        w.ack(peer);
    }
    assert_eq!(w.reply(B, chown).outcome, Outcome::Inode { ino: file });
    assert_eq!(w.peers[A].replies[&setuid].outcome, Outcome::Failed { error: Error::Stale });
}
