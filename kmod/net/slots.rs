// SPDX-License-Identifier: GPL-2.0

//! The requests to one kind of server that are queued or unanswered. Each is on a *lane*: the
//! connection to one rank or share.

use kinfs_proto::{limits::SLOTS, RequestId};
use sys::memory;
use sys::prelude::*;

struct Slot<T> {
    id: RequestId,
    lane: u8,
    /// Whether it has left on the present connection.
    sent: bool,
    /// Whether it leaves before those that are not.
    ahead: bool,
    item: T,
}

/// Requests by id. They leave in the order in which they were added, unless they are put ahead.
pub(crate) struct Slots<T> {
    /// The first is never filled: it belongs to the connection's own requests.
    slots: KVVec<Option<Slot<T>>>,
    used: usize,
    unsent: usize,
    sequence: u64,
}

impl<T> Slots<T> {
    /// Room for one less than `count` requests.
    pub(crate) fn new(count: usize) -> Result<Self> {
        Ok(Self {
            slots: memory::filled(count.min(SLOTS), || None)?,
            used: 0,
            unsent: 0,
            sequence: 0,
        })
    }

    pub(crate) fn used(&self) -> usize {
        self.used
    }

    /// An id for the connection's own use, of which one at a time may be unanswered.
    pub(crate) fn own_id(&mut self) -> RequestId {
        self.sequence += 1;
        RequestId::new(self.sequence, 0)
    }

    /// The id that the next request gets, if there is room for one.
    pub(crate) fn vacancy(&self) -> Option<RequestId> {
        let index = self.slots.iter().skip(1).position(Option::is_none)?;
        Some(RequestId::new(self.sequence + 1, index + 1))
    }

    /// Queues `item` under the id that [`Self::vacancy`] has just given.
    pub(crate) fn add(&mut self, id: RequestId, lane: u8, item: T) {
        if let Some(slot) = self.slots.get_mut(id.slot()) {
            *slot = Some(Slot { id, lane, sent: false, ahead: false, item });
            self.sequence += 1;
            self.used += 1;
            self.unsent += 1;
        }
    }

    /// Has a request leave before all that have not been put ahead too.
    pub(crate) fn put_ahead(&mut self, id: RequestId) {
        if let Some(slot) = self.slot(id) {
            slot.ahead = true;
        }
    }

    /// How many requests `wanted` is true for, if all of them have been put ahead.
    pub(crate) fn count_ahead(&self, wanted: impl Fn(&T) -> bool) -> Option<usize> {
        let mut slots = self.filled().filter(|slot| wanted(&slot.item));
        slots.try_fold(0, |count, slot| slot.ahead.then_some(count + 1))
    }

    fn slot(&mut self, id: RequestId) -> Option<&mut Slot<T>> {
        self.slots.get_mut(id.slot())?.as_mut().filter(|slot| slot.id == id)
    }

    pub(crate) fn get(&mut self, id: RequestId) -> Option<&mut T> {
        self.slot(id).map(|slot| &mut slot.item)
    }

    /// The request that a reply with `id` may belong to.
    pub(crate) fn get_sent(&mut self, lane: u8, id: RequestId) -> Option<&mut T> {
        self.slot(id).filter(|slot| slot.sent && slot.lane == lane).map(|slot| &mut slot.item)
    }

    pub(crate) fn remove(&mut self, id: RequestId) -> Option<T> {
        let slot = self.slots.get_mut(id.slot())?.take_if(|slot| slot.id == id)?;
        self.used -= 1;
        self.unsent -= usize::from(!slot.sent);
        Some(slot.item)
    }

    fn filled(&self) -> impl Iterator<Item = &Slot<T>> {
        self.slots.iter().flatten().take(self.used)
    }

    /// The first request for which `wanted` is true.
    pub(crate) fn find(&self, wanted: impl Fn(&T) -> bool) -> Option<RequestId> {
        self.filled().find(|slot| wanted(&slot.item)).map(|slot| slot.id)
    }

    /// The same among those on `lane`.
    pub(crate) fn find_on(&self, lane: u8, wanted: impl Fn(&T) -> bool) -> Option<RequestId> {
        self.filled().find(|slot| slot.lane == lane && wanted(&slot.item)).map(|slot| slot.id)
    }

    /// The request that is to leave next on `lane`.
    pub(crate) fn next_unsent(&self, lane: u8) -> Option<RequestId> {
        let unsent = self.filled().filter(|slot| !slot.sent).take(self.unsent);
        let next =
            unsent.filter(|slot| slot.lane == lane).min_by_key(|slot| (!slot.ahead, slot.id));
        next.map(|slot| slot.id)
    }

    /// Queues a request that has left once more, on another `lane`.
    pub(crate) fn redirect(&mut self, id: RequestId, lane: u8) {
        if let Some(slot) = self.slot(id).filter(|slot| slot.sent) {
            (slot.lane, slot.sent) = (lane, false);
            self.unsent += 1;
        }
    }

    pub(crate) fn mark_sent(&mut self, id: RequestId) {
        if self.slot(id).is_some_and(|slot| !core::mem::replace(&mut slot.sent, true)) {
            self.unsent -= 1;
        }
    }

    /// Queues again, for a new connection, the requests that are still `unanswered`.
    pub(crate) fn requeue(&mut self, lane: u8, unanswered: impl Fn(&T) -> bool) {
        let sent = self.slots.iter_mut().flatten().filter(|slot| slot.sent && slot.lane == lane);
        for slot in sent.filter(|slot| unanswered(&slot.item)) {
            slot.sent = false;
            self.unsent += 1;
        }
    }
}
