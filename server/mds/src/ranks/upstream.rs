//! Keeping the replicas true, as a client of the root's rank.
//!
//! The replicas are trusted as a mount trusts its cache: under a lease, and until a notice comes.
//! While they are not, only those requests wait that have to be checked against them.

use super::layout::Layout;
use super::replicas::Installation;
use crate::context::{frame, Context};
use crate::interface::{ConnId, Effect};
use crate::namespace::Tree;
use crate::records::{bundle::PathStep, keys::Key, Scope};
use crate::schedule::{Needs, Task, Timer};
use crate::session::Phase;
use kinfs_proto::limits::{FAILOVER_SILENCE, MAX_LEASE, MIN_LEASE};
use kinfs_proto::meta::{Notice, Outcome, Reply, Request};
use kinfs_proto::{decode, Error, Instant, List, Position, Rank, RequestId};
use std::time::Duration;

/// The lease is renewed when this part of it has passed.
const RENEWAL: u32 = 3;

#[derive(Default, PartialEq)]
enum Replicas {
    /// The replicas have not been described since the last notice.
    #[default]
    Stale,
    /// This description has come, and has yet to be stored.
    Described(Vec<u8>),
    /// The replicas are stored, and the connections have yet to be checked against them.
    Stored,
    Current,
}

/// One planned step on the way from a description to replicas that can be trusted.
pub enum Refresh {
    Nothing,
    Install(Installation),
    /// The connections to `close` had no subtree here, and now have one in their scope.
    Finish {
        keys: Vec<Key>,
        close: Vec<ConnId>,
    },
}

/// The connection to the root's rank. It has one request at a time.
#[derive(Default)]
pub struct Upstream {
    conn: Option<ConnId>,
    seen: Position,
    serial: u64,
    /// When the unanswered request was sent, and when the last one was that has been answered.
    asked: Option<Instant>,
    answered: Instant,
    lease: Duration,
    replicas: Replicas,
}

impl Upstream {
    pub fn trusts_replicas(&self, cx: &Context) -> bool {
        cx.config.rank == Rank::ROOT
            || (self.replicas == Replicas::Current && cx.now < self.answered + self.lease)
    }

    pub fn is(&self, conn: ConnId) -> bool {
        self.conn == Some(conn)
    }

    pub fn connected(&mut self, cx: &mut Context, conn: ConnId) {
        self.close(cx, "there is a new connection");
        self.conn = Some(conn);
        self.ask(cx, Request::Attach { path: b"", root: None });
    }

    fn close(&mut self, cx: &mut Context, reason: &'static str) {
        if let Some(conn) = std::mem::take(self).conn {
            cx.outbox.push(Needs::UpTo(0), Effect::Close { conn, reason });
        }
    }

    fn send(&self, cx: &mut Context, id: RequestId, request: Request<'_>) {
        if let Some(conn) = self.conn {
            cx.outbox.push(Needs::UpTo(0), Effect::Send { conn, frame: frame(id, &request) });
        }
    }

    fn ask(&mut self, cx: &mut Context, request: Request<'_>) {
        (self.serial, self.asked) = (self.serial + 1, Some(cx.now));
        self.send(cx, RequestId::new(self.serial, 0), request);
        cx.timers.arm(Timer::Upstream, cx.now + FAILOVER_SILENCE);
    }

    /// Asks for what is due, or gives up on a server that is silent.
    pub fn tend(&mut self, cx: &mut Context) {
        let renewal = self.answered + self.lease / RENEWAL;
        let due = self.asked.map_or(renewal, |asked| asked + FAILOVER_SILENCE);
        match self.asked {
            _ if self.conn.is_none() => {}
            None if self.replicas == Replicas::Stale => {
                self.ask(cx, Request::Above { rank: cx.config.rank })
            }
            _ if cx.now < due => cx.timers.arm(Timer::Upstream, due),
            None => self.ask(cx, Request::Renew),
            Some(_) => self.close(cx, "the root's rank does not answer"),
        }
    }

    pub fn receive(&mut self, cx: &mut Context, layout: &Layout, id: RequestId, body: &[u8]) {
        self.seen.0 += 1;
        let understood = match id {
            RequestId::NONE => decode(body).map(|notice| self.take_notice(cx, notice)).is_ok(),
            _ => decode(body).is_ok_and(|reply| self.take_reply(cx, layout, reply)),
        };
        if !understood {
            self.close(cx, "the root's rank has not described the way to the subtrees");
        }
        self.tend(cx);
    }

    fn take_notice(&mut self, cx: &mut Context, notice: Notice) {
        if let Notice::Invalidate { .. } = notice {
            self.replicas = Replicas::Stale;
            self.send(cx, RequestId::NONE, Request::Ack { seen: self.seen });
        }
    }

    /// Returns false if the reply is of no use.
    fn take_reply(&mut self, cx: &mut Context, layout: &Layout, reply: Reply<'_>) -> bool {
        let Some(asked) = self.asked.take() else { return false };
        if let Outcome::Attached { session } = reply.outcome {
            self.lease = Duration::from_millis(session.lease_ms.into()).clamp(MIN_LEASE, MAX_LEASE);
            self.send(cx, RequestId::NONE, Request::Ready);
        } else if let Outcome::Bytes { bytes } = reply.outcome {
            // While a subtree moves, the two ranks can disagree.
            let Ok(steps) = decode::<List<PathStep>>(bytes) else { return false };
            let tops = || steps.iter().filter(|step| step.top).map(|step| step.ino);
            if !tops().eq(layout.tops_of(cx.config.rank)) {
                return false;
            }
            let described = tops().next().map(|_| Replicas::Described(bytes.to_vec()));
            self.replicas = described.unwrap_or(Replicas::Stored);
            cx.tasks.add(Task::RefreshReplicas);
        } else if reply.outcome != Outcome::Done {
            return false;
        } else if !self.trusts_replicas(cx) {
            cx.parking.wake_all();
        }
        self.answered = asked;
        true
    }

    pub fn plan_refresh(&self, cx: &Context, tree: Tree<'_>) -> Result<Refresh, Error> {
        match &self.replicas {
            Replicas::Stale | Replicas::Current => Ok(Refresh::Nothing),
            Replicas::Described(bytes) => {
                let steps = decode(bytes).expect("it was decoded when it came");
                Installation::plan(tree, steps).map(Refresh::Install)
            }
            Replicas::Stored => {
                let mut close = Vec::new();
                for id in cx.sessions.conns() {
                    let Some(conn) = cx.sessions.conn(id) else { continue };
                    let blind =
                        conn.phase != Phase::New && conn.credential.scope.top == Scope::NOWHERE;
                    close.extend((blind && tree.has_path(&conn.host.subtree)?).then_some(id));
                }
                Ok(Refresh::Finish { keys: Layout::replica_keys(tree.reader)?, close })
            }
        }
    }

    pub fn refresh(&mut self, cx: &mut Context, layout: &mut Layout, refresh: Refresh) {
        match refresh {
            Refresh::Nothing => {}
            Refresh::Install(installation) => {
                installation.apply(&mut cx.store);
                self.replicas = Replicas::Stored;
                cx.tasks.add(Task::RefreshReplicas);
            }
            Refresh::Finish { keys, close } => {
                layout.set_replicas(&mut cx.store, keys);
                for conn in close {
                    cx.close(conn, "a subtree has come into its scope");
                }
                self.replicas = Replicas::Current;
                cx.parking.wake_all();
            }
        }
    }
}
