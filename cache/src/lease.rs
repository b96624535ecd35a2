//! The lease, and when to renew it.

use crate::{Cache, Memory};
use core::time::Duration;
use kinfs_proto::Instant;

#[derive(Default)]
pub(crate) struct Lease {
    /// The server's lease, less a margin.
    span: Duration,
    /// When the last request that was answered had been sent.
    since: Instant,
    pub(crate) renewing: bool,
    /// Whether [`Cache::tick`] has dealt with its end.
    pub(crate) lapsed: bool,
}

impl Lease {
    /// A time that is not long past, for where there is no clock.
    pub(crate) fn renewed(&self) -> Instant {
        self.since
    }

    pub(crate) fn set_span(&mut self, span: Duration) {
        // The margin covers clocks that run at different rates, or that only advance in ticks.
        self.span = span.saturating_sub(span / 16);
    }
}

impl<M: Memory> Cache<M> {
    // Measured from the send, so that our lease ends before the server's.
    pub(crate) fn renew(&mut self, sent: Instant) {
        self.lease.since = self.lease.since.max(sent);
        self.lease.lapsed = false;
        self.seals.set_lease_end(self.lease.since + self.lease.span);
    }

    pub(crate) fn end_lease(&mut self) {
        self.lease.since = Instant(0);
        self.seals.set_lease_end(Instant(0));
    }

    fn renewal_time(&self) -> Option<Instant> {
        let leased = self.seals.lease_end() != Instant(0);
        let time = if leased { self.lease.since + self.lease.span / 2 } else { Instant(0) };
        (!self.lease.renewing).then_some(time)
    }

    /// Whether to send `Renew`, because nothing else has been answered for half a lease.
    pub fn renewal_due(&self, now: Instant) -> bool {
        self.renewal_time().is_some_and(|time| time <= now)
    }

    /// When to call [`Self::tick`] and look for messages that are due, if nothing happens before.
    pub fn next_due(&self) -> Option<Instant> {
        let lapse = (!self.lease.lapsed).then(|| self.seals.lease_end());
        let report = self.peers.is_due().then_some(Instant(0));
        let sends = [self.renewal_time(), self.returns.deadline(), self.log.deadline(), report];
        sends.into_iter().chain([lapse]).flatten().min()
    }

    /// Notices the end of the lease. A mapping asks nobody before a load, so it must be undone.
    pub fn tick(&mut self, now: Instant) {
        if self.seals.leased(now) || core::mem::replace(&mut self.lease.lapsed, true) {
            return;
        }
        self.for_each_node(Self::add_unmap);
    }
}
