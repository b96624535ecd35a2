//! Why no client ever trusts something that has become untrue.
//!
//! **Invalidate, then apply.** A change lists what it makes untrue, as [`Touch`]es. Each holder is
//! sent one `Invalidate` per inode and name, and the right leaves the table at once. From then on
//! the notice stands in for it: it is *unacknowledged* until the holder's `Ack`, or until the end
//! of the lease that the holder had when it was sent. The change is parked while any such notice
//! overlaps its touches, whichever change sent it and whatever has become of that one.
//!
//! **The deadline is enough.** A client can extend its lease only by a reply, and any reply that we
//! send from now on follows the notice in its stream. So by the deadline it has either seen the
//! notice or stopped trusting everything. The same goes for a client whose lease has already
//! ended, which is told but not waited for, and for one that is not connected, which loses all its
//! rights before it attaches again.
//!
//! **Nothing starves.** A parked change *claims* its touches. What is claimed or unacknowledged is
//! not granted: readers get the old state, good for one system call. So the holders that a change
//! has to wait for only get fewer. Changes wait for notices and never for each other, so they
//! cannot deadlock. The one right that is given in spite of a claim is a new writer's `STATUS`, and
//! only if it asked first; the change then finds that holder when it is tried again.
//!
//! **The requester** is left out for what `Request::disturbs` lists. Its rights stay in the table,
//! which may cost it a needless notice later, and is never unsafe.
//!
//! **After a restart** the table is empty, so every change waits until each earlier client has
//! given up its rights by attaching again, or must have lost its lease.

pub mod facts;
pub mod follow;
pub mod give_back;
pub mod holds;
pub mod policy;

use crate::coherence::holds::Hold;
use crate::engine::call::{park_unless, Call, Step};
use crate::session::timers::Timer;
use crate::Engine;
use kinfs_proto::meta::{Disturbance, HeldName, Notice, Request, Rights};
use kinfs_proto::{ClientId, Ino, Instant, NameHash, Position};
use rustc_hash::FxHashMap;
use std::collections::BTreeMap;

/// Name notices after which a client that has not listed the directory again loses `LISTING`.
const MAX_UNLISTED: u8 = 16;
const EACH_RIGHT: [Rights; 3] = [Rights::ACCESS, Rights::STATUS, Rights::LISTING];

/// Rights on an inode, and perhaps a name in it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Touch {
    pub ino: Ino,
    pub rights: Rights,
    pub name: Option<NameHash>,
}

impl Touch {
    pub fn inode(ino: Ino, rights: Rights) -> Self {
        Self { ino, rights, name: None }
    }

    pub fn status(ino: Ino) -> Self {
        Self::inode(ino, Rights::STATUS)
    }

    /// An entry that comes, goes or changes, and with it the directory's status.
    pub fn entry(name: HeldName) -> Self {
        Self { ino: name.dir, rights: Rights::STATUS, name: Some(name.hash) }
    }
}

/// A notice that is being waited for.
pub struct Unacked {
    touch: Touch,
    /// None if the holder was not connected.
    position: Option<Position>,
    deadline: Instant,
}

#[derive(Default, PartialEq)]
struct Counts {
    rights: [u32; 3],
    names: BTreeMap<NameHash, u32>,
}

/// A multiset of touches.
#[derive(Default)]
pub struct Tally(FxHashMap<Ino, Counts>);

impl Tally {
    pub fn add(&mut self, touch: Touch) {
        let counts = self.0.entry(touch.ino).or_default();
        for (count, right) in counts.rights.iter_mut().zip(EACH_RIGHT) {
            *count += u32::from(touch.rights.contains(right));
        }
        if let Some(hash) = touch.name {
            *counts.names.entry(hash).or_default() += 1;
        }
    }

    /// Whether that was the last touch of some right or name.
    pub fn remove(&mut self, touch: Touch) -> bool {
        let Some(counts) = self.0.get_mut(&touch.ino) else { return false };
        let mut cleared = false;
        for (count, right) in counts.rights.iter_mut().zip(EACH_RIGHT) {
            if touch.rights.contains(right) {
                *count -= 1;
                cleared |= *count == 0;
            }
        }
        if let Some(hash) = touch.name {
            let count = counts.names.entry(hash).or_default();
            *count -= 1;
            if *count == 0 {
                counts.names.remove(&hash);
                cleared = true;
            }
        }
        if *counts == Counts::default() {
            self.0.remove(&touch.ino);
        }
        cleared
    }

    /// The rights that are touched. Any name touches `LISTING`.
    fn rights(&self, ino: Ino) -> Rights {
        let Some(counts) = self.0.get(&ino) else { return Rights::NONE };
        let by_names = if counts.names.is_empty() { Rights::NONE } else { Rights::LISTING };
        let touched = counts.rights.iter().zip(EACH_RIGHT).filter(|(&count, _)| count > 0);
        touched.fold(by_names, |all, (_, right)| all | right)
    }

    fn has_name(&self, dir: Ino, hash: NameHash) -> bool {
        self.0.get(&dir).is_some_and(|counts| counts.names.contains_key(&hash))
    }

    /// Whether somebody who is losing these may still be trusting `touch`.
    fn overlaps(&self, touch: Touch) -> bool {
        let Some(Counts { rights: [.., listings], names }) = self.0.get(&touch.ino) else {
            return false;
        };
        self.rights(touch.ino).intersects(touch.rights)
            || touch.name.is_some_and(|hash| *listings > 0 || names.contains_key(&hash))
    }
}

/// What may not be granted for now.
#[derive(Default)]
pub struct Unsettled {
    pub claimed: Tally,
    unacked: Tally,
}

impl Unsettled {
    pub fn rights(&self, ino: Ino) -> Rights {
        self.claimed.rights(ino) | self.unacked.rights(ino)
    }

    pub fn has_name(&self, dir: Ino, hash: NameHash) -> bool {
        self.claimed.has_name(dir, hash) || self.unacked.has_name(dir, hash)
    }
}

/// What the owner of `hold` must be told of `touch`, if anything.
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

impl Engine {
    /// Lets a change through once nobody trusts what it `touches`.
    pub(crate) fn invalidate(&mut self, call: &mut Call<'_>, touches: &[Touch]) -> Step {
        park_unless(call.logged || (!self.restart.in_grace() && self.announce(call, touches)))
    }

    /// Tells the holders of `touches`, and claims those. Whether nobody is left to wait for.
    pub(crate) fn announce(&mut self, call: &mut Call<'_>, touches: &[Touch]) -> bool {
        for (index, &touch) in touches.iter().enumerate() {
            let first = !call.claimed.contains(&touch);
            let unannounced = self.unannounced(call, touch);
            let notices: Vec<_> = (self.holds.on(touch.ino).iter())
                .filter_map(|hold| {
                    let touch = if hold.client == call.from.client { unannounced } else { touch };
                    Some((hold.client, news_for(hold, touch, first)?))
                })
                .collect();
            if first && touches[..index].iter().all(|earlier| earlier.ino != touch.ino) {
                let told = notices.iter().filter(|(_, news)| news.rights.contains(Rights::STATUS));
                self.note_update(touch.ino, told.count());
            }
            for (client, news) in notices {
                self.withdraw(client, news);
            }
        }
        call.wait.claims.extend(touches.iter().copied());
        !touches.iter().any(|&touch| self.unsettled.unacked.overlaps(touch))
    }

    /// The part of `touch` that the requester did not stop trusting when it asked.
    fn unannounced(&self, call: &Call<'_>, touch: Touch) -> Touch {
        // The status that a new writer has stays true until the reply that replaces it.
        if let Request::Acquire { .. } = call.request {
            return Touch { rights: Rights::NONE, ..touch };
        }
        call.request.disturbs().fold(touch, |touch, disturbance| match disturbance {
            Disturbance::Inode(ino, rights) if ino == touch.ino => {
                Touch { rights: touch.rights.without(rights), ..touch }
            }
            Disturbance::Name(place) if place.dir == touch.ino => {
                let hash = self.name_at(place).hash;
                Touch { name: touch.name.filter(|&name| name != hash), ..touch }
            }
            _ => touch,
        })
    }

    /// Takes `touch` from a holder, and has changes wait until it cannot be trusting it.
    pub(crate) fn withdraw(&mut self, client: ClientId, touch: Touch) {
        let Touch { ino, rights, name } = touch;
        let Some(hold) = self.holds.get_mut(client, ino) else { return };
        hold.rights = hold.rights.without(rights);
        if let Some(hash) = name {
            hold.unlisted = (hold.unlisted + 1).min(MAX_UNLISTED);
            self.holds.take_name(client, (ino, hash), Position(u64::MAX));
        }
        let position = self.tell(client, Notice::Invalidate { ino, rights, name });
        self.counters.invalidations += u64::from(position.is_some());
        let Some(deadline) = self.lease_end(client) else { return };
        let Some(holder) = self.clients.get_mut(&client) else { return };
        holder.unacked.push_back(Unacked { touch, position, deadline });
        self.unsettled.unacked.add(touch);
        if holder.unacked.len() == 1 {
            self.timers.arm(Timer::Unacked(client), deadline);
        }
    }

    pub(crate) fn acknowledged(&mut self, client: ClientId, seen: Position) {
        self.settle_notices(client, |notice| notice.position.is_some_and(|sent| sent <= seen));
    }

    pub(crate) fn stop_waiting_for_acks(&mut self, client: ClientId) {
        let now = self.now;
        self.settle_notices(client, |notice| notice.deadline <= now);
        if let Some(next) = self.clients.get(&client).and_then(|holder| holder.unacked.front()) {
            self.timers.arm(Timer::Unacked(client), next.deadline);
        }
    }

    /// For a client that is known to trust nothing.
    pub(crate) fn settle_all_notices(&mut self, client: ClientId) {
        self.settle_notices(client, |_| true);
    }

    fn settle_notices(&mut self, client: ClientId, settled: impl Fn(&Unacked) -> bool) {
        let Some(holder) = self.clients.get_mut(&client) else { return };
        while let Some(Unacked { touch, .. }) = holder.unacked.pop_front_if(|next| settled(next)) {
            if self.unsettled.unacked.remove(touch) {
                self.parking.wake(touch.ino);
            }
        }
    }
}
