//! Orders of use over numbered items, with the bytes in each. Every step takes constant time.

/// An item's number. Numbers should be dense, since each takes up memory from then on.
pub type Id = u32;

const NONE: Id = Id::MAX;

/// An end of a chain.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    /// The end with the next item to evict.
    Cold = 0,
    /// The end with the item that was used last.
    Hot = 1,
}

#[derive(Clone, Copy, Default)]
struct Link {
    /// The neighbour towards each end.
    next: [Id; 2],
    bytes: u32,
    chain: Option<u8>,
}

/// `N` chains. An item is in one of them at most.
pub struct Chains<const N: usize> {
    links: Vec<Link>,
    ends: [[Id; 2]; N],
    bytes: [usize; N],
}

impl<const N: usize> Default for Chains<N> {
    fn default() -> Self {
        Self { links: Vec::new(), ends: [[NONE; 2]; N], bytes: [0; N] }
    }
}

impl<const N: usize> Chains<N> {
    /// Moves or adds `id` to an end of `chain`.
    pub fn push(&mut self, chain: usize, end: End, id: Id, bytes: u32) {
        self.remove(id);
        if self.links.len() <= id as usize {
            self.links.resize(id as usize + 1, Link::default());
        }
        let (outer, inner) = (end as usize, 1 - end as usize);
        let mut next = [NONE; 2];
        next[inner] = std::mem::replace(&mut self.ends[chain][outer], id);
        match next[inner] {
            NONE => self.ends[chain][inner] = id,
            neighbour => self.links[neighbour as usize].next[outer] = id,
        }
        self.links[id as usize] = Link { next, bytes, chain: Some(chain as u8) };
        self.bytes[chain] += bytes as usize;
    }

    /// Takes `id` out. Returns its chain and its bytes, if it was in one.
    pub fn remove(&mut self, id: Id) -> Option<(usize, u32)> {
        let link = self.links.get_mut(id as usize)?;
        let (chain, next, bytes) = (usize::from(link.chain.take()?), link.next, link.bytes);
        for (side, other) in [(0, 1), (1, 0)] {
            match next[side] {
                NONE => self.ends[chain][side] = next[other],
                neighbour => self.links[neighbour as usize].next[other] = next[other],
            }
        }
        self.bytes[chain] -= bytes as usize;
        Some((chain, bytes))
    }

    /// The item at the cold end of `chain`.
    pub fn coldest(&self, chain: usize) -> Option<Id> {
        Some(self.ends[chain][End::Cold as usize]).filter(|&id| id != NONE)
    }

    /// The bytes of all items in `chain`.
    pub fn bytes(&self, chain: usize) -> usize {
        self.bytes[chain]
    }
}
