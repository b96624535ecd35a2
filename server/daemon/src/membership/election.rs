//! Taking an office, and keeping it.
//!
//! A holder's *tenure* ends one [`LEADER_LEASE`] after it sent its last heartbeat that succeeded, and a
//! metadata server sends nothing without it. A successor has seen that heartbeat stand for a term,
//! so its grace period outlasts every lease that the holder gave.
//!
//! Tenure cannot stop a write by a process that was paused just before it. So the successor first
//! has Ceph blocklist the holder, and only then takes its place on the board.

use super::role::{Holder, Office};
use super::{Board, Ceph, Tenure, View};
use crate::{clock, rate::rationed};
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

/// A process that wants offices.
#[derive(Clone)]
pub struct Candidate {
    pub ceph: Ceph,
    /// Its entry.
    pub own: Holder,
    /// Is called when it finds that it has lost one.
    pub deposed: fn(),
}

/// An office that this process holds. Dropping it ends the heartbeats, as a crash would.
pub struct Holding {
    /// Takes the value that is to be left on the board.
    leave: mpsc::Sender<Vec<u8>>,
    thread: thread::JoinHandle<()>,
    tenure: Tenure,
    own: Holder,
}

impl Candidate {
    /// Whether `office` may be taken.
    pub fn finds_free(&self, office: Office, view: &View) -> bool {
        view.holder(office).is_none_or(|holder| {
            let silent = view.silence(office) >= LEADER_LEASE || self.has_outlived(holder);
            silent && holder.client != self.own.client
        })
    }

    fn has_outlived(&self, holder: &Holder) -> bool {
        holder.socket.is_some() && holder.socket == self.own.socket
    }

    /// Takes an `office` that it has found free in `view`, unless that has changed since.
    pub fn take(&self, office: Office, view: &View) -> Result<Option<Holding>> {
        let Ceph { pools, board } = &self.ceph;
        if let Some(holder) = view.holder(office) {
            let span = if self.has_outlived(holder) { DEAD } else { PAUSED };
            let shut_out = pools.cluster.blocklist(&holder.client, span);
            shut_out.with_context(|| format!("cannot blocklist the last holder of {office}"))?;
        }
        let (key, own, sent) = (office.key(), self.own.clone(), clock::now());
        let swapped = board.swap(&key, view.value(&key), &own.encode());
        if !swapped.with_context(|| format!("cannot take {office}"))? {
            return Ok(None);
        }
        let ((leave, left), (end, tenure)) = (mpsc::channel(), watch::channel(sent + LEADER_LEASE));
        let (board, deposed) = (board.clone(), self.deposed);
        let heart = Heart { board, office, own: own.clone(), end, deposed };
        let thread = thread::Builder::new().name("kinfs-beat".into());
        let thread = thread.spawn(move || heart.run(sent, &left))?;
        Ok(Some(Holding { leave, thread, tenure: Tenure::until(tenure), own }))
    }
}

impl Holding {
    pub fn tenure(&self) -> Tenure {
        self.tenure.clone()
    }

    /// Lets the next take the office at once, and with no blocklisting. Nothing may be under way.
    pub fn resign(self) {
        let gone = Holder { gone: true, ..self.own.clone() };
        self.leave_to(Some(&gone));
    }

    /// The same, where the board is to show an `earlier` holder who is gone, or none.
    pub fn leave_to(self, earlier: Option<&Holder>) {
        // If the thread has ended, the office is lost already.
        let _ = self.leave.send(earlier.map(Holder::encode).unwrap_or_default());
        let _ = self.thread.join();
    }
}

struct Heart {
    board: Board,
    office: Office,
    own: Holder,
    end: watch::Sender<Instant>,
    deposed: fn(),
}

impl Heart {
    fn run(mut self, mut sent: Instant, left: &mpsc::Receiver<Vec<u8>>) {
        let (office, key) = (self.office, self.office.key());
        loop {
            match left.recv_timeout((sent + HEARTBEAT).since(clock::now())) {
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
                // If it fails, the next holder waits for a term.
                Ok(last) => return drop(self.board.swap(&key, &self.own.encode(), &last)),
            }
            let next = Holder { beat: self.own.beat + 1, ..self.own.clone() };
            sent = clock::now();
            match self.board.swap(&key, &self.own.encode(), &next.encode()) {
                Ok(true) => {
                    self.own = next;
                    if self.end.send_replace(sent + LEADER_LEASE) < clock::now() {
                        rationed!(warn, %office, "there has been no heartbeat for over {LEADER_LEASE:?}");
                    }
                }
                Ok(false) => return (self.deposed)(),
                Err(error) => rationed!(warn, %office, %error, "a heartbeat has failed"),
            }
        }
    }
}
