//! Bugs that are planted in the harness, to show that the checks find them.

use kinfs_proto::meta::{Deferred, Notice, Outcome, Reply, Request, Rights};
use kinfs_proto::{decode, to_vec, List};

/// A way to break the protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bug {
    /// One invalidation in fifty is acknowledged and has no effect.
    DroppedInvalidation,
    /// The server changes a file to `revalidate`, and so forgets its holders, without telling them.
    SilentPolicyChange,
    /// Clients count their lease from when the reply arrives.
    LeaseFromReply,
    /// A `ReturnDelegation` leaves before the changes that it should follow.
    EarlyYield,
    /// A server that is attached to again claims to have applied the whole log.
    ForgottenLog,
    /// The server gives deferred creations another time than their client did.
    SkewedLog,
    /// The server confirms writes to inline files, and drops them.
    DroppedFill,
    /// A peer sends zeros in place of its page.
    BlankLoan,
}

/// If `notice` is an invalidation, one that takes nothing away.
pub fn defuse(notice: &[u8]) -> Option<Vec<u8>> {
    let Ok(Notice::Invalidate { ino, .. }) = decode(notice) else { return None };
    Some(to_vec(&Notice::Invalidate { ino, rights: Rights::NONE, name: None }))
}

impl Bug {
    /// What the server takes `request` for, if this bug changes that.
    pub(crate) fn garble_request(self, request: &[u8]) -> Option<Vec<u8>> {
        let Ok(Request::Batch { first, changes }) = decode(request) else { return None };
        let mut changes: Vec<_> = changes.iter().collect();
        for change in &mut changes {
            match (self, change) {
                (Self::SkewedLog, Deferred::Create { now, .. }) => now.nanos ^= 1,
                (Self::DroppedFill, Deferred::Fill { bytes, .. }) => *bytes = &[],
                _ => {}
            }
        }
        Some(to_vec(&Request::Batch { first, changes: List::new(&changes) }))
    }

    /// What a client takes `reply` for, if this bug changes that.
    pub(crate) fn garble_reply(self, reply: &[u8]) -> Option<Vec<u8>> {
        let mut reply: Reply<'_> = decode(reply).ok()?;
        let (Self::ForgottenLog, Outcome::Attached { session }) = (self, &mut reply.outcome) else {
            return None;
        };
        session.applied = u64::MAX;
        Some(to_vec(&reply))
    }
}
