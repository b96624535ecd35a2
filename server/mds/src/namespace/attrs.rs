//! Attributes, plain and extended.

use crate::coherence::Touch;
use crate::engine::call::{park_unless, require, Answer, Call, Step};
use crate::records::{Inode, Table};
use crate::session::access::{Credential, SET_GID};
use crate::Engine;
use kinfs_proto::limits::{MAX_BATCH, MAX_XATTRS, MAX_XATTR_NAME, MAX_XATTR_VALUE};
use kinfs_proto::meta::{Caller, Changes, Outcome, Rights, Xattr, XattrMode};
use kinfs_proto::{to_vec, Attrs, Error, Flags, Ino, Kind, List, PrincipalId, Version};

pub fn check_mode(mode: u16) -> Result<(), Error> {
    require(mode <= 0o7777, Error::Invalid)
}

pub fn check_xattr(credential: Credential, kind: Kind, xattr: Xattr<'_>) -> Result<(), Error> {
    let Xattr { name, value } = xattr;
    require(!name.is_empty() && !name.contains(&0), Error::Invalid)?;
    require(name.len() <= MAX_XATTR_NAME, Error::NameTooLong)?;
    require(value.len() <= MAX_XATTR_VALUE, Error::NoSpace)?;
    if name.starts_with(b"trusted.") || name == b"security.capability" {
        credential.privileged()?;
    }
    let ordinary = matches!(kind, Kind::File | Kind::Directory);
    require(ordinary || !name.starts_with(b"user."), Error::NotPermitted)
}

/// All of an inode's extended attributes as they are stored, unless it has none.
pub fn encode_xattrs(mut xattrs: Vec<Xattr<'_>>) -> Result<Option<Vec<u8>>, Error> {
    if xattrs.is_empty() {
        return Ok(None);
    }
    xattrs.sort_unstable_by_key(|xattr| xattr.name);
    require(xattrs.windows(2).all(|pair| pair[0].name != pair[1].name), Error::Invalid)?;
    let bytes = to_vec(&List::new(&xattrs));
    require(bytes.len() <= MAX_XATTRS && xattrs.len() <= MAX_BATCH, Error::NoSpace)?;
    Ok(Some(bytes))
}

/// Sets the mode as `chmod` would for somebody who cannot be in root's group.
fn set_mode(credential: Credential, attrs: &mut Attrs, mode: u16) {
    let barred = credential.view.squashed && attrs.gid == PrincipalId::ROOT;
    attrs.mode = if barred { mode & !SET_GID } else { mode };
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

impl Engine {
    pub(crate) fn set_attrs(
        &mut self,
        call: &mut Call<'_>,
        caller: Caller,
        ino: Ino,
        changes: Changes,
    ) -> Step {
        let credential = call.from.credential.to_change(caller)?;
        let mut inode = self.held(call, ino)?;
        check_changes(credential, &inode.attrs, changes)?;
        changes
            .uid
            .into_iter()
            .chain(changes.gid)
            .try_for_each(|principal| self.check_principal(principal))?;
        if !call.logged {
            self.clear_way_for(call, &inode, changes)?;
        }

        inode.attrs.set(changes, caller.now);
        if let Some(mode) = changes.mode {
            set_mode(credential, &mut inode.attrs, mode);
        }
        Ok(self.save_and_fence(&mut inode)?)
    }

    fn clear_way_for(&mut self, call: &mut Call<'_>, inode: &Inode, changes: Changes) -> Step {
        let (writer, rights) = (inode.writer == Some(call.from.client), changes.rights());
        // No client from before a restart can have the status of a file that has a writer.
        park_unless(!self.restart.in_grace() || (writer && rights == Rights::STATUS))?;
        let told = self.announce(call, &[Touch::inode(inode.ino(), rights)]);
        // Otherwise the writer's own idea of the time would overwrite this one.
        let recalled =
            writer || changes.mtime.is_none() || self.recall_writer(call, inode, false)?;
        park_unless(told && recalled)
    }

    /// An inode's extended attributes, which borrow from `bytes`.
    pub(crate) fn xattrs<'a>(
        &self,
        inode: &Inode,
        bytes: &'a mut Vec<u8>,
    ) -> Result<Vec<Xattr<'a>>, Error> {
        self.db.observe(inode.ino());
        if inode.attrs.xattrs == Version(0) {
            return Ok(Vec::new());
        }
        let stored = self.db.bytes(&Table::Xattrs.key([inode.ino().0]))?;
        *bytes = stored.ok_or_else(|| self.db.missing("a list of extended attributes"))?.to_vec();
        Ok(self.db.parse::<List<Xattr>>(bytes)?.iter().collect())
    }

    pub(crate) fn get_xattrs<'a>(
        &mut self,
        call: &mut Call<'a>,
        ino: Ino,
        scratch: &'a mut Vec<u8>,
    ) -> Answer<'a> {
        let (inode, credential) = (self.held(call, ino)?, call.from.credential);
        let mut stored = Vec::new();
        let mut xattrs = self.xattrs(&inode, &mut stored)?;
        xattrs.retain(|xattr| {
            (!xattr.name.starts_with(b"trusted.") || credential.privileged().is_ok())
                && (!xattr.name.starts_with(b"user.") || credential.may_read(&inode.attrs).is_ok())
        });
        *scratch = to_vec(&List::new(&xattrs));
        self.describe(call, &inode);
        Ok(Outcome::Xattrs { xattrs: self.db.parse(scratch)? })
    }

    pub(crate) fn set_xattr(
        &mut self,
        call: &mut Call<'_>,
        caller: Caller,
        ino: Ino,
        (name, value, mode): (&[u8], Option<&[u8]>, XattrMode),
        permissions: Option<u16>,
    ) -> Step {
        let credential = call.from.credential.to_change(caller)?;
        let mut inode = self.held(call, ino)?;
        require(inode.attrs.flags == Flags::NONE, Error::NotPermitted)?;
        check_xattr(
            credential,
            inode.attrs.kind,
            Xattr { name, value: value.unwrap_or_default() },
        )?;
        permissions.map_or(Ok(()), check_mode)?;
        if name.starts_with(b"user.") && permissions.is_none() {
            credential.may_write(&inode.attrs)?;
        } else {
            credential.owns(&inode.attrs)?;
        }
        let mut stored = Vec::new();
        let mut xattrs = self.xattrs(&inode, &mut stored)?;
        let exists = xattrs.iter().any(|xattr| xattr.name == name);
        require(!exists || mode != XattrMode::MustBeNew, Error::Exists)?;
        require(exists || mode != XattrMode::MustExist, Error::NoAttribute)?;
        xattrs.retain(|xattr| xattr.name != name);
        xattrs.extend(value.map(|value| Xattr { name, value }));
        let encoded = encode_xattrs(xattrs)?;
        if encoded.as_ref().is_some_and(|encoded| encoded.len() > stored.len()) {
            self.room_in_store(call)?;
        }
        self.invalidate(call, &[Touch::inode(ino, Rights::ACCESS | Rights::STATUS)])?;

        inode.attrs.changed(caller.now);
        inode.attrs.xattrs = if encoded.is_some() { inode.attrs.version } else { Version(0) };
        match encoded {
            Some(bytes) => self.db.put_bytes(Table::Xattrs.key([ino.0]), bytes),
            None => self.db.remove(Table::Xattrs.key([ino.0])),
        }
        if let Some(mode) = permissions {
            set_mode(credential, &mut inode.attrs, mode);
        }
        Ok(self.save_and_fence(&mut inode)?)
    }
}
