//! Snapshots end with their store, or they would keep its files from being opened again.

use crate::lock;
use crate::maps::{DatabaseSnapshot, Fault};
use std::sync::{Arc, Mutex, Weak};
use std::{io, path::PathBuf};

/// The snapshots that a store has given out. Dropping it makes them fail.
pub(super) struct Pasts {
    dir: PathBuf,
    lent: Mutex<Vec<Weak<Mutex<Option<DatabaseSnapshot>>>>>,
}

impl Pasts {
    pub fn new(dir: PathBuf) -> Self {
        Self { dir, lent: Mutex::default() }
    }

    pub fn lend(&self, past: DatabaseSnapshot) -> DatabaseSnapshot {
        let (past, dir) = (Arc::new(Mutex::new(Some(past))), self.dir.clone());
        let mut lent = lock(&self.lent);
        lent.retain(|earlier| earlier.strong_count() > 0);
        lent.push(Arc::downgrade(&past));
        Box::new(move |want| match &*lock(&past) {
            Some(read) => read(want),
            None => Err(Fault::io(&dir, io::Error::other("the server has closed it"))),
        })
    }
}

impl Drop for Pasts {
    fn drop(&mut self) {
        lock(&self.lent).iter().filter_map(Weak::upgrade).for_each(|past| *lock(&past) = None);
    }
}
