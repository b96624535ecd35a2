//! The names of users and groups that a file system stores, and how `kinfs ids` gets at them.
//!
//! The module answers the extended attributes that are named here itself, and does not list them.

use crate::acl::AclLine;
use crate::{List, PrincipalId};

wire_enum! {
    /// Whether a user or a group is meant. A user and a group may have the same name.
    #[derive(Eq, PartialOrd, Ord)]
    pub enum Realm {
        0 => User,
        1 => Group,
    }
}

impl Realm {
    /// The realm's name in messages.
    pub const fn name(self) -> &'static str {
        match self {
            Self::User => "user",
            Self::Group => "group",
        }
    }

    /// The start of an attribute's name. With a decimal page number, it has that page of
    /// [`Principal`]s. There is none beyond the last page.
    pub const fn page_xattr(self) -> &'static str {
        match self {
            Self::User => "kinfs.users.",
            Self::Group => "kinfs.groups.",
        }
    }

    /// The attribute that renames a user or a group, when it is set to an encoded [`Renaming`].
    pub const fn rename_xattr(self) -> &'static str {
        match self {
            Self::User => "kinfs.rename_user",
            Self::Group => "kinfs.rename_group",
        }
    }
}

/// The attribute that has an inode's encoded [`Owners`].
pub const OWNERS_XATTR: &str = "kinfs.owners";

wire_struct! {
    /// An entry of the server's table of names.
    pub struct Principal<'a>: Nested {
        /// The number that inodes and ACLs store.
        pub principal: PrincipalId,
        /// The name that the number stands for.
        pub name: &'a [u8],
    }
}

wire_struct! {
    /// The users and groups that one inode names.
    pub struct Owners<'a>: TopLevel {
        /// The inode's owner.
        pub user: PrincipalId,
        /// The inode's group.
        pub group: PrincipalId,
        /// The lines of the access ACL.
        pub access: List<'a, AclLine>,
        /// The lines of the default ACL.
        pub default: List<'a, AclLine>,
    }
}

wire_struct! {
    /// A change of name for a user or a group.
    pub struct Renaming<'a>: Nested {
        /// The name that is stored.
        pub old: &'a [u8],
        /// The name that replaces the old one. It may be stored already.
        pub new: &'a [u8],
    }
}
