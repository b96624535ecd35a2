//! Where the kinfs servers keep things: ordered maps for metadata, objects for contents, and one
//! cache of blocks beneath both.

pub mod cache;
pub mod chains;
#[cfg(test)]
mod conformance;
pub mod maps;
pub mod objects;
mod pieces;
pub mod pools;
#[cfg(test)]
mod samples;
mod space;

use std::sync::{Mutex, MutexGuard};

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("a thread of the store panicked")
}
