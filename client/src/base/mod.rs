//! What all parts of the client stand on: memory, and the state that is read without the lock.

mod by_rank;
mod clock;
#[cfg(feature = "alloc")]
mod heap;
mod list_writer;
mod memory;
mod shared;
mod stand_ins;

pub(crate) use by_rank::ByRank;
pub use clock::ServerClock;
#[cfg(feature = "alloc")]
pub use heap::Heap;
pub(crate) use list_writer::{drain, ListWriter};
pub use memory::{Broken, Map, Memory, OutOfMemory};
pub(crate) use shared::Subject;
pub use shared::{Shared, Token};
pub use stand_ins::{StandIns, NO_OWNER, STAND_INS};
