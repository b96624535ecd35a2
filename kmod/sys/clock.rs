// SPDX-License-Identifier: GPL-2.0

//! Clocks. Both advance once per tick, and cost no more than a few loads.

use core::time::Duration;
use kernel::{bindings, time::msecs_to_jiffies};
use kinfs_proto::{Instant, Time};

/// The time since boot, suspend included.
#[inline]
pub(crate) fn now() -> Instant {
    // SAFETY: Callable from any context.
    Instant(
        unsafe { bindings::ktime_get_coarse_with_offset(bindings::tk_offsets_TK_OFFS_BOOT) } as u64
    )
}

/// The time of day, as local file systems stamp it.
pub(crate) fn time_of_day() -> Time {
    let mut time = bindings::timespec64::default();
    // SAFETY: `time` is valid for the write.
    unsafe { bindings::ktime_get_coarse_real_ts64(&mut time) };
    from_timespec(time)
}

pub(super) fn from_timespec(time: bindings::timespec64) -> Time {
    Time { secs: time.tv_sec, nanos: time.tv_nsec as u32 }
}

/// At least `span`.
pub(super) fn to_jiffies(span: Duration) -> isize {
    let millis = span.as_secs().min(86_400) as u32 * 1000 + span.subsec_millis();
    msecs_to_jiffies(millis + 1) as isize
}
