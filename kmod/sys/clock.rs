// SPDX-License-Identifier: GPL-2.0

//! This host's steady clock, deadlines on it, and the timestamps of files.

use core::time::Duration;
use kernel::{bindings, time::msecs_to_jiffies};

/// The nanoseconds since boot, suspend included. They advance once per tick, and cost a few loads.
#[inline]
pub fn now() -> u64 {
    // SAFETY: Callable from any context.
    unsafe { bindings::ktime_get_coarse_with_offset(bindings::tk_offsets_TK_OFFS_BOOT) as u64 }
}

/// The exact nanoseconds since boot, which [`now`] is up to a tick behind.
pub fn precisely_now() -> u64 {
    // SAFETY: Callable from any context.
    unsafe { bindings::ktime_get_with_offset(bindings::tk_offsets_TK_OFFS_BOOT) as u64 }
}

/// The value of [`now`] at which a wait ends.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Deadline(pub u64);

impl Deadline {
    /// The deadline that is `span` from now.
    pub fn after(span: Duration) -> Self {
        let nanos = span.as_secs().saturating_mul(1_000_000_000);
        Self(now().saturating_add(nanos).saturating_add(span.subsec_nanos().into()))
    }

    /// The time until the deadline, or zero once it has passed.
    pub fn left(self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(now()))
    }

    pub fn has_passed(self) -> bool {
        self.0 <= now()
    }
}

/// A time of day, counted from 1970, as an inode has it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timestamp {
    pub secs: i64,
    pub nanos: u32,
}

pub(super) fn from_timespec(time: bindings::timespec64) -> Timestamp {
    Timestamp { secs: time.tv_sec, nanos: time.tv_nsec as u32 }
}

/// At least `span`.
pub(super) fn to_jiffies(span: Duration) -> isize {
    let millis = span.as_secs().min(86_400) as u32 * 1000 + span.subsec_millis();
    msecs_to_jiffies(millis + 1) as isize
}
