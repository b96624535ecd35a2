//! Short ways to write requests.

use kinfs_proto::meta::*;
use kinfs_proto::{data, Generation, Ino, Kind, List, Name, NameHash, PrincipalId, Time, Version};

pub const ROOT: Ino = Ino::ROOT;
pub const AT_ROOT: Anchor = Anchor { root: ROOT, incarnation: 0 };
pub const NOW: Time = Time { secs: 1000, nanos: 7 };
pub const CALLER: Caller = Caller { root: false, checked: None, now: NOW };
pub const STORED: data::Reply = data::Reply::Accepted { allocated: 4096 };

pub fn place(dir: Ino, name: &str) -> Place<'_> {
    Place { dir, name: Name::new(name.as_bytes()).unwrap() }
}

pub fn new_inode(kind: Kind, mode: u16) -> NewInode<'static> {
    let (uid, gid) = (PrincipalId::ROOT, PrincipalId::ROOT);
    NewInode { kind, mode, uid, gid, rdev: 0, target: b"", xattrs: List::default() }
}

pub fn create_as<'a>(dir: Ino, name: &'a str, inode: NewInode<'a>) -> Request<'a> {
    Request::Create { caller: CALLER, place: place(dir, name), inode, write: false }
}

pub fn create(dir: Ino, name: &str, kind: Kind) -> Request<'_> {
    create_as(dir, name, new_inode(kind, 0o755))
}

pub fn create_for_writing(name: &str) -> Request<'_> {
    let inode = new_inode(Kind::File, 0o644);
    Request::Create { caller: CALLER, place: place(ROOT, name), inode, write: true }
}

pub fn lookup(dir: Ino, name: &str) -> Request<'_> {
    Request::Lookup { place: place(dir, name) }
}

pub fn walk_from<'a>(dir: Ino, name: &'a str, rest: &'a str) -> Request<'a> {
    Request::Walk { place: place(dir, name), rest: rest.as_bytes() }
}

pub fn prefetch(dir: Ino, at: Option<NameHash>, most: u16) -> Request<'static> {
    Request::Prefetch { dir, at, most }
}

pub fn list(dir: Ino) -> Request<'static> {
    Request::List { dir, from: NameHash::FIRST, to: NameHash::END }
}

pub fn stat(ino: Ino) -> Request<'static> {
    Request::GetAttrs { ino, version: Version(0), status: true, contents: false, hits: 0 }
}

pub fn link(dir: Ino, name: &str, ino: Ino) -> Request<'_> {
    Request::Link { caller: CALLER, place: place(dir, name), ino }
}

pub fn unlink(dir: Ino, name: &str, ino: Ino) -> Request<'_> {
    Request::Remove { caller: CALLER, place: place(dir, name), ino, directory: false }
}

pub fn rmdir(dir: Ino, name: &str, ino: Ino) -> Request<'_> {
    Request::Remove { caller: CALLER, place: place(dir, name), ino, directory: true }
}

pub fn rename<'a>(
    (from, moved): (Place<'a>, Ino),
    (to, replaced): (Place<'a>, Option<Ino>),
    mode: RenameMode,
) -> Request<'a> {
    Request::Rename { caller: CALLER, from, to, moved, replaced, mode }
}

pub fn set(ino: Ino, change: impl FnOnce(&mut Changes)) -> Request<'static> {
    let mut changes = Changes::default();
    change(&mut changes);
    Request::SetAttrs { caller: CALLER, ino, changes }
}

pub fn chmod(ino: Ino, mode: u16) -> Request<'static> {
    set(ino, |changes| changes.mode = Some(mode))
}

pub fn touch(ino: Ino) -> Request<'static> {
    set(ino, |changes| changes.mtime = Some(NOW))
}

pub fn acquire(ino: Ino, grant: Grant) -> Request<'static> {
    Request::Acquire { ino, grant }
}

pub fn written(size: u64) -> Written {
    Written { size, allocated: size, mtime: NOW, ctime: NOW }
}

pub fn release(ino: Ino, size: Option<u64>, writing: bool) -> Request<'static> {
    Request::Release { ino, written: size.map(written), writing }
}

pub fn kept_for_writing(ino: Ino) -> Kept {
    Kept { grant: Some(Grant::Write), ..kept(ino) }
}

pub fn kept(ino: Ino) -> Kept {
    Kept { ino, grant: None, generation: Generation(1), locks: false }
}
