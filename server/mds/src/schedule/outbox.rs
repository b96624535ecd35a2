//! Effects wait here until the changes that they could reveal are stable.
//!
//! A client counts the messages on its connection, so those never overtake each other. Apart from
//! that, an effect waits only for what it [`Needs`].

use crate::interface::{ConnId, Effect};
use rustc_hash::FxHashMap;
use std::collections::BTreeMap;

/// What has to be stable before an effect may leave.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Needs {
    /// The effect needs the transactions up to this one.
    UpTo(u64),
    /// The effect needs every transaction, including that of the input which is being handled.
    Everything,
}

#[derive(Default)]
pub struct Outbox {
    /// The effects of the input that is being handled.
    fresh: Vec<(Needs, Effect)>,
    /// The effects by the transaction that each waits for, and then in order.
    waiting: BTreeMap<(u64, u64), Effect>,
    serial: u64,
    /// The last transaction that anything for a connection waits for.
    tails: FxHashMap<ConnId, u64>,
    /// The transaction that every effect waits for.
    floor: u64,
    barrier: bool,
    stable: u64,
    ready: Vec<Effect>,
    /// The size of the effects that are waiting.
    bytes: usize,
    /// The size of the effects that were ready at once, and have not been taken.
    ready_bytes: usize,
}

impl Effect {
    fn conn(&self) -> Option<ConnId> {
        match *self {
            Self::Send { conn, .. } | Self::Close { conn, .. } => Some(conn),
            Self::Store { .. } => None,
        }
    }

    fn bytes(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::Send { frame: bytes, .. } | Self::Store { payload: bytes, .. } => bytes.len(),
                Self::Close { .. } => 0,
            }
    }
}

impl Outbox {
    pub fn bytes(&self) -> usize {
        self.bytes + self.ready_bytes
    }

    pub fn is_waiting(&self) -> bool {
        self.bytes > 0
    }

    pub fn push(&mut self, needs: Needs, effect: Effect) {
        self.fresh.push((needs, effect));
    }

    /// Notes that this input has decided something that a read relies on without seeing its record.
    pub fn barrier(&mut self) {
        self.barrier = true;
    }

    pub fn is_past_barriers(&self) -> bool {
        self.floor <= self.stable
    }

    /// Notes that an input has been handled, and that `last` is the latest transaction.
    pub fn commit(&mut self, last: u64) {
        if std::mem::take(&mut self.barrier) {
            self.floor = last;
        }
        for (needs, effect) in self.fresh.drain(..) {
            let own = match needs {
                Needs::UpTo(transaction) => transaction.clamp(self.floor, last),
                Needs::Everything => last,
            };
            let tail = effect.conn().and_then(|conn| self.tails.get(&conn));
            let needed = tail.map_or(own, |&tail| tail.max(own));
            if needed <= self.stable {
                self.ready_bytes += effect.bytes();
                self.ready.push(effect);
                continue;
            }
            self.tails.extend(effect.conn().map(|conn| (conn, needed)));
            (self.serial, self.bytes) = (self.serial + 1, self.bytes + effect.bytes());
            self.waiting.insert((needed, self.serial), effect);
        }
    }

    /// Notes that the transactions up to `stable` are stable. Returns false if that is no news.
    pub fn release(&mut self, stable: u64) -> bool {
        let news = std::mem::replace(&mut self.stable, stable) < stable;
        while let Some(next) = self.waiting.first_entry().filter(|next| next.key().0 <= stable) {
            let effect = next.remove();
            if let Some(conn) = effect.conn().filter(|conn| self.tails.get(conn) <= Some(&stable)) {
                self.tails.remove(&conn);
            }
            self.bytes -= effect.bytes();
            self.ready.push(effect);
        }
        news
    }

    pub fn take_ready(&mut self) -> Vec<Effect> {
        self.ready_bytes = 0;
        std::mem::take(&mut self.ready)
    }
}
