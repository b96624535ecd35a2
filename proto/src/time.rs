//! The two kinds of time: the timestamps of files, and the clock of leases.

use crate::{limits::MAX_CLOCK_LEAD, Malformed, Reader, Wire, Writer};
use core::time::Duration;

/// A file's timestamp. It decides nothing about caching.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time {
    /// Seconds since 1970, or before.
    pub secs: i64,
    /// Nanoseconds after that second, fewer than one billion.
    pub nanos: u32,
}

impl Time {
    const NANOS_PER_SEC: i64 = 1_000_000_000;

    /// The time that is `nanos` nanoseconds after the start of 1970.
    pub const fn from_nanos(nanos: i64) -> Self {
        let secs = nanos.div_euclid(Self::NANOS_PER_SEC);
        Self { secs, nanos: nanos.rem_euclid(Self::NANOS_PER_SEC) as u32 }
    }

    /// Nanoseconds since 1970. It saturates in 1677 and in 2262.
    pub const fn as_nanos(self) -> i64 {
        self.secs.saturating_mul(Self::NANOS_PER_SEC).saturating_add(self.nanos as i64)
    }

    /// Whether this time is so much later than `now` that it must have come from a wrong clock.
    pub const fn is_far_ahead_of(self, now: Self) -> bool {
        self.secs.saturating_sub(now.secs) > MAX_CLOCK_LEAD.as_secs() as i64
    }
}

impl<'a> Wire<'a> for Time {
    fn put(&self, out: &mut Writer<'_>) {
        self.secs.put(out);
        self.nanos.put(out);
    }

    fn take(input: &mut Reader<'a>) -> Result<Self, Malformed> {
        let time = Self { secs: Wire::take(input)?, nanos: Wire::take(input)? };
        (time.nanos < 1_000_000_000).then_some(time).ok_or(Malformed)
    }
}

/// Nanoseconds on one host's own clock, which never goes back and counts suspend. It is never sent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Instant(pub u64);

impl Instant {
    /// The time from `earlier` to this, or zero.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

impl core::ops::Add<Duration> for Instant {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        let nanos = span.as_secs().saturating_mul(1_000_000_000);
        Self(self.0.saturating_add(nanos).saturating_add(span.subsec_nanos().into()))
    }
}
