//! Making inodes.

use super::attrs::check_mode;
use super::plan::{park_unless, Planner, Step};
use crate::data::set_writer;
use crate::delegation::has_inline_room;
use crate::namespace::{principals, xattrs, Edit};
use crate::records::Inode;
use crate::store::require;
use kinfs_proto::limits::MAX_PATH;
use kinfs_proto::meta::{Caller, HeldName, NewInode, Place};
use kinfs_proto::{Error, Ino, Kind};

/// An inode that has passed every check, with its encoded extended attributes.
struct Draft {
    inode: Inode,
    xattrs: Option<Vec<u8>>,
}

/// Plans a new inode at `place`, or fails with `Exists`. A logged one brings its `number`.
pub fn create(
    plan: &Planner<'_>,
    caller: Caller,
    place: Place<'_>,
    new: &NewInode<'_>,
    write: bool,
    number: Option<Ino>,
) -> Step<Edit> {
    let dir = plan.searchable(place.dir)?;
    require(plan.tree.target(place)?.is_none(), Error::Exists)?;
    let Draft { mut inode, xattrs } = draft(plan, caller, &dir, new, number)?;
    plan.tree.check_vacant(place)?;
    if write {
        plan.await_drain(&dir)?;
    }
    if write && new.kind == Kind::File {
        set_writer(&mut inode, plan.from);
    }
    let mut editor = plan.editor(caller.now);
    inode.home = editor.add_entry(place, &inode)?;
    editor.create(inode, new.target, xattrs);
    Ok(editor.finish())
}

pub fn create_unnamed(
    plan: &Planner<'_>,
    caller: Caller,
    dir: Ino,
    new: &NewInode<'_>,
) -> Step<Edit> {
    let dir = plan.searchable(dir)?;
    require(new.kind == Kind::File, Error::Invalid)?;
    let Draft { mut inode, xattrs } = draft(plan, caller, &dir, new, None)?;
    park_unless(!plan.cx.restart.in_grace())?;
    (inode.attrs.nlink, inode.linkable) = (0, true);
    let mut editor = plan.editor(caller.now);
    editor.orphan(inode.ino(), dir.ino())?;
    editor.create(inode, new.target, xattrs);
    Ok(editor.finish())
}

fn draft(
    plan: &Planner<'_>,
    caller: Caller,
    dir: &Inode,
    new: &NewInode<'_>,
    number: Option<Ino>,
) -> Result<Draft, Error> {
    let (cx, credential) = (plan.cx, plan.from.credential.to_change(caller)?);
    credential.may_add(dir)?;
    check_mode(new.mode)?;
    principals::check(cx, new.uid)?;
    principals::check(cx, new.gid)?;
    if matches!(new.kind, Kind::CharDevice | Kind::BlockDevice) {
        credential.privileged()?;
    }
    require(new.target.len() <= MAX_PATH, Error::NameTooLong)?;
    let has_target = !new.target.is_empty();
    require(has_target == (new.kind == Kind::Symlink) && !new.target.contains(&0), Error::Invalid)?;
    new.xattrs.iter().try_for_each(|xattr| xattrs::check(credential, new.kind, xattr))?;
    let xattrs = xattrs::encode(new.xattrs.iter().collect())?;
    plan.check_room_in_store()?;
    plan.check_room_for_hold(None)?;

    let (uid, gid) = credential.new_owner(new.uid, new.gid);
    let (ino, new) =
        (number.unwrap_or(cx.store.superblock().next_ino), NewInode { uid, gid, ..*new });
    let mut inode = Inode::new(ino, &new, HeldName::default(), dir.attrs.policy, caller.now);
    let log = plan.parts.delegations.log(plan.from.client);
    inode.attrs.inline &= plan.logged || has_inline_room(cx, &plan.parts.space, &log);
    Ok(Draft { inode, xattrs })
}
