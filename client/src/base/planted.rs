//! Bugs that the simulation plants in the client, to show that its checks find them.
//!
//! They exist only with the feature `planted-bugs`, which the module never has.

/// A way to break the protocol.
#[cfg(feature = "planted-bugs")]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bug {
    /// An invalidation is acknowledged, and has no effect.
    DroppedInvalidation,
    /// A lease counts from when the reply arrives.
    LeaseFromReply,
    /// A delegation is returned before the changes that were made under it have been sent.
    EarlyDelegationReturn,
    /// A new connection takes the whole log to have been applied, and sends none of it again.
    LogNotReplayed,
    /// A `Sync` is taken to cover the writes that were answered after it had been queued.
    SyncCoversLaterWrites,
    /// Unstable writes count as stable, and so are not written again when the connection breaks.
    UnstableWritesNotKept,
    /// The connection to a rank that has given a subtree away is not ended.
    OldConnectionKept,
}

/// Whether `host` wants the [`Bug`] of this name to strike now.
macro_rules! planted {
    ($host:expr, $bug:ident) => {{
        #[cfg(feature = "planted-bugs")]
        let strikes = $host.has_bug($crate::base::Bug::$bug);
        #[cfg(not(feature = "planted-bugs"))]
        let strikes = false;
        strikes
    }};
}

pub(crate) use planted;
