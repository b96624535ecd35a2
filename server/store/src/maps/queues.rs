//! The order in which clean entries leave the cache.

use crate::chains::{Chains, End, Id};

/// How an entry has come to be cached and clean.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arrival {
    /// The entry was read, and another server has the original.
    Replica,
    /// The entry was read, and this server has the original.
    Authoritative,
    /// The entry was dirty, and has been written back.
    WrittenBack,
}

/// An order of eviction.
pub trait Eviction: Send {
    /// Adds an entry.
    fn admit(&mut self, id: Id, bytes: u32, arrival: Arrival);
    /// Notes that another request has used an entry.
    fn hit(&mut self, id: Id);
    /// Removes an entry.
    fn remove(&mut self, id: Id);
    /// Notes that an entry is dirty, until it is admitted again.
    fn dirtied(&mut self, id: Id) {
        self.remove(id);
    }
    /// Removes the next entry to evict from a cache that has `capacity` bytes for clean entries.
    fn evict(&mut self, capacity: usize) -> Option<Id>;
}

const Q1: usize = 0;
/// Q2 is two chains, so that its coldest replica is found without a search.
const Q2_REPLICAS: usize = 1;
const Q2_OWN: usize = 2;
const Q3: usize = 3;

/// Each queue's part of the cache, in percent.
const PERCENTAGES: [usize; 3] = [20, 40, 40];
/// The percentage that Q1 keeps while the other queues have anything.
const Q1_MINIMUM: usize = 5;

/// Q1 has replicas, Q2 both kinds, and Q3 this server's own entries that have been used again.
/// So a scan, which uses each entry once, never displaces Q3.
#[derive(Default)]
pub struct ThreeQueues {
    chains: Chains<4>,
    /// Each entry's place in Q2, across its two chains.
    positions: Vec<i64>,
    clock: i64,
}

/// The position of an entry that was in Q3 when it became dirty.
const WAS_HOT: i64 = i64::MAX;

impl ThreeQueues {
    fn push(&mut self, chain: usize, end: End, id: Id, bytes: u32) {
        if self.positions.len() <= id as usize {
            self.positions.resize(id as usize + 1, 0);
        }
        self.clock += 1;
        self.positions[id as usize] = if end == End::Hot { self.clock } else { -self.clock };
        self.chains.push(chain, end, id, bytes);
    }

    fn lengths(&self) -> [usize; 3] {
        let bytes = |chain| self.chains.bytes(chain);
        [bytes(Q1), bytes(Q2_REPLICAS) + bytes(Q2_OWN), bytes(Q3)]
    }

    /// Moves the coldest entry of the chain `from` down to the chain `to`.
    fn demote(&mut self, from: usize, to: usize) -> Option<()> {
        let id = self.chains.coldest(from)?;
        self.chains.remove(id).map(|(_, bytes)| self.push(to, End::Hot, id, bytes))
    }

    /// Holds the queues to their parts. This is done only when room is needed, so until then each
    /// has all that the others leave.
    fn age(&mut self, capacity: usize) {
        let [first, second, third] = PERCENTAGES.map(|percentage| capacity / 100 * percentage);
        // Only replicas can use Q1's part.
        let replicas = self.chains.bytes(Q1) + self.chains.bytes(Q2_REPLICAS);
        let lent = first.saturating_sub(replicas) / 2;
        while self.lengths()[2] > third + lent && self.demote(Q3, Q2_OWN).is_some() {}
        let second = second + lent + (third + lent).saturating_sub(self.lengths()[2]);
        while self.lengths()[1] > second && self.demote(Q2_REPLICAS, Q1).is_some() {}
    }
}

impl Eviction for ThreeQueues {
    fn admit(&mut self, id: Id, bytes: u32, arrival: Arrival) {
        match arrival {
            Arrival::Replica => self.push(Q1, End::Hot, id, bytes),
            Arrival::Authoritative => self.push(Q2_OWN, End::Hot, id, bytes),
            // Otherwise a scan would evict just those entries of a hot set that keep changing.
            Arrival::WrittenBack if self.positions.get(id as usize) == Some(&WAS_HOT) => {
                self.push(Q3, End::Hot, id, bytes)
            }
            Arrival::WrittenBack => self.push(Q2_OWN, End::Cold, id, bytes),
        }
    }

    fn hit(&mut self, id: Id) {
        let Some((chain, bytes)) = self.chains.remove(id) else { return };
        let replica = matches!(chain, Q1 | Q2_REPLICAS);
        self.push(if replica { Q2_REPLICAS } else { Q3 }, End::Hot, id, bytes);
    }

    fn remove(&mut self, id: Id) {
        self.chains.remove(id);
    }

    fn dirtied(&mut self, id: Id) {
        if let Some((Q3, _)) = self.chains.remove(id) {
            self.positions[id as usize] = WAS_HOT;
        }
    }

    fn evict(&mut self, capacity: usize) -> Option<Id> {
        self.age(capacity);
        let coldest = |chain| self.chains.coldest(chain);
        let first = coldest(Q1).filter(|_| self.chains.bytes(Q1) > capacity / 100 * Q1_MINIMUM);
        let second = [Q2_REPLICAS, Q2_OWN].into_iter().filter_map(coldest);
        let second = second.min_by_key(|&id| self.positions[id as usize]);
        let id = first.or(second).or(coldest(Q3)).or(coldest(Q1))?;
        self.chains.remove(id).map(|_| id)
    }
}

#[cfg(test)]
mod tests {
    use super::{Arrival::*, *};

    /// The cache holds 100 entries of 100 bytes.
    const CAPACITY: usize = 10_000;

    fn admit(queues: &mut ThreeQueues, ids: std::ops::Range<Id>, arrival: Arrival, hits: usize) {
        for id in ids {
            queues.admit(id, 100, arrival);
            (0..hits).for_each(|_| queues.hit(id));
        }
    }

    fn evictions(queues: &mut ThreeQueues) -> Vec<Id> {
        std::iter::from_fn(|| queues.evict(CAPACITY)).collect()
    }

    #[test]
    fn a_hit_moves_an_entry_up_one_queue_and_a_replica_no_higher_than_the_second() {
        let mut queues = ThreeQueues::default();
        admit(&mut queues, 0..1, Replica, 0);
        admit(&mut queues, 1..3, Replica, 5);
        admit(&mut queues, 3..7, Authoritative, 0);
        admit(&mut queues, 7..15, Authoritative, 1);
        assert_eq!(queues.lengths(), [100, 600, 800]);
    }

    #[test]
    fn eviction_takes_the_first_queue_down_to_its_minimum_and_then_the_others() {
        let mut queues = ThreeQueues::default();
        admit(&mut queues, 0..1, Authoritative, 1);
        admit(&mut queues, 1..2, Authoritative, 0);
        admit(&mut queues, 2..3, Replica, 1);
        admit(&mut queues, 3..4, Authoritative, 0);
        admit(&mut queues, 4..5, WrittenBack, 0);
        admit(&mut queues, 10..17, Replica, 0);
        assert_eq!(evictions(&mut queues), [10, 11, 4, 1, 2, 3, 0, 12, 13, 14, 15, 16]);
    }

    #[test]
    fn only_an_entry_that_was_hot_before_it_changed_is_so_afterwards() {
        let mut queues = ThreeQueues::default();
        admit(&mut queues, 0..1, Authoritative, 1);
        admit(&mut queues, 1..3, Authoritative, 0);
        [0, 0, 2].into_iter().for_each(|id| queues.dirtied(id));
        [0, 2].into_iter().for_each(|id| queues.admit(id, 100, WrittenBack));
        assert_eq!(evictions(&mut queues), [2, 1, 0]);
    }

    #[test]
    fn ageing_holds_each_queue_to_its_part_and_moves_only_replicas_into_the_first() {
        let mut queues = ThreeQueues::default();
        admit(&mut queues, 0..70, Authoritative, 1);
        admit(&mut queues, 70..100, Replica, 1);
        queues.age(CAPACITY);
        assert_eq!(queues.lengths(), [2000, 4000, 4000]);
        assert_eq!(evictions(&mut queues)[..15], Vec::from_iter(70..85));
    }

    #[test]
    fn a_part_that_is_not_used_is_lent() {
        let mut queues = ThreeQueues::default();
        admit(&mut queues, 0..100, Authoritative, 1);
        queues.age(CAPACITY);
        assert_eq!(queues.lengths(), [0, 5000, 5000]);
        let mut queues = ThreeQueues::default();
        admit(&mut queues, 0..100, Replica, 1);
        queues.age(CAPACITY);
        assert_eq!(queues.lengths(), [2000, 8000, 0]);
    }
}
