//! Half of the cache for each class. A class may have more for as long as the other has less.

use super::{Address, Block, Blocks, Class};
use crate::chains::{Chains, End, Id};
use slab::Slab;
use std::collections::BTreeMap;
use std::ops::RangeInclusive;

/// What keeping a block costs beyond its bytes.
const OVERHEAD: usize = 160;

/// A least-recently-used order for each class.
#[derive(Default)]
pub struct Partitions {
    blocks: Slab<(Address, Block)>,
    index: BTreeMap<Address, Id>,
    orders: Chains<2>,
    budget: usize,
}

impl Partitions {
    fn remove(&mut self, id: Id) {
        self.orders.remove(id);
        self.index.remove(&self.blocks.remove(id as usize).0);
    }

    fn trim(&mut self) {
        while self.bytes(Class::Metadata) + self.bytes(Class::Data) > self.budget {
            let borrows = self.bytes(Class::Metadata) > self.budget / 2;
            let class = if borrows { Class::Metadata } else { Class::Data };
            let Some(id) = self.orders.coldest(class as usize) else { return };
            self.remove(id);
        }
    }
}

impl Blocks for Partitions {
    fn get(&mut self, class: Class, address: Address) -> Option<Block> {
        let id = *self.index.get(&address)?;
        let (_, bytes) = self.orders.remove(id)?;
        self.orders.push(class as usize, End::Hot, id, bytes);
        Some(self.blocks[id as usize].1.clone())
    }

    fn put(&mut self, class: Class, address: Address, block: Block) {
        if let Some(&id) = self.index.get(&address) {
            self.remove(id);
        }
        let bytes = (block.len() + OVERHEAD) as u32;
        let id = self.blocks.insert((address, block)) as Id;
        self.index.insert(address, id);
        self.orders.push(class as usize, End::Hot, id, bytes);
        self.trim();
    }

    fn discard(&mut self, addresses: RangeInclusive<Address>) {
        while let Some((_, &id)) = self.index.range(addresses.clone()).next() {
            self.remove(id);
        }
    }

    fn resize(&mut self, budget: usize) {
        self.budget = budget;
        self.trim();
    }

    fn bytes(&self, class: Class) -> usize {
        self.orders.bytes(class as usize)
    }
}
