//! Snapshots end with their store, or they would keep its files from being opened again.

use crate::lock;
use crate::maps::{DatabaseSnapshot, Fault};
use std::sync::{Arc, Mutex, Weak};
use std::{io, path::PathBuf};

/// The snapshots that a store has given out. They fail once this is dropped.
pub(super) struct OpenSnapshots {
    dir: PathBuf,
    open: Mutex<Vec<Weak<Mutex<Option<DatabaseSnapshot>>>>>,
}

impl OpenSnapshots {
    pub fn new(dir: PathBuf) -> Self {
        Self { dir, open: Mutex::default() }
    }

    pub fn register(&self, snapshot: DatabaseSnapshot) -> DatabaseSnapshot {
        let (snapshot, dir) = (Arc::new(Mutex::new(Some(snapshot))), self.dir.clone());
        let mut open = lock(&self.open);
        open.retain(|earlier| earlier.strong_count() > 0);
        open.push(Arc::downgrade(&snapshot));
        Box::new(move |want| match &*lock(&snapshot) {
            Some(read) => read(want),
            None => Err(Fault::io(&dir, io::Error::other("the server has closed it"))),
        })
    }
}

impl Drop for OpenSnapshots {
    fn drop(&mut self) {
        lock(&self.open)
            .iter()
            .filter_map(Weak::upgrade)
            .for_each(|snapshot| *lock(&snapshot) = None);
    }
}
