//! The requests to one kind of server that are queued or unanswered.
//!
//! Each request is for one shard, which is a rank or a share. It keeps its id when it is sent again,
//! and when it is sent on to another shard.

use crate::base::{Memory, OutOfMemory};
use kinfs_proto::{limits::SLOTS, RequestId};

struct Slot<T> {
    id: RequestId,
    shard: u8,
    /// Whether the request has left on the present connection.
    sent: bool,
    /// Whether the request leaves before those that are not ahead.
    ahead: bool,
    item: T,
}

/// Requests by id. They leave in the order in which they were added, unless they are put ahead.
pub(super) struct Slots<M: Memory, T> {
    /// The first slot is never filled: it belongs to the connections' own requests.
    slots: M::Vec<Option<Slot<T>>>,
    used: usize,
    unsent: usize,
    sequence: u64,
}

impl<M: Memory, T> Slots<M, T> {
    /// Room for one less than `count` requests.
    pub(super) fn new(count: usize) -> Result<Self, OutOfMemory> {
        Ok(Self { slots: M::filled(count.min(SLOTS), || None)?, used: 0, unsent: 0, sequence: 0 })
    }

    pub(super) fn used(&self) -> usize {
        self.used
    }

    /// An id for a connection's own request, of which one at a time may be unanswered.
    pub(super) fn own_id(&mut self) -> RequestId {
        self.sequence += 1;
        RequestId::new(self.sequence, 0)
    }

    /// The id that the next request gets, if there is room for one.
    pub(super) fn vacancy(&self) -> Option<RequestId> {
        let index = self.slots.iter().skip(1).position(Option::is_none)?;
        Some(RequestId::new(self.sequence + 1, index + 1))
    }

    /// Queues `item` under the id that [`Self::vacancy`] has just given.
    pub(super) fn add(&mut self, id: RequestId, shard: u8, item: T) {
        if let Some(slot) = self.slots.get_mut(id.slot()) {
            *slot = Some(Slot { id, shard, sent: false, ahead: false, item });
            self.sequence += 1;
            self.used += 1;
            self.unsent += 1;
        }
    }

    /// Has a request leave before all that have not been put ahead too.
    pub(super) fn put_ahead(&mut self, id: RequestId) {
        if let Some(slot) = self.slot(id) {
            slot.ahead = true;
        }
    }

    /// How many requests `wanted` is true for, if all of them have been put ahead.
    pub(super) fn count_ahead(&self, wanted: impl Fn(&T) -> bool) -> Option<usize> {
        let mut slots = self.filled().filter(|slot| wanted(&slot.item));
        slots.try_fold(0, |count, slot| slot.ahead.then_some(count + 1))
    }

    fn slot(&mut self, id: RequestId) -> Option<&mut Slot<T>> {
        self.slots.get_mut(id.slot())?.as_mut().filter(|slot| slot.id == id)
    }

    pub(super) fn get(&mut self, id: RequestId) -> Option<&mut T> {
        self.slot(id).map(|slot| &mut slot.item)
    }

    /// The request that a reply from `shard` with `id` may belong to.
    pub(super) fn get_sent(&mut self, shard: u8, id: RequestId) -> Option<&mut T> {
        self.slot(id).filter(|slot| slot.sent && slot.shard == shard).map(|slot| &mut slot.item)
    }

    pub(super) fn remove(&mut self, id: RequestId) -> Option<T> {
        let slot = self.slots.get_mut(id.slot())?.take_if(|slot| slot.id == id)?;
        self.used -= 1;
        self.unsent -= usize::from(!slot.sent);
        Some(slot.item)
    }

    fn filled(&self) -> impl Iterator<Item = &Slot<T>> {
        self.slots.iter().flatten().take(self.used)
    }

    pub(super) fn items_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.slots.iter_mut().flatten().take(self.used).map(|slot| &mut slot.item)
    }

    /// The first request for which `wanted` is true.
    pub(super) fn find(&self, wanted: impl Fn(&T) -> bool) -> Option<RequestId> {
        self.filled().find(|slot| wanted(&slot.item)).map(|slot| slot.id)
    }

    /// The first request to `shard` for which `wanted` is true.
    pub(super) fn find_at(&self, shard: u8, wanted: impl Fn(&T) -> bool) -> Option<RequestId> {
        self.filled().find(|slot| slot.shard == shard && wanted(&slot.item)).map(|slot| slot.id)
    }

    /// The request that is to leave next for `shard`.
    pub(super) fn next_unsent(&self, shard: u8) -> Option<RequestId> {
        let unsent = self.filled().filter(|slot| !slot.sent).take(self.unsent);
        let next =
            unsent.filter(|slot| slot.shard == shard).min_by_key(|slot| (!slot.ahead, slot.id));
        next.map(|slot| slot.id)
    }

    /// Queues a request that has left once more, for another `shard`.
    pub(super) fn redirect(&mut self, id: RequestId, shard: u8) {
        if let Some(slot) = self.slot(id).filter(|slot| slot.sent) {
            (slot.shard, slot.sent) = (shard, false);
            self.unsent += 1;
        }
    }

    pub(super) fn mark_sent(&mut self, id: RequestId) {
        if self.slot(id).is_some_and(|slot| !core::mem::replace(&mut slot.sent, true)) {
            self.unsent -= 1;
        }
    }

    /// Queues again, for the next connection to `shard`, the requests that are still `unanswered`.
    pub(super) fn requeue(&mut self, shard: u8, unanswered: impl Fn(&T) -> bool) {
        let sent = self.slots.iter_mut().flatten().filter(|slot| slot.sent && slot.shard == shard);
        for slot in sent.filter(|slot| unanswered(&slot.item)) {
            slot.sent = false;
            self.unsent += 1;
        }
    }
}
