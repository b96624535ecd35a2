// SPDX-License-Identifier: GPL-2.0

//! What the module makes of the client's events: wake-ups, counts, trace events and lines in the log.

use super::client::Client;
use crate::block::to_errno;
use crate::stats::Count;
use crate::{clock, trace};
use kinfs_client::{Event, Host};
use kinfs_proto::meta::{Fact, Notice, Outcome, Reply, Request};
use kinfs_proto::{data, Instant, Rank, RequestId};
use sys::prelude::*;

impl Host for Client {
    #[inline]
    fn now(&self) -> Instant {
        clock::now()
    }

    fn precisely_now(&self) -> Instant {
        clock::precisely_now()
    }

    // Each caller names one event, so inlining leaves only its arm.
    #[inline(always)]
    fn observe(&self, event: Event<'_>) {
        let (stats, client) = (self.stats(), self.dialer.id);
        match event {
            Event::Queued { rank, id, request } => {
                stats.count(Count::Requests);
                self.observe_request(rank, id, request);
            }
            Event::Sent { rank, id, request } => self.observe_request(rank, id, request),
            Event::Repeated { .. } => {}
            Event::Replied { rank, id, reply } => self.observe_reply(rank, id, reply),
            Event::Failed { id } => self.reply_queue(id).wake(),
            Event::Notice { rank, notice } => self.observe_notice(rank, notice),
            Event::Attached { rank, lost, .. } => self.observe_session(rank, lost),
            Event::HungUp { rank } => {
                if let Some(line) = self.servers.rank_line(rank) {
                    line.hang_up();
                }
            }
            Event::DataQueued { share, id, request, payload } => {
                stats.count(Count::DataRequests);
                trace::data_request(client, share, id, request, payload);
            }
            Event::DataReplied { share, id, reply } => {
                let error =
                    if let data::Reply::Failed { error } = *reply { Some(error) } else { None };
                trace::data_reply(client, share, id, reply, error.map(|it| to_errno(it.into())));
            }
            Event::Hit => stats.count(Count::Hits),
            Event::Revalidation => stats.count(Count::Revalidations),
            Event::Logged { .. } => stats.count(Count::Deferred),
            Event::InlineRead { bytes } => stats.add(Count::BytesRead, bytes),
            Event::InlineWritten { bytes } => stats.add(Count::BytesWritten, bytes),
            Event::GrantReturned { ino } => trace::grant_return(client, ino),
            Event::NameRefused { ino } => {
                pr_err!("inode {} gets no new name this once: writes to it have been lost\n", ino.0)
            }
            Event::UnlockDropped { ino } => {
                pr_err!(
                    "no room to queue an unlock: inode {} stays locked until unmounting\n",
                    ino.0
                )
            }
        }
    }
}

impl Client {
    fn observe_request(&self, rank: Rank, id: RequestId, request: &Request<'_>) {
        let kinds = [
            (matches!(request, Request::Prefetch { .. }), Count::Prefetches),
            (matches!(request, Request::Walk { .. }), Count::Walks),
            (matches!(request, Request::Batch { .. }), Count::Batches),
            (matches!(request, Request::ReturnDelegation), Count::DelegationReturns),
            // A program's own renewal, which probes the server, counts as a request.
            (matches!(request, Request::Renew) && id.slot() == 0, Count::Renewals),
        ];
        if let Some((_, count)) = kinds.into_iter().find(|(is, _)| *is) {
            self.stats().count(count);
        }
        trace::meta_request(self.dialer.id, rank, id, request, || request.subject());
    }

    fn observe_reply(&self, rank: Rank, id: RequestId, Reply { outcome, facts, .. }: &Reply<'_>) {
        self.reply_queue(id).wake();
        if let Outcome::Fragments { .. } = outcome {
            let inodes = facts.iter().filter(|fact| matches!(fact, Fact::Inode { .. }));
            self.stats().add(Count::Prefetched, inodes.count());
        }
        let error = if let Outcome::Failed { error } = *outcome { Some(error) } else { None };
        trace::meta_reply(self.dialer.id, rank, id, outcome, error.map(|it| to_errno(it.into())));
    }

    fn observe_notice(&self, rank: Rank, notice: &Notice) {
        let (stats, client) = (self.stats(), self.dialer.id);
        if let Notice::Invalidate { ino, rights, name } = *notice {
            stats.count(Count::Invalidations);
            trace::invalidation(client, rank, ino, rights, name);
        } else if let Notice::Recall { ino } = *notice {
            stats.count(Count::Recalls);
            trace::recall(client, rank, Some(ino));
        } else if let Notice::RecallDelegation { .. } = notice {
            trace::recall(client, rank, None);
        } else if let Notice::Revoked { .. } = notice {
            stats.count(Count::Revocations);
        }
    }

    fn observe_session(&self, rank: Rank, lost: usize) {
        self.outages.set_failed(rank, false);
        if lost > 0 {
            let server = &*self.servers.meta.address;
            pr_err!("up to {lost} changes are lost: {server} stopped waiting for them\n");
        }
        // The session may have named further ranks.
        self.servers.rank_lines.iter().for_each(|line| line.wake());
    }
}
