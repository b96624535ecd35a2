//! The clocks that the engine is not allowed to read by itself.

use kinfs_proto::{Instant, Time};
use rustix::time::{clock_gettime, ClockId};
use std::time::Duration;

/// The time of leases. Like the clients' clocks, it counts suspend.
pub fn now() -> Instant {
    Instant(0) + elapsed(ClockId::Boottime)
}

/// The time of files.
pub fn wall() -> Time {
    let time = clock_gettime(ClockId::Realtime);
    Time { secs: time.tv_sec, nanos: time.tv_nsec as u32 }
}

/// The processor time of all the process's threads.
pub fn cpu() -> Duration {
    elapsed(ClockId::ProcessCPUTime)
}

fn elapsed(clock: ClockId) -> Duration {
    clock_gettime(clock).try_into().unwrap_or_default()
}
