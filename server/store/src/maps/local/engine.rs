//! The border with redb: it is given a file that verifies its reads, and gives back [`Fault`]s.

use super::checksums::BadBlock;
use super::file::StoreFile;
use crate::lock;
use crate::maps::Fault;
use redb::BackendError;
use redb::Error::{Corrupted, TableDoesNotExist};
use std::io::ErrorKind::{InvalidData, UnexpectedEof};
use std::panic::{self, AssertUnwindSafe};
use std::path::PathBuf;
use std::sync::{Arc, Mutex, Once};
use std::{cell::Cell, fmt};

/// What redb gets when it reads a block that fails its checksum.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum OnDamage {
    /// An I/O error, after which redb does nothing more.
    Fail,
    /// Zeros, which redb refuses as a page. It can still read others.
    Blank,
    /// The damaged bytes.
    Believe,
}

struct Damage {
    policy: OnDamage,
    first: Option<BadBlock>,
}

/// The database's file, with a record of the damage that reads have met.
pub struct EngineFile {
    file: Box<dyn StoreFile>,
    path: PathBuf,
    damage: Mutex<Damage>,
}

impl EngineFile {
    pub fn new(file: Box<dyn StoreFile>, path: PathBuf, policy: OnDamage) -> Arc<Self> {
        Arc::new(Self { file, path, damage: Mutex::new(Damage { policy, first: None }) })
    }

    /// Opens redb with a cache of `cache_bytes`. An empty file gets an empty database.
    pub fn open(self: &Arc<Self>, cache_bytes: usize) -> Result<redb::Database, Fault> {
        let mut builder = redb::Database::builder();
        builder.set_cache_size(cache_bytes);
        self.run(|| Ok(builder.create_with_backend(Storage(self.clone()))?))
    }

    /// Forgets the damage so far, and treats the next as `policy` says.
    pub fn reset(&self, policy: OnDamage) {
        *lock(&self.damage) = Damage { policy, first: None };
    }

    /// The first bad block that a read has met.
    pub fn bad_block(&self) -> Option<BadBlock> {
        lock(&self.damage).first
    }

    /// Runs `work`, which calls redb. Damage can make redb panic, and that becomes a fault too.
    pub fn run<T>(&self, work: impl FnOnce() -> Result<T, redb::Error>) -> Result<T, Fault> {
        let damaged = |what: &dyn fmt::Display| {
            Fault::Damaged(match self.bad_block() {
                Some(bad) => format!("{bad} of {}", self.path.display()),
                None => format!("{}: {what}", self.path.display()),
            })
        };
        match catch_panic(work) {
            Ok(Ok(done)) => Ok(done),
            Ok(Err(redb::Error::Io(error))) => match error.kind() {
                InvalidData | UnexpectedEof => Err(damaged(&error)),
                _ => Err(Fault::io(&self.path, error)),
            },
            Ok(Err(error @ (Corrupted(_) | TableDoesNotExist(_)))) => Err(damaged(&error)),
            Ok(Err(error)) if self.bad_block().is_some() => Err(damaged(&error)),
            Ok(Err(error)) => Err(Fault::io(&self.path, error)),
            Err(message) => Err(damaged(&format_args!("redb has panicked: {message}"))),
        }
    }
}

/// Returns the message if `work` panics. The program's panic hook, which may exit, is not called.
fn catch_panic<T>(work: impl FnOnce() -> T) -> Result<T, String> {
    thread_local!(static CATCHING: Cell<bool> = const { Cell::new(false) });
    static WRAP_HOOK: Once = Once::new();
    WRAP_HOOK.call_once(|| {
        let hook = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            if !CATCHING.get() {
                hook(panic);
            }
        }));
    });
    let was_catching = CATCHING.replace(true);
    let result = panic::catch_unwind(AssertUnwindSafe(work));
    CATCHING.set(was_catching);
    result.map_err(|panic| match panic.downcast::<String>() {
        Ok(message) => *message,
        Err(panic) => panic.downcast_ref::<&str>().copied().unwrap_or_default().into(),
    })
}

struct Storage(Arc<EngineFile>);

impl fmt::Debug for Storage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.path.fmt(f)
    }
}

impl redb::StorageBackend for Storage {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.file.size()?)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let Err(error) = self.0.file.read(offset, out) else { return Ok(()) };
        let is_beyond_end = error.kind() == UnexpectedEof;
        let Some(bad) = BadBlock::of(&error).or(is_beyond_end.then_some(BadBlock(offset))) else {
            return Err(error.into());
        };
        let mut damage = lock(&self.0.damage);
        damage.first.get_or_insert(bad);
        match damage.policy {
            OnDamage::Fail => return Err(error.into()),
            OnDamage::Blank => out.fill(0),
            OnDamage::Believe => {}
        }
        Ok(())
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        Ok(self.0.file.resize(len)?)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(self.0.file.sync()?)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        Ok(self.0.file.write(offset, data)?)
    }
}
