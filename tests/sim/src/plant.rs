//! Bugs that are planted in the harness, to show that the checks find them.

use kinfs_proto::meta::{Notice, Rights};
use kinfs_proto::{decode, to_vec};

/// A way to break the protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bug {
    /// One invalidation in fifty is acknowledged and has no effect.
    DroppedInvalidation,
    /// The server changes a file to `revalidate`, and so forgets its holders, without telling them.
    SilentPolicyChange,
    /// Clients count their lease from when the reply arrives.
    LeaseFromReply,
}

/// If `notice` is an invalidation, one that takes nothing away.
pub fn defuse(notice: &[u8]) -> Option<Vec<u8>> {
    let Ok(Notice::Invalidate { ino, .. }) = decode(notice) else { return None };
    Some(to_vec(&Notice::Invalidate { ino, rights: Rights::NONE, name: None }))
}
