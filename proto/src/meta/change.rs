//! The parts of requests that change something, and what each makes untrue.

use super::{Request, Rights};
use crate::{AccessDigest, Flags, Ino, Kind, List, Name, Policy, PrincipalId, Time};

wire_struct! {
    /// A name in a directory.
    pub struct Place<'a> {
        /// The directory.
        pub dir: Ino,
        /// The name.
        pub name: Name<'a>,
    }
}

wire_struct! {
    /// An extended attribute. The server does not look inside; ACLs are stored as these.
    pub struct Xattr<'a> {
        /// The attribute's name, with its prefix.
        pub name: &'a [u8],
        /// The attribute's value.
        pub value: &'a [u8],
    }
}

wire_struct! {
    /// An inode to be made. The client has applied umask, setgid directory and default ACL.
    pub struct NewInode<'a>: Nested {
        /// The inode's type.
        pub kind: Kind,
        /// The low twelve bits of the mode.
        pub mode: u16,
        /// The owner.
        pub uid: PrincipalId,
        /// The group.
        pub gid: PrincipalId,
        /// A device's number.
        pub rdev: u32,
        /// A symlink's target.
        pub target: &'a [u8],
        /// The extended attributes that the inode starts with.
        pub xattrs: List<'a, Xattr<'a>>,
    }
}

wire_struct! {
    /// Attributes to set.
    #[derive(Default)]
    pub struct Changes: Nested {
        /// The low twelve bits of the mode.
        pub mode: Option<u16>,
        /// The owner.
        pub uid: Option<PrincipalId>,
        /// The group.
        pub gid: Option<PrincipalId>,
        /// The `chattr` flags.
        pub flags: Option<Flags>,
        /// The policy.
        pub policy: Option<Policy>,
        /// The access time.
        pub atime: Option<Time>,
        /// The modification time. Setting it recalls another client's write grant.
        pub mtime: Option<Time>,
    }
}

impl Changes {
    /// The rights that these changes invalidate.
    pub fn rights(&self) -> Rights {
        let only_times = Self { atime: self.atime, mtime: self.mtime, ..Self::default() };
        if *self == only_times {
            Rights::STATUS
        } else {
            Rights::STATUS | Rights::ACCESS
        }
    }
}

wire_struct! {
    /// What the holder of a write grant has made of a file.
    pub struct Written: Nested {
        /// The file's size. Only `Truncate` can lower it.
        pub size: u64,
        /// The bytes that the file takes up.
        pub allocated: u64,
        /// The time of the last write.
        pub mtime: Time,
        /// The time of the last change. The server keeps the later of this and its own.
        pub ctime: Time,
    }
}

wire_enum! {
    /// What a rename does with an existing target.
    #[derive(Eq)]
    pub enum RenameMode {
        0 => Replace,
        1 => NoReplace,
        2 => Exchange,
    }
}

wire_enum! {
    /// What setting an extended attribute requires.
    #[derive(Eq)]
    pub enum XattrMode {
        0 => Any,
        1 => MustBeNew,
        2 => MustExist,
    }
}

/// Something that a request may make untrue.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Disturbance<'a> {
    /// Some rights on an inode.
    Inode(Ino, Rights),
    /// A name in a directory.
    Name(Place<'a>),
}

/// A pattern for the requests that carry no permission check, make nothing in the sender's cache
/// untrue, and cannot be deferred.
macro_rules! undisturbing_request {
    () => {
        Request::Attach { .. }
            | Request::Keep { .. }
            | Request::Ready
            | Request::Renew
            | Request::Detach
            | Request::Ack { .. }
            | Request::GiveBack { .. }
            | Request::Batch { .. }
            | Request::ReturnDelegation
            | Request::Lookup { .. }
            | Request::GetAttrs { .. }
            | Request::List { .. }
            | Request::ReadLink { .. }
            | Request::GetXattrs { .. }
            | Request::Locate { .. }
            | Request::Open { .. }
            | Request::CountInodes
            | Request::Intern { .. }
            | Request::NameOf { .. }
            | Request::Acquire { .. }
            | Request::Publish { .. }
            | Request::Truncate { .. }
            | Request::SetLock { .. }
            | Request::TestLock { .. }
            | Request::CancelWait { .. }
            | Request::Walk { .. }
            | Request::Prefetch { .. }
            | Request::ReadInline { .. }
            | Request::Spill { .. }
            | Request::Promise { .. }
            | Request::Offer { .. }
            | Request::Report { .. }
            | Request::Trace { .. }
            | Request::Pin { .. }
            | Request::Above { .. }
            | Request::Explain { .. }
            | Request::Follow { .. }
            | Request::ListPrincipals { .. }
            | Request::RenamePrincipal { .. }
    };
}

pub(super) use undisturbing_request;

impl<'a> Request<'a> {
    /// The request's [`super::Caller::checked`], and the inodes that it covers. One of them may
    /// come twice.
    pub fn checked(&self) -> Option<(AccessDigest, impl Iterator<Item = Ino> + use<>)> {
        let (caller, inodes) = match *self {
            Self::Create { caller, place: Place { dir: ino, .. }, .. }
            | Self::CreateUnnamed { caller, dir: ino, .. }
            | Self::SetAttrs { caller, ino, .. }
            | Self::SetXattr { caller, ino, .. } => (caller, [Some(ino), None, None, None]),
            Self::Link { caller, place, ino } | Self::Remove { caller, place, ino, .. } => {
                (caller, [Some(place.dir), Some(ino), None, None])
            }
            Self::Rename { caller, from, to, moved, replaced, .. } => {
                (caller, [Some(from.dir), Some(to.dir), Some(moved), replaced])
            }
            Self::Release { .. } | undisturbing_request!() => return None,
        };
        Some((caller.checked?, inodes.into_iter().flatten()))
    }

    /// What the sender stops trusting when it sends this request, so that the server need not tell
    /// it.
    pub fn disturbs(&self) -> impl Iterator<Item = Disturbance<'a>> + use<'a> {
        let (places, inodes, rights) = match *self {
            Self::Create { place, .. } => ([Some(place), None], [None; 2], Rights::STATUS),
            Self::Link { place, ino, .. } | Self::Remove { place, ino, .. } => {
                ([Some(place), None], [Some(ino), None], Rights::STATUS)
            }
            Self::Rename { from, to, moved, replaced, .. } => {
                ([Some(from), Some(to)], [Some(moved), replaced], Rights::STATUS)
            }
            Self::SetAttrs { ino, changes, .. } => ([None; 2], [Some(ino), None], changes.rights()),
            Self::SetXattr { ino, .. } => {
                ([None; 2], [Some(ino), None], Rights::STATUS | Rights::ACCESS)
            }
            Self::Release { ino, .. } => ([None; 2], [Some(ino), None], Rights::STATUS),
            Self::CreateUnnamed { .. } | undisturbing_request!() => {
                ([None; 2], [None; 2], Rights::NONE)
            }
        };
        let names = places.into_iter().flatten().flat_map(|place| {
            [Disturbance::Inode(place.dir, Rights::STATUS), Disturbance::Name(place)]
        });
        names.chain(inodes.into_iter().flatten().map(move |ino| Disturbance::Inode(ino, rights)))
    }
}
