//! The plain versions that the server's mechanisms are compared with. Each replaces one part.

use clap::ValueEnum;
use kinfs_server::Parts;
use kinfs_store::cache::{Address, Block, Blocks, Class, Partitions};
use kinfs_store::chains::{Chains, End, Id};
use kinfs_store::maps::staged::{Buffer, Stages, Writer};
use kinfs_store::maps::{Arrival, Eviction, Transaction};
use std::{io, ops::RangeInclusive};

#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum Build {
    Product,
    OneLru,
    /// The thread that handles a request journals it before it handles the next.
    InLine,
    /// That thread handles all the requests that are waiting, and journals them together.
    InLineGrouped,
    Undivided,
}

impl Build {
    pub fn parts(self) -> Parts {
        let product = Parts::default();
        match self {
            Self::Product => product,
            Self::OneLru => Parts { eviction: || Box::new(OneLru::default()), ..product },
            Self::InLine => Parts { stages: InLine::<false>::make, ..product },
            Self::InLineGrouped => Parts { stages: InLine::<true>::make, ..product },
            Self::Undivided => Parts { blocks: || Box::new(Undivided::default()), ..product },
        }
    }
}

#[derive(Default)]
struct OneLru(Chains<1>);

impl Eviction for OneLru {
    fn admit(&mut self, id: Id, bytes: u32, _: Arrival) {
        self.0.push(0, End::Hot, id, bytes);
    }

    fn hit(&mut self, id: Id) {
        if let Some((_, bytes)) = self.0.remove(id) {
            self.0.push(0, End::Hot, id, bytes);
        }
    }

    fn remove(&mut self, id: Id) {
        self.0.remove(id);
    }

    fn evict(&mut self, _: usize) -> Option<Id> {
        self.0.coldest(0).inspect(|&id| self.remove(id))
    }
}

/// Writing back to the database stays in the background.
struct InLine<const GROUPED: bool> {
    writer: Writer,
    buffer: Buffer,
}

impl<const GROUPED: bool> InLine<GROUPED> {
    fn make(writer: Writer) -> io::Result<Box<dyn Stages>> {
        Ok(Box::new(Self { buffer: writer.buffer(), writer }))
    }
}

impl<const GROUPED: bool> Stages for InLine<GROUPED> {
    fn append(&mut self, transaction: Transaction) {
        while !self.buffer.add(&transaction) {
            self.start();
        }
        if !GROUPED {
            self.start();
        }
    }

    fn end_segment(&mut self) {
        self.buffer.ends_segment = true;
    }

    fn start(&mut self) {
        if !self.buffer.is_empty() {
            self.writer.write(&mut self.buffer);
        }
    }
}

/// With every access in one class, that class has the whole budget, in one order of use.
#[derive(Default)]
struct Undivided(Partitions);

impl Blocks for Undivided {
    fn get(&mut self, _: Class, address: Address) -> Option<Block> {
        self.0.get(Class::Data, address)
    }

    fn put(&mut self, _: Class, address: Address, block: Block) {
        self.0.put(Class::Data, address, block);
    }

    fn discard(&mut self, addresses: RangeInclusive<Address>) {
        self.0.discard(addresses);
    }

    fn resize(&mut self, budget: usize) {
        self.0.resize(budget);
    }

    fn bytes(&self, class: Class) -> usize {
        self.0.bytes(class)
    }
}
