// SPDX-License-Identifier: GPL-2.0

//! A mount's counters, which `kinfs stats` reads from `/proc/self/mountstats`.

use sys::prelude::*;
use sys::{context::SeqFile, counters::Counters};

macro_rules! counts {
    ($($(#[$doc:meta])* $variant:ident $name:literal,)*) => {
        /// What is counted.
        #[derive(Clone, Copy)]
        pub(crate) enum Count {
            $($(#[$doc])* $variant,)*
        }

        const NAMES: &[&str] = &[$($name),*];
    };
}

counts! {
    /// To the metadata server, renewals aside.
    Requests "requests",
    Renewals "renewals",
    /// To the I/O server.
    DataRequests "data_requests",
    /// Uses of an inode's status or contents that needed no message.
    Hits "hits",
    /// Questions about an inode's version.
    Revalidations "revalidations",
    Invalidations "invalidations",
    Recalls "recalls",
    Revocations "revocations",
    /// Between `notify` and `revalidate`, as seen on inodes cached here.
    PolicyChanges "policy_changes",
    Reconnects "reconnects",
    /// Connections that were ended because a server said something impossible.
    Breaches "breaches",
    /// Requests for fragments, and the inodes that they brought.
    Prefetches "prefetches",
    Prefetched "prefetched",
    /// Requests for several components of a path.
    Walks "walks",
    /// Changes that were logged, and the messages that carried them.
    Deferred "deferred",
    Batches "batches",
    /// How often delegations were returned.
    DelegationReturns "yields",
    /// Of file contents, to and from the servers.
    BytesRead "bytes_read",
    BytesWritten "bytes_written",
    /// Pages that holders were asked for, that they sent, and that came by RDMA.
    PeerPagesAsked "peer_pages_asked",
    PeerPagesGot "peer_pages_got",
    PeerPagesRdma "peer_pages_rdma",
    /// Pages that were sent to readers.
    PeerPagesServed "peer_pages_served",
    /// Connections to holders, and those of them that use TCP although the mount asks for RDMA.
    PeerConnections "peer_connections",
    PeerRdmaFallbacks "peer_rdma_fallbacks",
    /// How often a holder was given up on.
    PeerFailures "peer_failures",
    /// Requests from readers that had no valid ticket.
    PeerRefusals "peer_refusals",
    /// Questions to the helper, but for those about peers.
    Upcalls "upcalls",
    /// Users and groups that the host's name service could not be asked about.
    NameFailures "name_failures",
    /// Path components that could not be checked within an RCU walk.
    SlowWalks "slow_walks",
}

/// A mount's counters.
pub(crate) struct Stats(Counters<{ NAMES.len() }>);

impl Stats {
    pub(crate) fn new() -> Result<Self> {
        Counters::new().map(Self)
    }

    #[inline]
    pub(crate) fn add(&self, count: Count, amount: usize) {
        self.0.add(count as usize, amount as u64);
    }

    #[inline]
    pub(crate) fn count(&self, count: Count) {
        self.add(count, 1);
    }

    /// Counts, and says whether that is worth a line in the log: ever more rarely.
    pub(crate) fn is_news(&self, count: Count) -> bool {
        self.count(count);
        self.0.sum(count as usize).is_power_of_two()
    }

    pub(crate) fn show(&self, out: &mut SeqFile) {
        for (index, name) in NAMES.iter().enumerate() {
            out.print(format_args!("{name}={} ", self.0.sum(index)));
        }
    }
}
