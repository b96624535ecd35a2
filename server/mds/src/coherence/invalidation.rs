//! Sending invalidations, and waiting until they have had their effect.

use super::holds::{Hold, Holds, MAX_UNLISTED};
use super::modes::CacheModes;
use crate::context::Context;
use crate::schedule::Timer;
use crate::session::Wait;
use crate::touch::{Touch, TouchSet};
use kinfs_proto::meta::{Disturbance, HeldName, Notice, Request, Rights};
use kinfs_proto::{ClientId, Ino, Instant, Position};
use rustc_hash::FxHashMap;
use std::collections::VecDeque;

/// A planned change, which knows what it makes untrue.
pub trait Change {
    fn touches(&self) -> &[Touch];
}

/// The change of a request that makes nothing untrue.
impl Change for () {
    fn touches(&self) -> &[Touch] {
        &[]
    }
}

/// A change whose touches no other client trusts any more. Only such a change can be applied.
pub struct Cleared<C>(C);

impl<C> Cleared<C> {
    /// Clears a change from a client's log, once each of its inodes is known to be delegated to
    /// that client. No other client has a right on those.
    pub fn by_delegation(change: C) -> Self {
        Self(change)
    }

    pub fn into_change(self) -> C {
        self.0
    }
}

/// The request that a change is made for.
pub struct Requester<'a> {
    pub client: ClientId,
    pub request: &'a Request<'a>,
    /// The claims of the request's previous attempt.
    pub claimed: &'a [Touch],
}

impl Requester<'_> {
    /// The part of `touch` that the requester did not stop trusting when it asked.
    fn still_trusts(&self, cx: &Context, touch: Touch) -> Touch {
        // The status that a new writer has stays true until the reply that replaces it.
        if let Request::Acquire { .. } = self.request {
            return Touch { rights: Rights::NONE, ..touch };
        }
        self.request.disturbs().fold(touch, |touch, disturbance| match disturbance {
            Disturbance::Inode(ino, rights) if ino == touch.ino => {
                Touch { rights: touch.rights.without(rights), ..touch }
            }
            Disturbance::Name(place) if place.dir == touch.ino => {
                let hash = cx.store.name_at(place).hash;
                Touch { name: touch.name.filter(|&name| name != hash), ..touch }
            }
            Disturbance::Inode(..) | Disturbance::Name(_) => touch,
        })
    }

    /// Whether `touch` is only the status of a file that the requester writes. No client from
    /// before a restart can have that.
    fn writes(&self, cx: &Context, touch: Touch) -> bool {
        touch == Touch::status(touch.ino)
            && cx.store.inode(touch.ino).is_some_and(|inode| inode.writer == Some(self.client))
    }
}

/// What the client of `hold` must be told of `touch`, if anything.
///
/// `LISTING` outlasts a name's notice, so it calls for one only at a change's `first` attempt.
fn news_for(hold: &Hold, touch: Touch, first: bool) -> Option<Touch> {
    let listing = first && hold.rights.contains(Rights::LISTING);
    let name = touch.name.filter(|&hash| listing || hold.has_name(hash));
    let mut rights = hold.rights & touch.rights;
    if rights.contains(Rights::ACCESS) {
        rights = rights | Rights::STATUS;
    }
    if listing && name.is_some() && hold.unlisted + 1 >= MAX_UNLISTED {
        rights = rights | Rights::LISTING;
    }
    (rights != Rights::NONE || name.is_some()).then_some(Touch { ino: touch.ino, rights, name })
}

/// A notice that is being waited for.
struct Unacked {
    touch: Touch,
    /// The notice's position, unless the holder was not connected.
    position: Option<Position>,
    deadline: Instant,
}

/// What each client may trust.
#[derive(Default)]
pub struct Coherence {
    pub holds: Holds,
    pub modes: CacheModes,
    /// Each client's notices, in order of position and so of deadline.
    unacked: FxHashMap<ClientId, VecDeque<Unacked>>,
    unacked_touches: TouchSet,
}

impl Coherence {
    /// The rights on `ino` that may not be granted for now.
    pub fn unsettled_rights(&self, cx: &Context, ino: Ino) -> Rights {
        cx.parking.claimed().rights(ino) | self.unacked_touches.rights(ino)
    }

    /// Whether `name` may not be granted for now.
    pub fn is_unsettled(&self, cx: &Context, name: HeldName) -> bool {
        cx.parking.claimed().has_name(name) || self.unacked_touches.has_name(name)
    }

    /// Tells the holders of what `change` touches, and claims that in `wait`. Returns the change
    /// once no client is left to wait for.
    pub fn invalidate<C: Change>(
        &mut self,
        cx: &mut Context,
        requester: &Requester<'_>,
        wait: &mut Wait,
        change: C,
    ) -> Option<Cleared<C>> {
        let touches = change.touches();
        if cx.restart.in_grace() && !touches.iter().all(|&touch| requester.writes(cx, touch)) {
            return None;
        }
        for (index, &touch) in touches.iter().enumerate() {
            let first = !requester.claimed.contains(&touch);
            let own = requester.still_trusts(cx, touch);
            let notices = Vec::from_iter(self.holds.on(touch.ino).iter().filter_map(|hold| {
                let touch = if hold.client == requester.client { own } else { touch };
                Some((hold.client, news_for(hold, touch, first)?))
            }));
            if first && touches[..index].iter().all(|earlier| earlier.ino != touch.ino) {
                let told = notices.iter().filter(|(_, news)| news.rights.contains(Rights::STATUS));
                self.modes.note_update(cx, touch.ino, told.count());
            }
            for (client, news) in notices {
                self.withdraw(cx, client, news);
            }
        }
        wait.claims.extend(touches.iter().copied());
        let trusted = touches.iter().any(|&touch| self.unacked_touches.overlaps(touch));
        (!trusted).then_some(Cleared(change))
    }

    /// Takes `touch` from a holder, and has changes wait until the holder cannot be trusting it.
    pub fn withdraw(&mut self, cx: &mut Context, client: ClientId, touch: Touch) {
        let Touch { ino, rights, name } = touch;
        if !self.holds.take_rights(client, touch) {
            return;
        }
        let position = cx.tell(client, Notice::Invalidate { ino, rights, name });
        cx.counters.invalidations += u64::from(position.is_some());
        let Some(deadline) = cx.lease_end(client) else { return };
        let notices = self.unacked.entry(client).or_default();
        notices.push_back(Unacked { touch, position, deadline });
        self.unacked_touches.add(touch);
        if notices.len() == 1 {
            cx.timers.arm(Timer::Unacked(client), deadline);
        }
    }

    pub fn acknowledge(&mut self, cx: &mut Context, client: ClientId, seen: Position) {
        self.end_notices(cx, client, |notice| notice.position.is_some_and(|sent| sent <= seen));
    }

    /// Stops waiting for the notices to `client` whose deadline has passed.
    pub fn expire_notices(&mut self, cx: &mut Context, client: ClientId) {
        let now = cx.now;
        self.end_notices(cx, client, |notice| notice.deadline <= now);
        if let Some(next) = self.unacked.get(&client).and_then(VecDeque::front) {
            cx.timers.arm(Timer::Unacked(client), next.deadline);
        }
    }

    /// Stops waiting for a client that is known to trust nothing.
    pub fn forget_notices(&mut self, cx: &mut Context, client: ClientId) {
        self.end_notices(cx, client, |_| true);
        self.unacked.remove(&client);
    }

    fn end_notices(&mut self, cx: &mut Context, client: ClientId, over: impl Fn(&Unacked) -> bool) {
        let Some(notices) = self.unacked.get_mut(&client) else { return };
        while let Some(Unacked { touch, .. }) = notices.pop_front_if(|next| over(next)) {
            if self.unacked_touches.remove(touch) {
                cx.parking.wake(touch.ino);
            }
        }
    }
}
