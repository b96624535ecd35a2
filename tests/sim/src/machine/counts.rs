//! Counting what a client does, to show that the seeds reach it.

use crate::executor::Sim;
use kinfs_client::Event;
use kinfs_proto::meta::{Deferred, Notice, Outcome, Request};

pub fn count(sim: &Sim, event: &Event<'_>) {
    match *event {
        Event::Notice { notice, .. } => sim.count(describe_notice(notice)),
        Event::Replied { reply, .. } if matches!(reply.outcome, Outcome::Elsewhere { .. }) => {
            sim.count("redirects")
        }
        Event::Queued { request: Request::Spill { .. }, .. } => sim.count("spills"),
        Event::Sent { request: Request::Batch { changes, .. }, .. } => {
            for change in changes.iter() {
                sim.count(describe_change(&change));
            }
        }
        Event::NameRefused { .. } => sim.count("names refused to incomplete files"),
        _not_counted => {}
    }
}

fn describe_change(change: &Deferred<'_>) -> &'static str {
    match change {
        Deferred::Create { .. } => "logged creations",
        Deferred::Link { .. } => "logged links",
        Deferred::Remove { directory: true, .. } => "logged removals of directories",
        Deferred::Remove { .. } => "logged removals",
        Deferred::Rename { .. } => "logged renames",
        Deferred::SetAttrs { .. } => "logged attributes",
        Deferred::Release { .. } => "logged releases",
        Deferred::Fill { .. } => "logged writes",
    }
}

fn describe_notice(notice: &Notice) -> &'static str {
    match notice {
        Notice::Invalidate { name: None, .. } => "invalidated inodes",
        Notice::Invalidate { .. } => "invalidated names",
        Notice::Recall { .. } => "recalled grants",
        Notice::Revoked { .. } => "revoked grants",
        Notice::Gone { .. } => "gone inodes",
        Notice::Trim { .. } => "trimmed caches",
        Notice::LockFreed { .. } => "freed locks",
        Notice::LocksLost { .. } => "lost locks",
        Notice::RecallDelegation { .. } => "recalled delegations",
        Notice::Applied { .. } => "confirmed batches",
        Notice::Reserved { .. } => "reservations",
        Notice::PeerHint { .. } => "peer hints",
        Notice::PeerEpoch { .. } => "peer epochs",
        Notice::Moved { .. } => "moved inodes",
        Notice::Changed { .. } => "followed changes",
        Notice::Renamed => "renamed owners",
        Notice::Promised { .. } | Notice::NotPromised { .. } | Notice::SpaceShort => "promises",
    }
}
