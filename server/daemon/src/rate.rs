//! Limits on how often something may happen: connections from one address, and lines in the log.

use crate::clock;
use crate::limits::{CONNECT_RATE, LOG_RATE};
use kinfs_proto::Instant;
use std::sync::{Mutex, PoisonError};
use std::{collections::HashMap, net::IpAddr, time::Duration};

/// A token bucket, kept as the time at which it is full again.
#[derive(Clone, Copy)]
struct Bucket(Instant);

impl Bucket {
    const FULL: Self = Self(Instant(0));

    fn take(&mut self, (burst, each_second): (u32, u32), now: Instant) -> bool {
        let step = Duration::from_secs(1) / each_second;
        let full = self.0.max(now) + step;
        let allowed = full.since(now) <= burst * step;
        if allowed {
            self.0 = full;
        }
        allowed
    }
}

/// The addresses that have connected lately.
#[derive(Default)]
pub struct ConnectLimiter(HashMap<IpAddr, Bucket>);

impl ConnectLimiter {
    /// Whether `ip` may make another connection.
    pub fn allow(&mut self, ip: IpAddr, now: Instant) -> bool {
        // Full buckets are swept out whenever the table would have to grow.
        if self.0.len() == self.0.capacity() {
            self.0.retain(|_, bucket| bucket.0 > now);
            self.0.reserve(self.0.len());
        }
        self.0.entry(ip).or_insert(Bucket::FULL).take(CONNECT_RATE, now)
    }
}

/// One kind of line in the log, and how many have been left out since the last.
pub struct Lines(Mutex<(Bucket, u64)>);

impl Lines {
    pub const fn new() -> Self {
        Self(Mutex::new((Bucket::FULL, 0)))
    }

    /// The number of lines that were left out before this one. None if this one is left out too.
    pub fn allow(&self) -> Option<u64> {
        let (bucket, omitted) = &mut *self.0.lock().unwrap_or_else(PoisonError::into_inner);
        *omitted += 1;
        bucket.take(LOG_RATE, clock::now()).then(|| std::mem::take(omitted) - 1)
    }
}

/// Logs what a client can cause at will, so that it cannot fill the disk with it.
macro_rules! rate_limited {
    ($level:ident, $($line:tt)+) => {{
        static LINES: $crate::rate::Lines = $crate::rate::Lines::new();
        if let Some(omitted) = LINES.allow() {
            tracing::$level!(omitted = (omitted > 0).then_some(omitted), $($line)+);
        }
    }};
}
pub(crate) use rate_limited;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_gets_its_burst_and_then_its_rate_whatever_others_do() {
        let (mut limiter, (burst, rate)) = (ConnectLimiter::default(), CONNECT_RATE);
        let mut allowed = |last, seconds| {
            let now = Instant(0) + Duration::from_secs(seconds);
            (0..2 * burst).filter(|_| limiter.allow([127, 0, 0, last].into(), now)).count() as u32
        };
        assert_eq!([allowed(1, 5), allowed(2, 5), allowed(1, 6)], [burst, burst, rate]);
        assert_eq!(allowed(1, 600), burst);
    }

    #[test]
    fn addresses_that_have_gone_are_forgotten() {
        let mut limiter = ConnectLimiter::default();
        for number in 0..10_000 {
            let now = Instant(0) + Duration::from_secs(number.into());
            assert!(limiter.allow(std::net::Ipv4Addr::from_bits(number).into(), now));
        }
        assert!(limiter.0.capacity() < 100);
    }
}
