//! One attempt at a request: its plan, then its invalidations and recalls, and then its change.

use super::activity::Activity;
use super::queue::Progress;
use crate::coherence::{Change, Requester};
use crate::handlers::keep::{self, Found};
use crate::handlers::profile::Profile;
use crate::handlers::{changes, gate, sessions};
use crate::handlers::{Apply, Next, Notes, Obstacle, Parts, Plan, Planned, Planner, Reply, Stop};
use crate::records::Scope;
use crate::session::{Origin, Seq, Wait};
use crate::store::Db;
use crate::touch::Touch;
use kinfs_proto::meta::{Outcome, Request};
use kinfs_proto::Ino;

pub struct Attempt<'a> {
    pub db: &'a mut Db,
    pub parts: &'a mut Parts,
    pub activity: &'a mut Activity,
    /// The requests that wait for room in the journal.
    pub throttled: &'a mut Vec<Seq>,
    pub from: &'a Origin,
    pub request: &'a Request<'a>,
    pub profile: &'a Profile<'a>,
    /// The claims of the previous attempt.
    pub claimed: &'a [Touch],
    pub progress: &'a mut Progress,
    pub wait: Wait,
}

impl Attempt<'_> {
    /// Whether the journal has room for a change. If not, the request is woken when it has.
    pub fn journal_has_room(&mut self) -> bool {
        let congested = self.db.maps().is_congested();
        if congested {
            self.parts.cx.counters.throttles += 1;
            self.throttled.push(self.from.seq);
        }
        !congested
    }

    /// Runs `plan`. Returns None if that has missed a record, which is then being fetched.
    pub fn plan<T>(&mut self, plan: impl FnOnce(&mut Planner<'_>) -> T) -> Option<T> {
        self.db.flush(&mut self.parts.cx.store);
        let (parts, from) = (&*self.parts, self.from);
        self.db
            .plan(&mut self.progress.rounds, |reader| plan(&mut Planner::new(parts, reader, from)))
    }

    /// Handles a request that has a reply, and whose permissions may have been checked before.
    pub fn run<C: Change, A: Apply<C>>(
        &mut self,
        handler: impl FnOnce(&mut Planner<'_>) -> Planned<A, C>,
    ) -> Next {
        let request = self.request;
        self.run_for(request.subject(), |plan| {
            changes::check_unchanged(plan, request)?;
            handler(plan)
        })
    }

    /// Answers a change that has been applied before, and has `made` an inode or not.
    pub fn repeat(&mut self, made: Option<Ino>) -> Next {
        let (request, profile) = (self.request, self.profile);
        // The inode that the reply must describe may have left its directory, and so its rank.
        let subject = made.or(changes::subject(profile)).or(request.subject());
        self.run_for(subject, |plan| changes::repeat(plan, request, profile, made))
    }

    fn run_for<C: Change, A: Apply<C>>(
        &mut self,
        subject: Option<Ino>,
        handler: impl FnOnce(&mut Planner<'_>) -> Planned<A, C>,
    ) -> Next {
        let (request, profile, mut notes) = (self.request, self.profile, Notes::default());
        let planned = self.plan(|plan| {
            let planned = gate::admit(plan, subject, profile).and_then(|()| handler(plan));
            notes = std::mem::take(&mut plan.notes);
            planned
        });
        let Some(planned) = planned else { return Next::AwaitStore };
        let recalled = self.act_on(notes);
        let Plan { change, apply } = match planned {
            Ok(plan) => plan,
            Err(stop) => return self.stopped(stop),
        };
        let requester = Requester { client: self.from.client, request, claimed: self.claimed };
        let Parts { cx, coherence, .. } = self.parts;
        match coherence.invalidate(cx, &requester, &mut self.wait, change) {
            Some(cleared) if recalled => {
                apply(Reply::new(self.parts, self.from, &mut self.wait), cleared)
            }
            Some(_) | None => Next::Park,
        }
    }

    /// Returns whether no grant or job is in the plan's way.
    fn act_on(&mut self, Notes { wait, visited, contents_of, recall }: Notes) -> bool {
        let (Parts { cx, coherence, delegations, .. }, client) =
            (&mut *self.parts, self.from.client);
        self.wait = wait;
        for ino in visited {
            delegations.visited(client, ino, cx.now);
        }
        if let Some(inode) = contents_of.and_then(|ino| cx.store.inode(ino)) {
            coherence.modes.sharing.used(inode, client, cx.now);
        }
        recall.is_none_or(|recall| self.parts.granter().recall(client, recall, &mut self.wait))
    }

    fn stopped(&mut self, stop: Stop) -> Next {
        let (parts, client) = (&mut *self.parts, self.from.client);
        match stop {
            Stop::Failed(error) => return Next::Refuse(error),
            Stop::Parked => return Next::Park,
            Stop::Elsewhere(rank) => {
                return Reply::new(parts, self.from, &mut self.wait)
                    .finish(Outcome::Elsewhere { rank })
            }
            Stop::Blocked(Obstacle::Delegation(delegate)) => {
                let (mut granter, delegations) = parts.split();
                if !delegations.await_return(&mut granter, delegate) {
                    self.wait.delegate = Some(delegate);
                    return Next::Park;
                }
            }
            Stop::Blocked(Obstacle::OwnGrant(ino)) => parts.granter().revoke(client, ino),
            Stop::Blocked(Obstacle::OwnSession) => {
                parts.cx.evict(client, "the mount has attached with other rights");
                sessions::end_session(parts, client);
            }
        }
        Next::Again
    }

    /// Handles a request that has no reply and reads no record.
    pub fn apply(&mut self, apply: impl FnOnce(&mut Parts)) -> Next {
        apply(self.parts);
        Next::Done
    }

    /// Handles a `Keep` or a `Trace`.
    pub fn keep(&mut self, plan: impl FnOnce(&mut Planner<'_>) -> Vec<Found>) -> Next {
        let (Parts { cx, upstream, .. }, from) = (&mut *self.parts, self.from);
        if from.credential.scope != Scope::WHOLE && !upstream.trusts_replicas(cx) {
            cx.close(from.conn, "what its credential reaches is in doubt for now");
            return Next::Done;
        }
        let Some(all) = self.plan(plan) else { return Next::AwaitStore };
        for found in all {
            keep::apply(self.parts, from, found);
        }
        Next::Done
    }
}
