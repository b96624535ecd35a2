//! What all parts of the client stand on: memory, and the state that is read without the lock.

mod by_rank;
mod clock;
mod counters;
mod error;
#[cfg(feature = "alloc")]
mod heap;
mod host;
mod list_writer;
mod memory;
mod planted;
mod shared;
mod space;
mod stand_ins;

pub(crate) use by_rank::ByRank;
pub use clock::ServerClock;
pub(crate) use counters::Subject;
pub use counters::Token;
pub use error::{Error, Result};
#[cfg(feature = "alloc")]
pub use heap::Heap;
pub use host::{Event, Host};
pub(crate) use list_writer::{drain, ListWriter};
pub use memory::{Broken, CounterTable, Map, Memory, OutOfMemory};
pub use shared::Shared;
pub use space::{Charge, Charged, Space};
pub use stand_ins::{StandIns, NO_OWNER, STAND_INS};

pub(crate) use planted::planted;
#[cfg(feature = "planted-bugs")]
pub use planted::Bug;
