//! The two kinds of time: that of files, and that of leases.

use crate::{Malformed, Reader, Wire, Writer};
use core::time::Duration;

/// A file's timestamp. It decides nothing about caching.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time {
    /// Seconds since 1970, or before.
    pub secs: i64,
    /// Below one billion.
    pub nanos: u32,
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

/// Nanoseconds on one host's own clock, which never goes back and counts suspend. Never sent.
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
