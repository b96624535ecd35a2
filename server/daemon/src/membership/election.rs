//! Taking a role, and keeping it.
//!
//! A holder's leader lease ends one [`LEADER_LEASE`] after it sent its last heartbeat that
//! succeeded, and a metadata server sends nothing without that lease. A successor has seen that
//! heartbeat stand for as long, so its grace period outlasts every lease that the holder gave to
//! clients.
//!
//! A leader lease cannot stop a write by a process that was paused just before it. So the successor
//! first has Ceph blocklist the holder, and only then takes its place in the cluster map.

use super::{cluster_map::claim_key, Ceph, ClusterMap, Holder, LeaderLease, MapObject, Role};
use crate::{clock, random::random, rate::rate_limited};
use anyhow::{Context, Result};
use kinfs_proto::limits::{HEARTBEAT, LEADER_LEASE};
use kinfs_proto::Instant;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::{thread, time::Duration};
use tokio::sync::watch;

/// How long a holder is blocklisted: one that may only be paused, and one that is dead and may
/// have left writes on their way.
const PAUSED: Duration = Duration::from_secs(365 * 86_400);
const DEAD: Duration = Duration::from_secs(3600);

/// A process that wants roles.
#[derive(Clone)]
pub struct Candidate {
    ceph: Ceph,
    /// The entry that it puts in the cluster map.
    own: Holder,
    /// This is called when the process finds that it has lost a role.
    deposed: fn(),
}

/// A role that this process holds. Dropping it ends the heartbeats, as a crash would.
pub struct Leadership {
    /// This channel takes the value that is to be left in the cluster map.
    leave: mpsc::Sender<Vec<u8>>,
    thread: thread::JoinHandle<()>,
    lease: LeaderLease,
    own: Holder,
}

impl Candidate {
    pub fn new(ceph: Ceph, own: Holder, deposed: fn()) -> Self {
        Self { ceph, own, deposed }
    }

    pub fn ceph(&self) -> &Ceph {
        &self.ceph
    }

    /// Whether it only stands in for the server whose own share it wants.
    pub fn is_stand_in(&self) -> bool {
        self.own.stand_in
    }

    /// Takes `role` if that is free. If a stand-in has this server's own share, it asks for that back.
    pub fn try_to_win(&self, role: Role, map: &ClusterMap) -> Result<Option<Leadership>> {
        let has_stand_in = map.holder(role).is_some_and(|holder| holder.stand_in);
        match role {
            Role::Share(share) if self.own.stand_in && map.is_claimed(share) => {}
            _ if self.finds_free(role, map) => return self.take(role, map),
            Role::Share(share) if has_stand_in && !self.own.stand_in => {
                let key = claim_key(share);
                self.ceph.map_object.swap(&key, map.value(&key), &random()?.to_le_bytes())?;
            }
            Role::Share(_) | Role::Rank(_) => {}
        }
        Ok(None)
    }

    /// Whether `role` may be taken.
    pub fn finds_free(&self, role: Role, map: &ClusterMap) -> bool {
        map.holder(role).is_none_or(|holder| {
            let silent = map.silence(role) >= LEADER_LEASE || self.has_outlived(holder);
            silent && holder.client != self.own.client
        })
    }

    fn has_outlived(&self, holder: &Holder) -> bool {
        holder.socket.is_some() && holder.socket == self.own.socket
    }

    /// Takes an `role` that it has found free in `map`, unless that has changed since.
    pub(super) fn take(&self, role: Role, map: &ClusterMap) -> Result<Option<Leadership>> {
        let Ceph { pools, map_object } = &self.ceph;
        if let Some(holder) = map.holder(role) {
            let span = if self.has_outlived(holder) { DEAD } else { PAUSED };
            let shut_out = pools.cluster.blocklist(&holder.client, span);
            shut_out.with_context(|| format!("cannot blocklist the last holder of {role}"))?;
        }
        let (key, own, sent) = (role.key(), self.own.clone(), clock::now());
        let swapped = map_object.swap(&key, map.value(&key), &own.encode());
        if !swapped.with_context(|| format!("cannot take {role}"))? {
            return Ok(None);
        }
        let ((leave, left), (end, lease)) = (mpsc::channel(), watch::channel(sent + LEADER_LEASE));
        let (map_object, deposed) = (map_object.clone(), self.deposed);
        let heartbeat = Heartbeat { map_object, role, own: own.clone(), end, deposed };
        let thread = thread::Builder::new().name("kinfs-beat".into());
        let thread = thread.spawn(move || heartbeat.run(sent, &left))?;
        Ok(Some(Leadership { leave, thread, lease: LeaderLease::until(lease), own }))
    }
}

impl Leadership {
    pub fn lease(&self) -> LeaderLease {
        self.lease.clone()
    }

    /// Lets the next server take the role at once, and with no blocklisting. Nothing may be under
    /// way.
    pub fn resign(self) {
        let gone = Holder { gone: true, ..self.own.clone() };
        self.leave_to(Some(&gone));
    }

    /// Like [`Self::resign`], where the cluster map is to show an `earlier` holder who is gone, or
    /// none.
    pub(super) fn leave_to(self, earlier: Option<&Holder>) {
        // If the thread has ended, the role is lost already.
        let _ = self.leave.send(earlier.map(Holder::encode).unwrap_or_default());
        let _ = self.thread.join();
    }
}

struct Heartbeat {
    map_object: MapObject,
    role: Role,
    own: Holder,
    end: watch::Sender<Instant>,
    deposed: fn(),
}

impl Heartbeat {
    fn run(mut self, mut sent: Instant, left: &mpsc::Receiver<Vec<u8>>) {
        let (role, key) = (self.role, self.role.key());
        loop {
            match left.recv_timeout((sent + HEARTBEAT).since(clock::now())) {
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
                // If the swap fails, the next holder waits for one leader lease.
                Ok(last) => return drop(self.map_object.swap(&key, &self.own.encode(), &last)),
            }
            let next = Holder { beat: self.own.beat + 1, ..self.own.clone() };
            sent = clock::now();
            match self.map_object.swap(&key, &self.own.encode(), &next.encode()) {
                Ok(true) => {
                    self.own = next;
                    if self.end.send_replace(sent + LEADER_LEASE) < clock::now() {
                        rate_limited!(warn, office = %role, "there has been no heartbeat for over {LEADER_LEASE:?}");
                    }
                }
                Ok(false) => return (self.deposed)(),
                Err(error) => rate_limited!(warn, office = %role, %error, "a heartbeat has failed"),
            }
        }
    }
}
