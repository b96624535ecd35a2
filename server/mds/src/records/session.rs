//! The records of a client's session, which let it go on after the server has restarted.

use super::namespace::Scope;
use super::stored::{stored_as_is, stored_form};
use kinfs_proto::meta::{Lock, LockClass, LockMode};
use kinfs_proto::{hello::Boot, peer::Ip, wire_enum, wire_struct, ClientId, Ino, RequestId, Terms};

wire_enum! {
    /// Where a session is in its life.
    #[derive(Eq)]
    pub enum SessionState {
        0 => Good,
        /// The session ends with its lease, or when its client attaches again.
        1 => Evicted,
        /// The session has followed one that ended, and its client may not have heard that yet.
        2 => Returning,
    }
}

/// A client's session.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Mount<'a> {
    pub client: ClientId,
    pub host: &'a str,
    pub scope: Scope,
    /// Whether the client has let a grace period pass, and has not attached since.
    pub absent: bool,
    pub state: SessionState,
    /// This field and the following ones are the rest of the `Host` that last attached.
    pub host_id: [u8; 16],
    pub subtree: &'a [u8],
    pub read_only: bool,
    pub ip: Ip,
    pub terms: Terms,
}

stored_form! {
    struct StoredMount<'a> {
        client: ClientId,
        host: &'a str,
        scope: Scope,
        absent: bool,
        state: SessionState,
        host_id: [u8; 16],
        subtree: &'a [u8],
        read_only: bool,
        ip: Ip,
        serial: u64,
        era: u64,
        issued: u64,
        expires: u64,
    }
    for Mount<'a> = Mount {
        client, host, scope, absent, state, host_id, subtree, read_only, ip,
        terms: Terms { serial, era, issued, expires },
    }
}

/// The boot that a mount was made in.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct MountBoot {
    pub boot: Boot,
    /// Whether the mount's machine has mounted in another boot since this mount last attached.
    pub rebooted: bool,
}

stored_form! {
    struct StoredBoot {
        id: [u8; 16],
        host_name: [u8; 16],
        address: Ip,
        rebooted: bool,
    }
    for MountBoot = MountBoot { boot: Boot { id, host_name, address }, rebooted }
}

wire_struct! {
    /// The inode numbers with `first <= number < end`.
    #[derive(Default)]
    pub struct Numbers {
        pub first: Ino,
        pub end: Ino,
    }
}

impl Numbers {
    pub fn contains(self, ino: Ino) -> bool {
        (self.first..self.end).contains(&ino)
    }
}

wire_struct! {
    /// What it takes to check a client's deferred changes, if they come again after a restart.
    #[derive(Default)]
    pub struct Log: TopLevel {
        /// The number of the last change that was applied.
        pub applied: u64,
        /// Whether the client may have a delegation.
        pub delegated: bool,
        /// Whether the rest of the log is refused.
        pub delegation_revoked: bool,
        /// What is left of the range of inode numbers that the client has begun to use.
        pub begun: Numbers,
        /// The range after `begun`.
        pub fresh: Numbers,
        /// The bytes that the client may still take for inline files.
        pub bytes: u64,
    }
}

wire_struct! {
    /// A change that must not be applied again.
    pub struct Applied: TopLevel {
        pub id: RequestId,
        /// The inode that the change made, which its request cannot name.
        pub made: Option<Ino>,
    }
}

stored_as_is!(Log, Applied);

/// A lock that is held.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Locked {
    pub ino: Ino,
    pub client: ClientId,
    pub lock: Lock,
}

stored_form! {
    struct StoredLock {
        ino: Ino,
        client: ClientId,
        class: LockClass,
        mode: LockMode,
        owner: u64,
        pid: u32,
        start: u64,
        end: u64,
    }
    for Locked = Locked { ino, client, lock: Lock { class, mode, owner, pid, start, end } }
}
