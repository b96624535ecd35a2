//! Reading and setting attributes, plain and extended.

use super::plan::{answer, Apply, Planned, Planner, Step};
use crate::data::Recall;
use crate::namespace::{principals, xattrs, Edit};
use crate::records::Table;
use crate::session::{Credential, SET_GID};
use crate::store::require;
use kinfs_proto::meta::{Caller, Changes, Outcome, Rights, Xattr, XattrMode};
use kinfs_proto::{
    decode, to_vec, Attrs, Error, Flags, Ino, Kind, List, Position, PrincipalId, Version,
};

pub fn check_mode(mode: u16) -> Result<(), Error> {
    require(mode <= 0o7777, Error::Invalid)
}

/// Sets the mode as `chmod` would for somebody who cannot be in root's group.
fn set_mode(credential: Credential, attrs: &mut Attrs, mode: Option<u16>) {
    let barred = credential.scope.squashed && attrs.gid == PrincipalId::ROOT;
    attrs.mode = mode.map_or(attrs.mode, |mode| if barred { mode & !SET_GID } else { mode });
}

fn check_changes(credential: Credential, attrs: &Attrs, changes: Changes) -> Result<(), Error> {
    let only_flags = changes == Changes { flags: changes.flags, ..Changes::default() };
    let only_times = changes.rights() == Rights::STATUS;
    let allowed = match attrs.flags {
        _ if only_flags && changes.flags.is_some() => true,
        Flags::NONE => true,
        // Only the client can tell `touch`, which is allowed, from setting a chosen time.
        Flags::APPEND => only_times,
        _ => false,
    };
    require(allowed, Error::NotPermitted)?;
    changes.mode.map_or(Ok(()), check_mode)?;
    if only_times {
        return credential.may_write(attrs);
    }
    credential.owns(attrs)?;
    if changes.flags.is_some_and(|flags| flags != attrs.flags) {
        credential.privileged()?;
    }
    let uid = changes.uid.filter(|&uid| uid != attrs.uid);
    let gid = changes.gid.filter(|&gid| gid != attrs.gid);
    uid.into_iter().chain(gid).try_for_each(|principal| credential.may_assign(principal))
}

/// The fields of `Request::GetAttrs`.
pub struct GetAttrs {
    pub ino: Ino,
    pub version: Version,
    pub status: bool,
    pub contents: bool,
    pub hits: u16,
}

pub fn get_attrs(plan: &mut Planner<'_>, question: GetAttrs) -> Planned<impl Apply> {
    let GetAttrs { ino, version, status, contents, hits } = question;
    let (client, inode) = (plan.from.client, plan.held(ino)?);
    plan.notes.contents_of = contents.then_some(ino);
    if status && !inode.is_exact_for(client) {
        plan.notes.recall = Some(Recall { ino, readers: false, for_contents: contents });
    }
    answer(move |mut reply| {
        let (current, parts) = (version == inode.attrs.version, &mut *reply.parts);
        parts.cx.counters.revalidations += 1;
        if status {
            parts.coherence.modes.chooser.question(ino, version, current, hits, parts.cx.now);
        }
        // The client may have come back with another credential, and then needs another ticket.
        let needs_ticket = inode.attrs.kind == Kind::File
            && !inode.attrs.inline
            && parts.coherence.holds.get(client, ino).is_some_and(|it| it.given == Position(0));
        if current && !needs_ticket {
            reply.describe_current(&inode);
        } else {
            reply.describe(&inode);
            reply.describe_peers(&inode, 0);
        }
        reply.finish(Outcome::Inode { ino })
    })
}

pub fn set_attrs(plan: &mut Planner<'_>, caller: Caller, ino: Ino, changes: Changes) -> Step<Edit> {
    let (credential, mut inode) = (plan.from.credential.to_change(caller)?, plan.held(ino)?);
    check_changes(credential, &inode.attrs, changes)?;
    for principal in changes.uid.into_iter().chain(changes.gid) {
        principals::check(plan.cx, principal)?;
    }
    // Another writer's own idea of the time would overwrite this one.
    let writes = inode.writer == Some(plan.from.client);
    if changes.mtime.is_some() && !writes && !plan.cx.restart.in_grace() {
        plan.notes.recall = Some(Recall { ino, readers: false, for_contents: false });
    }
    inode.attrs.set(changes, caller.now);
    set_mode(credential, &mut inode.attrs, changes.mode);
    let mut editor = plan.editor(caller.now);
    editor.set_attrs(inode, changes.rights());
    Ok(editor.finish())
}

pub fn read_link(plan: &mut Planner<'_>, ino: Ino) -> Planned<impl Apply> {
    require(plan.held(ino)?.attrs.kind == Kind::Symlink, Error::Invalid)?;
    let target = plan.reader.bytes(&Table::Targets.key([ino.0]))?;
    let target = target.ok_or_else(|| plan.reader.missing("a symlink's target"))?;
    answer(move |reply| reply.finish(Outcome::Bytes { bytes: &target }))
}

pub fn get_xattrs(plan: &mut Planner<'_>, ino: Ino) -> Planned<impl Apply> {
    let (inode, credential) = (plan.held(ino)?, plan.from.credential);
    let stored = xattrs::read(plan.reader, &inode)?;
    let mut visible = xattrs::parse(plan.reader, &stored)?;
    visible.retain(|xattr| {
        (!xattr.name.starts_with(b"trusted.") || credential.privileged().is_ok())
            && (!xattr.name.starts_with(b"user.") || credential.may_read(&inode.attrs).is_ok())
    });
    let encoded = to_vec(&List::new(&visible));
    answer(move |mut reply| {
        reply.describe(&inode);
        reply
            .finish(Outcome::Xattrs { xattrs: decode(&encoded).expect("it has just been encoded") })
    })
}

/// The fields of `Request::SetXattr`.
pub struct SetXattr<'a> {
    pub ino: Ino,
    pub name: &'a [u8],
    pub value: Option<&'a [u8]>,
    pub mode: XattrMode,
    pub permissions: Option<u16>,
}

pub fn set_xattr(plan: &Planner<'_>, caller: Caller, set: SetXattr<'_>) -> Step<Edit> {
    let SetXattr { ino, name, value, mode, permissions } = set;
    let (credential, mut inode) = (plan.from.credential.to_change(caller)?, plan.held(ino)?);
    require(inode.attrs.flags == Flags::NONE, Error::NotPermitted)?;
    xattrs::check(credential, inode.attrs.kind, Xattr { name, value: value.unwrap_or_default() })?;
    permissions.map_or(Ok(()), check_mode)?;
    if name.starts_with(b"user.") && permissions.is_none() {
        credential.may_write(&inode.attrs)?;
    } else {
        credential.owns(&inode.attrs)?;
    }
    let stored = xattrs::read(plan.reader, &inode)?;
    let mut all = xattrs::parse(plan.reader, &stored)?;
    let exists = all.iter().any(|xattr| xattr.name == name);
    require(!exists || mode != XattrMode::MustBeNew, Error::Exists)?;
    require(exists || mode != XattrMode::MustExist, Error::NoAttribute)?;
    all.retain(|xattr| xattr.name != name);
    all.extend(value.map(|value| Xattr { name, value }));
    let encoded = xattrs::encode(all)?;
    if encoded.as_ref().map(|it| it.len()) > stored.as_ref().map(|it| it.len()) {
        plan.check_room_in_store()?;
    }
    inode.attrs.changed(caller.now);
    inode.attrs.xattrs = if encoded.is_some() { inode.attrs.version } else { Version(0) };
    set_mode(credential, &mut inode.attrs, permissions);
    let mut editor = plan.editor(caller.now);
    editor.set_xattrs(inode, encoded);
    Ok(editor.finish())
}
