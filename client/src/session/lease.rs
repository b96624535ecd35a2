//! The lease, and when to renew it.

use crate::{Cache, Map, Memory};
use core::time::Duration;
use kinfs_proto::{Ino, Instant, Rank};

#[derive(Default)]
pub(crate) struct Lease {
    /// The server's lease, less a margin.
    span: Duration,
    /// When the last request that was answered had been sent.
    since: Instant,
    pub(crate) renewing: bool,
    /// Whether [`Cache::tick`] has had shared mappings undone.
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
    pub(crate) fn renew(&mut self, rank: Rank, sent: Instant) {
        let lease = &mut self.links.at(rank).lease;
        (lease.since, lease.lapsed) = (lease.since.max(sent), false);
        let (since, span) = (lease.since, lease.span);
        // Undoing thousands of mappings takes time, and must be over before the lease is.
        self.shared.set_lease_end(rank, since + span, since + span.saturating_sub(span / 4));
    }

    pub(crate) fn end_lease(&mut self, rank: Rank) {
        self.links.at(rank).lease.since = Instant(0);
        self.shared.set_lease_end(rank, Instant(0), Instant(0));
    }

    fn renewal_time(&self, rank: Rank) -> Option<Instant> {
        let (lease, leased) =
            (&self.links.get(rank).lease, self.shared.lease_end(rank) != Instant(0));
        let time = if leased { lease.since + lease.span / 2 } else { Instant(0) };
        (!lease.renewing).then_some(time)
    }

    /// Whether to send `Renew`, because nothing else has been answered for half a lease.
    pub fn renewal_due(&self, rank: Rank, now: Instant) -> bool {
        self.renewal_time(rank).is_some_and(|time| time <= now)
    }

    /// When to call [`Self::tick`] and look for messages that are due, if nothing happens before.
    pub fn next_due(&self, rank: Rank) -> Option<Instant> {
        let link = self.links.get(rank);
        let lapse = (!link.lease.lapsed).then(|| self.shared.mapping_end(rank));
        let at_once =
            self.is_report_due(rank) || link.promise.is_due() || link.to_follow.count() > 0;
        let report = at_once.then_some(Instant(0));
        let sends = [self.renewal_time(rank), link.returns.deadline(), link.log.deadline(), report];
        sends.into_iter().chain([lapse, self.stints.deadline()]).flatten().min()
    }

    /// Whether the lease of the rank of `ino` is fresh enough for a shared mapping to get a page.
    pub fn may_map(&self, ino: Ino, now: Instant) -> bool {
        now < self.shared.mapping_end(self.rank_of(ino))
    }

    /// Notices the end of a stint, and the last quarter of a lease. A shared mapping asks nobody
    /// before a load, so it must be undone by then.
    pub fn tick(&mut self, now: Instant) {
        self.end_stints(now);
        for rank in self.ranks().iter() {
            let lease = &mut self.links.at(rank).lease;
            if self.shared.mapping_end(rank) <= now && !core::mem::replace(&mut lease.lapsed, true)
            {
                self.for_each_node(rank, Self::add_unmap);
            }
        }
    }
}
