//! What a host's credential allows. Clients check their own users' permissions.
//!
//! A squashed host can claim to be any user and any group but root. So it may do whatever some such
//! user could: anything to what root does not own, and to the rest what the mode gives to others,
//! or to a group that is not root's. When it says that root is asking, that is `NOBODY`.

use crate::records::{Inode, Scope};
use crate::store::require;
use kinfs_proto::{meta::Caller, Attrs, Error, Flags, PrincipalId};

const READ: u16 = 4;
const WRITE: u16 = 2;
const SEARCH: u16 = 1;
const SET_UID: u16 = 0o4000;
pub const SET_GID: u16 = 0o2000;
pub const STICKY: u16 = 0o1000;

#[derive(Clone, Copy)]
pub struct Credential {
    pub scope: Scope,
    pub read_only: bool,
    /// Whether a squashed root is asking.
    nobody: bool,
}

impl Credential {
    pub fn new(scope: Scope, read_only: bool) -> Self {
        Self { scope, read_only, nobody: false }
    }

    /// The credential for a change by `caller`.
    pub fn to_change(self, caller: Caller) -> Result<Self, Error> {
        require(!self.read_only, Error::ReadOnly)?;
        Ok(Self { nobody: self.scope.squashed && caller.root, ..self })
    }

    /// Refuses what takes a real root, if the host is squashed.
    pub fn privileged(self) -> Result<(), Error> {
        require(!self.scope.squashed, Error::NotPermitted)
    }

    fn may_be(self, principal: PrincipalId) -> bool {
        if self.nobody {
            principal == PrincipalId::NOBODY
        } else {
            !self.scope.squashed || principal != PrincipalId::ROOT
        }
    }

    pub fn owns(self, attrs: &Attrs) -> Result<(), Error> {
        require(self.may_be(attrs.uid), Error::NotPermitted)
    }

    /// Checks that the host may make `principal` an inode's owner or group.
    pub fn may_assign(self, principal: PrincipalId) -> Result<(), Error> {
        require(self.may_be(principal), Error::NotPermitted)
    }

    /// The owner and the group that a new inode gets.
    pub fn new_owner(self, uid: PrincipalId, gid: PrincipalId) -> (PrincipalId, PrincipalId) {
        let squash = |principal| {
            if self.scope.squashed && principal == PrincipalId::ROOT {
                PrincipalId::NOBODY
            } else {
                principal
            }
        };
        (if self.nobody { PrincipalId::NOBODY } else { squash(uid) }, squash(gid))
    }

    fn may(self, attrs: &Attrs, wanted: u16) -> Result<(), Error> {
        let as_group = self.may_be(attrs.gid) && (attrs.mode >> 3) & wanted == wanted;
        require(self.may_be(attrs.uid) || as_group || attrs.mode & wanted == wanted, Error::Denied)
    }

    pub fn may_read(self, attrs: &Attrs) -> Result<(), Error> {
        self.may(attrs, READ)
    }

    pub fn may_write(self, attrs: &Attrs) -> Result<(), Error> {
        self.may(attrs, WRITE)
    }

    pub fn may_search(self, dir: &Attrs) -> Result<(), Error> {
        self.may(dir, SEARCH)
    }

    /// Checks that the host may have a write ticket, which also reads.
    pub fn may_rewrite(self, file: &Attrs) -> Result<(), Error> {
        require(!self.read_only, Error::ReadOnly)?;
        require(!file.flags.contains(Flags::IMMUTABLE), Error::NotPermitted)?;
        // Nothing could make the host clear these bits when it writes.
        let runs_as_root = (file.uid == PrincipalId::ROOT && file.mode & SET_UID != 0)
            || (file.gid == PrincipalId::ROOT && file.mode & SET_GID != 0);
        require(!(self.scope.squashed && runs_as_root), Error::Denied)?;
        self.may(file, READ | WRITE)
    }

    /// Checks that the host may link to an inode, as under `fs.protected_hardlinks`.
    pub fn may_link(self, attrs: &Attrs) -> Result<(), Error> {
        require(attrs.flags == Flags::NONE, Error::NotPermitted)?;
        self.may(attrs, READ | WRITE).map_err(|_| Error::NotPermitted)
    }

    pub fn may_add(self, dir: &Inode) -> Result<(), Error> {
        require(!dir.is_removed(), Error::NotFound)?;
        require(!dir.attrs.flags.contains(Flags::IMMUTABLE), Error::NotPermitted)?;
        self.may(&dir.attrs, WRITE | SEARCH)
    }

    pub fn may_remove(self, dir: &Inode, child: &Inode) -> Result<(), Error> {
        self.may_add(dir)?;
        let (dir, child) = (&dir.attrs, &child.attrs);
        let protected = dir.mode & STICKY != 0 && !self.may_be(dir.uid) && !self.may_be(child.uid);
        require((dir.flags | child.flags) == Flags::NONE && !protected, Error::NotPermitted)
    }
}
