// SPDX-License-Identifier: GPL-2.0

//! Making, removing and moving names.

use crate::block::{to_errno, Block};
use crate::convert::ToWire;
use crate::net::Client;
use crate::node::GrantRef;
use crate::node::Node;
use crate::vfs::acl::{self, StoredAcl};
use crate::vfs::dentry::Changing;
use crate::vfs::moved::Moving;
use crate::vfs::recheck::checked;
use crate::{Dentry, Inode, Kinfs};
use kinfs_client::ops::{
    self,
    change::{give_name, refuse_incomplete},
    lookup, sync,
};
use kinfs_client::Priority;
use kinfs_proto::meta::{Caller, NewInode, Outcome, Request, Xattr};
use kinfs_proto::{limits::MAX_WALK, upcall::Realm, List};
use sys::acl::{Acl, AclKind};
use sys::errno::{EPROTO, ESTALE};
use sys::inode::FileType;
use sys::memory::GFP_NOFS;
use sys::ops::{Creation, DirOps, Opened, Rename, RenameMode};
use sys::permission::{MAY_WRITE, S_ISGID};
use sys::prelude::*;
use sys::{hint, syscall, task};

type Change<'a> = ops::change::Change<'a, Client>;
type Entry<'a> = sys::dentry::Entry<'a, Kinfs>;

/// Checks and describes a new inode in `dir`, for `send` to put in a request.
fn make<'a>(
    dir: &'a Inode,
    what: &Creation<'_>,
    send: impl Fn(Caller, NewInode<'_>) -> Result<Change<'a>>,
) -> Result<Change<'a>> {
    checked(&[dir], |caller| {
        dir.check_add()?;
        let (mount, parent) = (dir.mount(), dir.snapshot()?.attrs);
        let (inherited, setgid) = (Acl::inherit(dir, what.mode)?, parent.mode & S_ISGID as u16);
        let uid = mount.principal(Realm::User, task::fsuid())?;
        let gid =
            if setgid != 0 { parent.gid } else { mount.principal(Realm::Group, task::fsgid())? };
        let mode = inherited.mode | if what.kind == FileType::Directory { setgid } else { 0 };

        let origin = StoredAcl::of(dir, AclKind::Default)?;
        let acls = [
            (AclKind::Access, StoredAcl::new(mount, inherited.access.as_ref(), &origin)?),
            (AclKind::Default, StoredAcl::new(mount, inherited.default.as_ref(), &origin)?),
        ];
        let mut xattrs = KVec::new();
        for (kind, value) in acls.iter().filter_map(|(kind, acl)| Some((*kind, acl.as_bytes()?))) {
            xattrs.push(Xattr { name: acl::xattr_name(kind), value }, GFP_NOFS)?;
        }
        let Creation { kind, rdev, target, .. } = *what;
        send(
            caller,
            NewInode {
                kind: kind.to_wire(),
                mode,
                uid,
                gid,
                rdev,
                target,
                xattrs: List::new(&xattrs),
            },
        )
    })
}

/// [`checked`], for a change to `entries` that expects each to lead where its dentry does. If another
/// host has changed one, the kernel has to look it up and check it again.
fn checked_at(
    entries: &[&Entry<'_>],
    inodes: &[&Inode],
    attempt: impl Fn(Caller) -> Result,
) -> Result {
    let is_current = |entry: &&Entry<'_>| {
        entry.dir().leads_to(entry.name(), entry.dentry().inode()).unwrap_or(true)
    };
    let made = checked(inodes, |caller| match attempt(caller) {
        Err(error) if error == ESTALE && !entries.iter().all(is_current) => Ok(false),
        result => result.map(|()| true),
    })?;
    made.then_some(()).ok_or_else(|| syscall::restart().unwrap_or(ESTALE))
}

/// Repeats the kernel's checks on a rename of `moved` at `from`.
fn check_rename([from, to]: [&Entry<'_>; 2], moved: &Inode, mode: RenameMode) -> Result {
    let replaced = to.dentry().inode();
    from.dir().check_remove(moved)?;
    replaced.map_or_else(|| to.dir().check_add(), |replaced| to.dir().check_remove(replaced))?;
    // A directory that gets a new parent has its `..` rewritten.
    [Some(moved), replaced.filter(|_| mode == RenameMode::Exchange)]
        .into_iter()
        .flatten()
        .filter(|inode| inode.kind() == FileType::Directory && from.dir().ino() != to.dir().ino())
        .try_for_each(|dir| dir.permits(MAY_WRITE))
}

/// Installs what a change has made of `inodes`. It has happened, so nothing may fail it now: an
/// inode that cannot be brought up to date is not trusted, and is asked about again.
fn install<'a>(inodes: impl IntoIterator<Item = &'a Inode>) {
    inodes.into_iter().for_each(|inode| _ = inode.install());
}

/// Stores what this host has written to a file that is about to be renamed, or beneath a directory.
/// After a crash, the new name must not stand for less than it does now.
fn store_before_naming(dentry: &Dentry, inode: &Inode) -> Result {
    if inode.kind() != FileType::Directory {
        return store_if_writing(inode);
    }
    let beneath = |file: &ARef<Inode>| Dentry::of(file).is_none_or(|it| it.is_within(dentry));
    inode.mount().files_being_written().filter(beneath).try_for_each(|file| store_if_writing(&file))
}

/// Makes the change to a name in `dir` that `request` asks for.
#[inline(never)]
fn change<'a>(dir: &'a Inode, request: &Request<'_>) -> Result<Change<'a>> {
    ops::change::change(dir, request, Priority::Normal).block()
}

fn store_if_writing(inode: &Inode) -> Result {
    sync::store_if_writing(inode).block()
}

impl DirOps for Kinfs {
    /// The change keeps the write grant that comes with a new file until that file is open.
    type Guard<'a> = (Changing<'a>, Option<Change<'a>>);
    type Moving = Moving;

    fn moving(dir: &Inode) -> Moving {
        Moving::new(dir)
    }

    fn moved(entry: &Entry<'_>, moving: Moving, result: Result) -> Result {
        moving.finish(entry, result)
    }

    fn lookup(entry: &Entry<'_>) -> Result<Option<ARef<Inode>>> {
        let place = entry.dir().place(entry.name())?;
        let found = entry.dir().find(place, &|| hint::rest_of_path(entry, MAX_WALK))?;
        // Nobody else can use a dentry that is being looked up, so it may get its token ahead.
        entry.dir().vouch_for(entry.dentry(), place, found.as_ref().map(|inode| inode.ino()));
        Ok(found)
    }

    fn create<'a>(
        entry: &Entry<'a>,
        what: Creation<'_>,
        write: bool,
    ) -> Result<Opened<Self, Self::Guard<'a>>> {
        let (dir, place) = (entry.dir(), entry.dir().place(entry.name())?);
        let changing = entry.dentry().changing();
        if let Some(inode) = lookup::find_before_creating(dir, place).block()? {
            return Ok(Opened { inode, created: false, guard: (changing, None) });
        }
        let made = make(dir, &what, |caller, inode| {
            change(dir, &Request::Create { caller, place, inode, write })
        })?;
        let outcome = made.outcome();
        let created = matches!(outcome, Outcome::Inode { .. });
        let inode = lookup::obtain(dir, outcome).block()?;
        if created && inode.kind() != what.kind {
            return Err(EPROTO);
        }
        install([dir]);
        Ok(Opened { inode, created, guard: (changing, Some(made)) })
    }

    fn created(entry: &Entry<'_>, inode: &Inode) {
        if let Ok(place) = entry.dir().place(entry.name()) {
            entry.dir().vouch_for(entry.dentry(), place, Some(inode.ino()));
        }
    }

    fn create_unnamed(dir: &Inode, what: Creation<'_>) -> Result<ARef<Inode>> {
        let made = make(dir, &what, |caller, inode| {
            change(dir, &Request::CreateUnnamed { caller, dir: dir.ino(), inode })
        })?;
        let Outcome::Inode { ino } = made.outcome() else { return Err(EPROTO) };
        Node::obtain(dir.sb(), ino)
    }

    fn link<'a>(entry: &Entry<'a>, inode: &Inode) -> Result<Self::Guard<'a>> {
        let seen = inode.node().access_digest();
        store_if_writing(inode)?;
        let changing = entry.dentry().changing();
        let (dir, place) = (entry.dir(), entry.dir().place(entry.name())?);
        let made = checked(&[dir, inode], |caller| {
            dir.check_add()?;
            // Only the kernel knows whether `fs.protected_hardlinks` is set.
            inode.check_unchanged(seen)?;
            give_name(inode, &Request::Link { caller, place, ino: inode.ino() }).block()
        })?;
        if let Outcome::Exists { .. } = made.outcome() {
            return Err(EEXIST);
        }
        install([dir, inode]);
        Ok((changing, None))
    }

    fn remove(entry: &Entry<'_>, inode: &Inode) -> Result {
        let (dir, place) = (entry.dir(), entry.dir().place(entry.name())?);
        let directory = inode.kind() == FileType::Directory;
        // A file that has just been closed must not outlive this call for the sake of its grant.
        GrantRef::join(inode).block()?;
        checked_at(&[entry], &[dir, inode], |caller| {
            dir.check_remove(inode)?;
            let request = Request::Remove { caller, place, ino: inode.ino(), directory };
            change(dir, &request).map(drop)
        })?;
        install([dir, inode]);
        entry.dentry().set_number(None);
        Ok(())
    }

    fn rename(rename: Rename<'_, Self>) -> Result {
        let [from, to] = rename.entries();
        let (moved, replaced) = (from.dentry().inode().ok_or(ESTALE)?, to.dentry().inode());
        store_before_naming(from.dentry(), moved)?;
        if let (RenameMode::Exchange, Some(other)) = (rename.mode(), replaced) {
            store_before_naming(to.dentry(), other)?;
            refuse_incomplete(other).map_err(to_errno)?;
        }
        let inodes = [from.dir(), to.dir(), moved, replaced.unwrap_or(moved)];
        let named = inodes.get(..3 + usize::from(replaced.is_some())).ok_or(EINVAL)?;
        let _changing = [from.dentry().changing(), to.dentry().changing()];
        checked_at(&[from, to], named, |caller| {
            check_rename([from, to], moved, rename.mode())?;
            let request = Request::Rename {
                caller,
                from: from.dir().place(from.name())?,
                to: to.dir().place(to.name())?,
                moved: moved.ino(),
                replaced: replaced.map(Node::ino),
                mode: rename.mode().to_wire(),
            };
            give_name(moved, &request).block().map(drop)
        })?;
        install(inodes);
        rename.commit();
        Ok(())
    }
}
