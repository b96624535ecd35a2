//! What all the connections of one host, or from one address, draw on together.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::{Arc, Mutex, PoisonError, Weak};

/// One `T` for each key, for as long as anybody uses it.
pub struct Shares<K, T>(Mutex<HashMap<K, Weak<T>>>);

impl<K, T> Default for Shares<K, T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<K: Eq + Hash, T> Shares<K, T> {
    /// The share of `key`, which is `new` unless somebody has it now.
    pub fn of(&self, key: K, new: impl FnOnce() -> T) -> Arc<T> {
        let mut shares = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(share) = shares.get(&key).and_then(Weak::upgrade) {
            return share;
        }
        // Those that nobody uses are swept out whenever the table would have to grow.
        if shares.len() == shares.capacity() {
            shares.retain(|_, share| share.strong_count() > 0);
        }
        let share = Arc::new(new());
        shares.insert(key, Arc::downgrade(&share));
        share
    }
}
