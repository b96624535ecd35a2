//! The lines of POSIX ACLs, which are stored as extended attributes.

use crate::{principal::Realm, List, PrincipalId};

wire_struct! {
    /// One line of an ACL. The value of `system.posix_acl_access` or `_default` is a list of these.
    pub struct AclLine {
        /// Linux's `ACL_USER_OBJ` and so on.
        pub tag: u16,
        /// Read, write and execute, as in a mode.
        pub permissions: u16,
        /// The user or group, if the tag names one.
        pub principal: PrincipalId,
    }
}

impl AclLine {
    const USER_OBJ: u16 = 0x01;
    const USER: u16 = 0x02;
    const GROUP_OBJ: u16 = 0x04;
    const GROUP: u16 = 0x08;
    const MASK: u16 = 0x10;
    const OTHER: u16 = 0x20;

    /// Whether a line with `tag` names a user or a group, if it names either.
    pub const fn realm_of(tag: u16) -> Option<Realm> {
        match tag {
            Self::USER => Some(Realm::User),
            Self::GROUP => Some(Realm::Group),
            _ => None,
        }
    }

    /// The lines of an access ACL, in an inode that has `mode`. The mode has the permissions of the
    /// owner, the mask and the others, so that `chmod` is one change and rewrites no list.
    pub fn under_mode<'a>(lines: List<'a, Self>, mode: u16) -> impl Iterator<Item = Self> + 'a {
        let masked = lines.iter().any(|line| line.tag == Self::MASK);
        lines.iter().map(move |line| {
            let permissions = match line.tag {
                Self::USER_OBJ => mode >> 6,
                Self::GROUP_OBJ if !masked => mode >> 3,
                Self::MASK => mode >> 3,
                Self::OTHER => mode,
                _ => line.permissions,
            };
            Self { permissions: permissions & 7, ..line }
        })
    }
}
