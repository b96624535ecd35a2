//! Bugs that are planted to show that the checks find them.
//!
//! The client has its own. Those of the metadata server are made here, out of its messages.

use kinfs_proto::meta::{Deferred, Notice, Request, Rights};
use kinfs_proto::{decode, to_vec, List};

/// A way to break the protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bug {
    /// Every client has this bug.
    Client(kinfs_client::Bug),
    /// A peer is sent zeros in place of the pages that it has asked for.
    BlankPagesForPeers,
    /// The server changes a file to `revalidate`, and so forgets its holders, without telling them.
    SilentPolicyChange,
    /// The server gives deferred creations another time than their client did.
    SkewedLog,
    /// The server confirms writes to inline files, and drops them.
    DroppedFill,
}

/// If `notice` is an invalidation, gives one that takes nothing away.
pub fn defuse(notice: &[u8]) -> Option<Vec<u8>> {
    let Ok(Notice::Invalidate { ino, .. }) = decode(notice) else { return None };
    Some(to_vec(&Notice::Invalidate { ino, rights: Rights::NONE, name: None }))
}

impl Bug {
    /// What the server takes `request` for, if this bug changes that.
    pub(crate) fn garble(self, request: &[u8]) -> Option<Vec<u8>> {
        let Ok(Request::Batch { first, changes }) = decode(request) else { return None };
        let mut changes: Vec<_> = changes.iter().collect();
        for change in &mut changes {
            if let (Self::SkewedLog, Deferred::Create { now, .. }) = (self, &mut *change) {
                now.nanos ^= 1;
            } else if let (Self::DroppedFill, Deferred::Fill { bytes, .. }) = (self, change) {
                *bytes = &[];
            }
        }
        Some(to_vec(&Request::Batch { first, changes: List::new(&changes) }))
    }
}
