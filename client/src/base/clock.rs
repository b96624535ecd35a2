//! The server's time of day, from which a mount takes every timestamp.
//!
//! Each reply says what the server's clock showed at some moment between the request and the reply.
//! The mount keeps the least estimate that agrees with that, and runs it on its own steady clock.
//!
//! No timestamp is earlier than one that the mount has given or seen. While such a timestamp is ahead
//! of the estimate, time runs on from it at half speed until the estimate has caught up. One that is
//! [far ahead](Time::is_far_ahead_of) has come from a wrong clock, and is not followed.

use core::sync::atomic::{AtomicI64, Ordering};
use kinfs_proto::{Instant, Time};

/// A clock that is read without the cache's lock, and follows replies only under it.
#[derive(Default)]
pub struct ServerClock {
    /// The estimate of the server's time, less this host's [`Instant`], in nanoseconds.
    offset: AtomicI64,
    /// The earliest time that may be given, less half of this host's [`Instant`].
    floor: AtomicI64,
}

impl ServerClock {
    fn estimate(&self, now: Instant) -> i64 {
        self.offset.load(Ordering::Acquire).saturating_add_unsigned(now.0)
    }

    /// The timestamp for a change that is made `now`.
    #[inline]
    pub fn time(&self, now: Instant) -> Time {
        // The estimate first, since the floor rises before that falls.
        let estimate = self.estimate(now);
        let floor = self.floor.load(Ordering::Acquire).saturating_add_unsigned(now.0 / 2);
        Time::from_nanos(estimate.max(floor))
    }

    pub(crate) fn is_set(&self) -> bool {
        self.offset.load(Ordering::Acquire) != 0
    }

    /// Takes in the `clock` of a reply that was `received` for a request that had been `sent`.
    pub fn follow(&self, clock: Time, sent: Instant, received: Instant) {
        let offset_at = |instant: Instant| clock.as_nanos().saturating_sub_unsigned(instant.0);
        let old = self.offset.load(Ordering::Acquire);
        let offset = old.min(offset_at(sent)).max(offset_at(received));
        if offset < old {
            self.raise_floor(Time::from_nanos(self.estimate(received)), received);
        }
        self.offset.store(offset, Ordering::Release);
        if self.time(received).is_far_ahead_of(Time::from_nanos(self.estimate(received))) {
            self.floor.store(i64::MIN, Ordering::Release);
        }
    }

    /// Keeps later timestamps from being earlier than `time`, which the mount has seen `now`.
    pub fn saw(&self, time: Time, now: Instant) {
        let estimate = Time::from_nanos(self.estimate(now));
        if time > estimate && !time.is_far_ahead_of(estimate) {
            self.raise_floor(time, now);
        }
    }

    fn raise_floor(&self, time: Time, now: Instant) {
        self.floor.fetch_max(time.as_nanos().saturating_sub_unsigned(now.0 / 2), Ordering::AcqRel);
    }
}
