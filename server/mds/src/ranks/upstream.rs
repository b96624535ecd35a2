//! Keeping the replicas true, as a client of the root's rank.
//!
//! They are trusted as a mount trusts its cache: under a lease, and until a notice comes. While they
//! are not, only those requests wait that have to be checked against them.

use super::above::install;
use crate::engine::call::{park_unless, Step};
use crate::records::bundle::PathStep;
use crate::records::View;
use crate::session::outbox::Needs;
use crate::session::timers::Timer;
use crate::{ConnId, Effect, Engine};
use kinfs_proto::limits::{FAILOVER_SILENCE, MAX_LEASE, MIN_LEASE};
use kinfs_proto::meta::{Notice, Outcome, Reply, Request};
use kinfs_proto::{decode, to_frame, Error, Ino, Instant, List, Position, RequestId};
use std::time::Duration;

/// The lease is renewed when this part of it has passed.
const RENEWAL: u32 = 3;

/// The connection to the root's rank. It has one request at a time.
#[derive(Default)]
pub struct Upstream {
    conn: Option<ConnId>,
    seen: Position,
    serial: u64,
    /// When the unanswered request was sent, and the last one that was answered.
    asked: Option<Instant>,
    answered: Instant,
    lease: Duration,
    /// Whether no notice has come since the replicas were described.
    held: bool,
}

impl Engine {
    /// Lets a request through once the replicas can be trusted.
    pub(crate) fn await_replicas(&self) -> Step {
        let Upstream { held, answered, lease, .. } = self.layout.upstream;
        park_unless(self.is_root_rank() || (held && self.now < answered + lease))
    }

    pub(crate) fn is_upstream(&self, conn: ConnId) -> bool {
        self.layout.upstream.conn == Some(conn)
    }

    pub(crate) fn upstream_connected(&mut self, conn: ConnId) {
        self.close_upstream("there is a new connection");
        self.layout.upstream.conn = Some(conn);
        self.ask_upstream(Request::Attach { path: b"", root: None });
    }

    pub(crate) fn upstream_lost(&mut self) {
        self.layout.upstream = Upstream::default();
    }

    fn close_upstream(&mut self, reason: &'static str) {
        if let Some(conn) = self.layout.upstream.conn {
            self.outbox.push(Needs::UpTo(0), Effect::Close { conn, reason });
        }
        self.upstream_lost();
    }

    fn send_upstream(&mut self, id: RequestId, request: Request<'_>) {
        let Some(conn) = self.layout.upstream.conn else { return };
        let frame = to_frame(id, &request, 0).expect("it is small");
        self.outbox.push(Needs::UpTo(0), Effect::Send { conn, frame });
    }

    fn ask_upstream(&mut self, request: Request<'_>) {
        let upstream = &mut self.layout.upstream;
        (upstream.serial, upstream.asked) = (upstream.serial + 1, Some(self.now));
        self.send_upstream(RequestId::new(self.layout.upstream.serial, 0), request);
        self.timers.arm(Timer::Upstream, self.now + FAILOVER_SILENCE);
    }

    /// Asks for what is due, or gives up on a server that is silent.
    pub(crate) fn tend_upstream(&mut self) {
        let Upstream { conn: Some(_), asked, answered, lease, held, .. } = self.layout.upstream
        else {
            return;
        };
        let due = asked.map_or(answered + lease / RENEWAL, |asked| asked + FAILOVER_SILENCE);
        match asked {
            None if !held => self.ask_upstream(Request::Above { rank: self.config.rank }),
            _ if self.now < due => self.timers.arm(Timer::Upstream, due),
            None => self.ask_upstream(Request::Renew),
            Some(_) => self.close_upstream("the root's rank does not answer"),
        }
    }

    pub(crate) fn hear_upstream(&mut self, id: RequestId, body: &[u8]) -> Result<(), Error> {
        self.layout.upstream.seen.0 += 1;
        let understood = match id {
            RequestId::NONE => decode(body).map(|notice| self.upstream_notice(notice)).is_ok(),
            _ => decode(body).map_or(Ok(false), |reply| self.upstream_reply(reply))?,
        };
        if !understood {
            self.close_upstream("the root's rank has not described the way to the subtrees");
        }
        self.tend_upstream();
        Ok(())
    }

    fn upstream_notice(&mut self, notice: Notice) {
        if let Notice::Invalidate { .. } = notice {
            self.layout.upstream.held = false;
            self.send_upstream(RequestId::NONE, Request::Ack { seen: self.layout.upstream.seen });
        }
    }

    /// False if it is of no use.
    fn upstream_reply(&mut self, reply: Reply<'_>) -> Result<bool, Error> {
        let Some(asked) = self.layout.upstream.asked.take() else { return Ok(false) };
        let waiting = self.await_replicas().is_err();
        match reply.outcome {
            Outcome::Attached { session } => {
                let lease = Duration::from_millis(session.lease_ms.into());
                self.layout.upstream.lease = lease.clamp(MIN_LEASE, MAX_LEASE);
                self.send_upstream(RequestId::NONE, Request::Ready);
            }
            Outcome::Bytes { bytes } => match decode(bytes) {
                Ok(steps) if self.leads_to_subtrees(steps) => self.refresh_replicas(steps)?,
                _ => return Ok(false),
            },
            Outcome::Done => {}
            _ => return Ok(false),
        }
        self.layout.upstream.answered = asked;
        if waiting {
            self.parking.wake_all();
        }
        Ok(true)
    }

    /// While a subtree moves, the two ranks can disagree.
    fn leads_to_subtrees(&self, steps: List<'_, PathStep<'_>>) -> bool {
        let tops = steps.iter().filter(|step| step.top).map(|step| step.ino);
        tops.eq(self.layout.pins.keys().copied())
    }

    fn refresh_replicas(&mut self, steps: List<'_, PathStep<'_>>) -> Result<(), Error> {
        self.layout.upstream.held = true;
        if self.layout.pins.is_empty() {
            return Ok(());
        }
        install(&mut self.db, &mut self.superblock, steps)?;
        self.note_replicas()?;
        // A subtree may have been moved into the view of one that had none here.
        let blind = self.conns.iter().filter(|(_, conn)| conn.credential.view.top == View::NOWHERE);
        let mut blind = Vec::from_iter(blind.map(|(&id, conn)| (id, conn.host.subtree.clone())));
        blind.sort_unstable();
        for (conn, subtree) in blind {
            if self.is_attached(conn) && self.has_path(Ino::ROOT, &subtree)? {
                self.close(conn, "a subtree has come into its view");
            }
        }
        Ok(())
    }
}
