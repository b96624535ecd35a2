//! The lease, and when to renew it.

use crate::base::{Memory, Shared};
use core::time::Duration;
use kinfs_proto::{Instant, Rank};

/// The lease from one rank.
#[derive(Default)]
pub struct Lease {
    /// The server's lease time, less a margin.
    span: Duration,
    /// When the last request that was answered had been sent.
    since: Instant,
    /// When shared mappings must be undone. None without a lease.
    mapping_end: Option<Instant>,
    /// Whether a `Renew` is unanswered.
    renewing: bool,
    /// Whether shared mappings have been undone for lack of a renewal.
    lapsed: bool,
}

impl Lease {
    /// A time that is not long past, for where there is no clock.
    pub(crate) fn renewed(&self) -> Instant {
        self.since
    }

    pub(super) fn set_span(&mut self, span: Duration) {
        // The margin covers clocks that run at different rates, or that only advance in ticks.
        self.span = span.saturating_sub(span / 16);
    }

    /// Counts from when a request was `sent`, so that our lease ends before the server's.
    pub(super) fn renew(&mut self, rank: Rank, sent: Instant, shared: &Shared<impl Memory>) {
        self.since = self.since.max(sent);
        // Undoing thousands of mappings takes time, and must be over before the lease is.
        let mapping_end = self.since + self.span.saturating_sub(self.span / 4);
        (self.mapping_end, self.lapsed) = (Some(mapping_end), false);
        shared.set_lease_end(rank, self.since + self.span, mapping_end);
    }

    pub(crate) fn end(&mut self, rank: Rank, shared: &Shared<impl Memory>) {
        (self.since, self.mapping_end) = (Instant(0), None);
        shared.set_lease_end(rank, Instant(0), Instant(0));
    }

    pub(super) fn is_renewing(&self) -> bool {
        self.renewing
    }

    pub(crate) fn set_renewing(&mut self, renewing: bool) {
        self.renewing = renewing;
    }

    pub(super) fn renewal_time(&self) -> Option<Instant> {
        let time = self.mapping_end.map_or(Instant(0), |_| self.since + self.span / 2);
        (!self.renewing).then_some(time)
    }

    /// Whether to send `Renew`, because nothing else has been answered for half a lease.
    pub fn is_renewal_due(&self, now: Instant) -> bool {
        self.renewal_time().is_some_and(|time| time <= now)
    }

    pub(super) fn lapse_time(&self) -> Option<Instant> {
        (!self.lapsed).then(|| self.mapping_end.unwrap_or_default())
    }

    pub(crate) fn has_lapsed(&self) -> bool {
        self.lapsed
    }

    /// Whether the last quarter of the lease has begun since this was last asked.
    pub(crate) fn take_lapse(&mut self, now: Instant) -> bool {
        let lapses = self.lapse_time().is_some_and(|time| time <= now);
        self.lapsed |= lapses;
        lapses
    }
}
