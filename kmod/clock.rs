// SPDX-License-Identifier: GPL-2.0

//! This host's steady clock, in the protocol's terms. The time of day comes from the server.

use kinfs_proto::Instant;

/// The time since boot, suspend included. It advances once per tick, and costs a few loads.
#[inline]
pub(crate) fn now() -> Instant {
    Instant(sys::clock::now())
}

/// The time since boot to the nanosecond, which [`now`] is up to a tick behind.
pub(crate) fn precisely_now() -> Instant {
    Instant(sys::clock::precisely_now())
}
