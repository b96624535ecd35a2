//! A cluster's stores, opened by a command instead of by a server.

use crate::cluster::{DATA, META};
use crate::Cluster;
use anyhow::{Context, Result};
use kinfs_store::cache::{Partitions, StoreCache};
use kinfs_store::maps::local::{Files, LocalStore, Pipeline};
use kinfs_store::maps::{Fault, Maps, ThreeQueues};
use kinfs_store::objects::LocalObjects;
use std::sync::{mpsc, Arc};

/// The bytes for entries, and as many for blocks.
const CACHE: usize = 32 << 20;

/// Waits for the back end of some maps.
pub struct Pace(mpsc::Receiver<()>);

impl Pace {
    /// Ends the open transaction, and waits until there is room for more.
    pub fn submit(&self, maps: &mut Maps) -> Result<(), Fault> {
        maps.seal();
        self.until(maps, |maps, _| !maps.is_congested())
    }

    /// Takes every change to stable storage.
    pub fn sync(&self, maps: &mut Maps) -> Result<(), Fault> {
        let last = maps.seal();
        self.until(maps, |_, stable| stable >= last)
    }

    fn until(&self, maps: &mut Maps, done: impl Fn(&Maps, u64) -> bool) -> Result<(), Fault> {
        loop {
            let stable = maps.poll()?;
            if done(maps, stable) {
                return Ok(());
            } else if !maps.has_chores() {
                self.0.recv().expect("the maps have the sender");
            }
        }
    }
}

pub fn maps(cluster: &Cluster) -> Result<(Maps, Pace)> {
    let (dir, (wake, woken)) = (cluster.path(META), mpsc::sync_channel(1));
    let cache = StoreCache::new(Box::new(Partitions::default()), CACHE);
    let wake = Arc::new(move || wake.try_send(()).unwrap_or(()));
    let store =
        Files::open(&dir).and_then(|files| LocalStore::open(files, cache, Pipeline::spawn, wake));
    let store = store.with_context(|| format!("cannot open the store {}", dir.display()))?;
    Ok((Maps::new(Box::new(store), Box::new(ThreeQueues::default()), CACHE), Pace(woken)))
}

/// With no cap: a store may be over its own, and must fit again.
pub fn objects(cluster: &Cluster) -> Result<LocalObjects> {
    let dir = cluster.path(DATA);
    LocalObjects::open(&dir, None)
        .with_context(|| format!("cannot open the store {}", dir.display()))
}
