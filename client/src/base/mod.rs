//! What all parts of the client stand on: memory, and the state that is read without the lock.

mod by_rank;
mod clock;
mod counters;
#[cfg(feature = "alloc")]
mod heap;
mod list_writer;
mod memory;
mod shared;
mod stand_ins;

pub(crate) use by_rank::ByRank;
pub use clock::ServerClock;
pub(crate) use counters::Subject;
pub use counters::Token;
#[cfg(feature = "alloc")]
pub use heap::Heap;
pub(crate) use list_writer::{drain, ListWriter};
pub use memory::{Broken, CounterTable, Map, Memory, OutOfMemory};
pub use shared::Shared;
pub use stand_ins::{StandIns, NO_OWNER, STAND_INS};
