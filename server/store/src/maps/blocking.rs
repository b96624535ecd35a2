//! A blocking interface to [`Maps`], for callers that have nothing else to do meanwhile.

use super::{staged::Wake, Fault, Maps, OnMiss, Record, Unavailable};
use std::sync::{mpsc, Arc};

/// Waits for a back end's progress.
pub struct BlockingAdapter(mpsc::Receiver<()>);

impl BlockingAdapter {
    /// Returns an adapter, and the callback that its back end must be given.
    pub fn new() -> (Self, Wake) {
        let (wake, woken) = mpsc::sync_channel(1);
        (Self(woken), Arc::new(move || wake.try_send(()).unwrap_or(())))
    }

    /// Ends the open transaction, and waits until there is room for more.
    pub fn submit(&self, maps: &mut Maps) -> Result<(), Fault> {
        maps.commit();
        self.until(maps, |maps, _| !maps.is_congested())
    }

    /// Takes every change to stable storage.
    pub fn sync(&self, maps: &mut Maps) -> Result<(), Fault> {
        let last = maps.commit();
        self.until(maps, |_, stable| stable >= last)
    }

    /// The records of `keys`, whose misses are fetched side by side.
    pub fn get_all(
        &self,
        maps: &mut Maps,
        keys: &[impl AsRef<[u8]>],
    ) -> Result<Vec<Record>, Fault> {
        keys.iter().for_each(|key| _ = maps.get(key.as_ref(), OnMiss::Fetch));
        self.until(maps, |maps, _| !maps.is_fetching())?;
        while maps.next_fetched().is_some() {}
        keys.iter()
            .map(|key| maps.get(key.as_ref(), OnMiss::Stall).map_err(Unavailable::into_fault))
            .collect()
    }

    fn until(&self, maps: &mut Maps, done: impl Fn(&Maps, u64) -> bool) -> Result<(), Fault> {
        loop {
            let stable = maps.poll()?;
            if done(maps, stable) {
                return Ok(());
            } else if !maps.has_work() {
                self.0.recv().expect("the maps have the sender");
            }
        }
    }
}
