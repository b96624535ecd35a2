// SPDX-License-Identifier: GPL-2.0

//! This host's steady clock. The time of day comes from the server.

use core::time::Duration;
use kernel::{bindings, time::msecs_to_jiffies};
use kinfs_proto::{Instant, Time};

/// The time since boot, suspend included. It advances once per tick, and costs a few loads.
#[inline]
pub(crate) fn now() -> Instant {
    // SAFETY: Callable from any context.
    Instant(
        unsafe { bindings::ktime_get_coarse_with_offset(bindings::tk_offsets_TK_OFFS_BOOT) } as u64
    )
}

/// The time since boot to the nanosecond, which [`now`] is up to a tick behind.
pub(crate) fn precisely_now() -> Instant {
    // SAFETY: Callable from any context.
    Instant(unsafe { bindings::ktime_get_with_offset(bindings::tk_offsets_TK_OFFS_BOOT) } as u64)
}

pub(super) fn from_timespec(time: bindings::timespec64) -> Time {
    Time { secs: time.tv_sec, nanos: time.tv_nsec as u32 }
}

/// At least `span`.
pub(super) fn to_jiffies(span: Duration) -> isize {
    let millis = span.as_secs().min(86_400) as u32 * 1000 + span.subsec_millis();
    msecs_to_jiffies(millis + 1) as isize
}
