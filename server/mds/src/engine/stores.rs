//! Making a store, taking a snapshot of one, and using one without serving it.

use super::Engine;
use crate::handlers::sessions::end_session;
use crate::interface::{Config, Signer};
use crate::records::{from_value, Inode, Log, Superblock, Table, FORMAT};
use kinfs_proto::meta::{HeldName, NewInode};
use kinfs_proto::{data::Mac, ClientId, Generation, HashKey, Ino, Instant, Kind, List};
use kinfs_proto::{Policy, PrincipalId, Time};
use kinfs_store::maps::{BlockingAdapter, Fault, Maps, MemoryStore, Record, Snapshot, ThreeQueues};

struct NoClients;

impl Signer for NoClients {
    fn sign(&self, _: &[u8; 16], _: Ino, _: Generation) -> Mac {
        Mac::default()
    }
}

impl Engine {
    /// The records of an empty file system. Its root has mode 0755, and belongs to root.
    pub fn format(key: HashKey, now: Time) -> [Record; 3] {
        let (kind, uid, gid) = (Kind::Directory, PrincipalId::ROOT, PrincipalId::ROOT);
        let xattrs = List::default();
        let new = NewInode { kind, mode: 0o755, uid, gid, rdev: 0, target: &[], xattrs };
        let root = Inode::new(Ino::ROOT, &new, HeldName::default(), Policy::Adaptive, now);
        [
            Table::Format.key([]).with(&FORMAT),
            Table::Superblock.key([]).with(&Superblock::new(key)),
            Table::Inodes.key([Ino::ROOT.0]).with(&root),
        ]
    }

    /// Ends the engine, and gives its maps once all that it has done is stable.
    pub fn stop(mut self, blocking: &BlockingAdapter) -> Result<Maps, Fault> {
        blocking.sync(self.db.committed_maps(&mut self.parts.cx.store)?)?;
        Ok(self.db.into_maps())
    }

    /// The records as of the last input, and a number above all their inodes. It does not wait.
    pub fn snapshot(&mut self) -> Result<(Snapshot, Ino), Fault> {
        let store = &mut self.parts.cx.store;
        // The inodes that other ranks have made have higher numbers.
        let end =
            if self.parts.layout.is_alone() { store.superblock().next_ino } else { Ino(u64::MAX) };
        Ok((self.db.committed_maps(store)?.snapshot()?, end))
    }

    /// Ends every session in restored `maps`, with its grants, locks and log, and shuts out the
    /// mounts of every other `incarnation`. `sync` makes that stable. The jobs that this leaves are
    /// done at the next start.
    pub fn finish_restore(
        maps: Maps,
        incarnation: u64,
        sync: impl FnOnce(&mut Maps) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        let Self { mut db, mut parts, .. } =
            Self::start(maps, Config::default(), Box::new(NoClients), Instant(0))?;
        for client in parts.cx.sessions.clients() {
            end_session(&mut parts, client);
        }
        parts.cx.store.superblock_mut().incarnation = incarnation;
        sync(db.committed_maps(&mut parts.cx.store)?)
    }

    /// Makes a store in memory with an empty file system, for tests and simulations.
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
