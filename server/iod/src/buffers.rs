//! Memory for payloads. Large buffers are used again, since a new one costs a fault for each page.

use kinfs_proto::limits::MAX_IO;
use std::ops::{Deref, DerefMut};
use std::sync::{Arc, Mutex, MutexGuard};

/// Up to this size the allocator is cheap enough.
const SMALL: usize = 32 << 10;
/// The most large buffers that are kept while idle.
const MAX_IDLE: usize = 32;

/// The idle buffers, each of [`MAX_IO`] bytes.
#[derive(Default)]
pub struct Pool(Mutex<Vec<Vec<u8>>>);

/// Bytes that may hold another client's old payload until they are overwritten.
#[derive(Default)]
pub struct Buffer {
    bytes: Vec<u8>,
    len: usize,
    pool: Option<Arc<Pool>>,
}

/// The memory that a buffer of `len` bytes takes up.
pub fn cost(len: usize) -> usize {
    if len <= SMALL {
        len
    } else {
        MAX_IO
    }
}

impl Pool {
    /// A buffer of `len` bytes, which is at most [`MAX_IO`].
    pub fn take(self: &Arc<Self>, len: usize) -> Buffer {
        if len <= SMALL {
            return Buffer { bytes: vec![0; len], len, pool: None };
        }
        let idle = self.idle().pop();
        Buffer { bytes: idle.unwrap_or_else(|| vec![0; MAX_IO]), len, pool: Some(self.clone()) }
    }

    fn idle(&self) -> MutexGuard<'_, Vec<Vec<u8>>> {
        self.0.lock().expect("nothing panics under this lock")
    }
}

impl Buffer {
    /// Keeps only the first `len` bytes.
    pub fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.bytes[..self.len]
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let Some(pool) = &self.pool else { return };
        let mut idle = pool.idle();
        if idle.len() < MAX_IDLE {
            idle.push(std::mem::take(&mut self.bytes));
        }
    }
}
