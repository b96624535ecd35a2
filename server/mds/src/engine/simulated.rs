//! The engine on a store in memory, for tests and simulations.

use crate::records::{from_value, Log, Table};
use crate::{Config, Engine, Fault, Maps, MemoryStore, Signer};
use kinfs_proto::{ClientId, HashKey, Instant, Time};
use kinfs_store::maps::ThreeQueues;

impl Engine {
    /// A store with an empty file system.
    pub fn format_in_memory(key: HashKey, now: Time) -> MemoryStore {
        let store = MemoryStore::default();
        store.fill(Self::format(key, now));
        store
    }

    /// Starts with a cache of `budget` bytes. For any engine before it on `store`, this is a crash.
    pub fn in_memory(
        (store, budget): (&MemoryStore, usize),
        config: Config,
        signer: Box<dyn Signer>,
        now: Instant,
    ) -> Result<Self, Fault> {
        let maps = Maps::new(Box::new(store.reopen()), Box::new(ThreeQueues::default()), budget);
        Self::start(maps, config, signer, now)
    }

    /// The number of the last change in the log of `client` that would survive a crash.
    pub fn stable_log(store: &MemoryStore, client: ClientId) -> u64 {
        let record = store.stable(Table::Logs.key([client.0]).bytes());
        let log = record.and_then(|record| from_value::<Log>(record.value()?).ok());
        log.unwrap_or_default().applied
    }
}
