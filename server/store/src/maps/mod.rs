//! Ordered maps of bytes that change atomically. A key's first byte says which map it is in.

mod changes;
mod fault;
mod journal;
mod local;
mod memory;

pub use fault::Fault;
pub use local::LocalStore;
pub use memory::MemoryStore;

use std::ops::ControlFlow;

/// Is shown each key and value of a scan, and may end it.
pub type Visitor<'a> = dyn FnMut(&[u8], &[u8]) -> ControlFlow<()> + 'a;

/// A store. Reads see every change, whether it has been committed or not.
pub trait Maps: Send {
    /// The value of `key`.
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, Fault>;

    /// Visits the entries with `from <= key < to`, in order.
    fn scan(&self, from: &[u8], to: &[u8], visit: &mut Visitor<'_>) -> Result<(), Fault>;

    /// Gives `key` a value, or removes it.
    fn set(&mut self, key: Vec<u8>, value: Option<Vec<u8>>);

    /// Makes the changes since the last commit durable, all or none. False if there were none.
    ///
    /// After a failure the store must be opened again.
    fn commit(&mut self) -> Result<bool, Fault>;
}

#[cfg(test)]
mod tests;
