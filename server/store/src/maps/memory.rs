//! A store in memory, for tests and simulations.

use super::changes::{between, scan_over, Changes};
use super::{Fault, Maps, Visitor};
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

type Disk = BTreeMap<Vec<u8>, Vec<u8>>;

/// A store whose disk is a map in memory. It starts empty.
#[derive(Debug, Default)]
pub struct MemoryStore {
    disk: Arc<Mutex<Disk>>,
    uncommitted: Changes,
}

impl MemoryStore {
    /// Another store on the same disk. As after a crash, it sees only what has been committed.
    pub fn reopen(&self) -> Self {
        Self { disk: Arc::clone(&self.disk), uncommitted: Changes::new() }
    }

    fn disk(&self) -> MutexGuard<'_, Disk> {
        self.disk.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Maps for MemoryStore {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, Fault> {
        Ok(self.uncommitted.get(key).cloned().unwrap_or_else(|| self.disk().get(key).cloned()))
    }

    fn scan(&self, from: &[u8], to: &[u8], visit: &mut Visitor<'_>) -> Result<(), Fault> {
        scan_over(&self.uncommitted, (from, to), visit, |visit| {
            let _ = between(&self.disk(), from, to).try_for_each(|(key, value)| visit(key, value));
            Ok(())
        })
    }

    fn set(&mut self, key: Vec<u8>, value: Option<Vec<u8>>) {
        self.uncommitted.insert(key, value);
    }

    fn commit(&mut self) -> Result<bool, Fault> {
        if self.uncommitted.is_empty() {
            return Ok(false);
        }
        let changes = std::mem::take(&mut self.uncommitted);
        let mut disk = self.disk();
        for (key, value) in changes {
            match value {
                Some(value) => disk.insert(key, value),
                None => disk.remove(&key),
            };
        }
        Ok(true)
    }
}
