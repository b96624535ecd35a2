//! A cache whose server is the test, on a heap that can be made to fail.

use kinfs_client::{
    Broken, Cache, CounterTable, Heap, Map, Memory, Need, OutOfMemory, Shared, Snapshot, Trust,
};
use kinfs_proto::limits::{MAX_COUNTERS, MAX_LOG_BATCH, MIN_COUNTERS};
use kinfs_proto::meta::{CacheMode, Entry, Fact, Grant, HeldName, Outcome, Place, Reply, Request};
use kinfs_proto::meta::{Notice, Rights, Session, Target};
use kinfs_proto::{data::Mac, Attrs, Flags, Generation, HashKey, Ino, Instant, Kind, List, Name};
use kinfs_proto::{NameHash, Policy, Position, PrincipalId, Time, Version};
pub use kinfs_proto::{Rank, Ranks};
use std::cell::Cell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

pub const ROOT: Ino = Ino::ROOT;
pub const FILE: Ino = Ino(2);
pub const LEASE: Duration = Duration::from_secs(10);
pub const KEY: HashKey = HashKey { k0: 1, k1: 2 };
pub const SESSION: Session = Session {
    root: ROOT,
    lease_ms: LEASE.as_millis() as u32,
    key: KEY,
    incarnation: 0,
    resumed: false,
    applied: 0,
    delegation_revoked: false,
    read_only: false,
    root_squash: false,
    peer_epoch: 0,
    ranks: Ranks(0),
    transfers: 0,
};

thread_local! {
    /// How many more allocations succeed.
    pub static BUDGET: Cell<usize> = const { Cell::new(usize::MAX) };
    /// The most invalidation counters that can be allocated.
    pub static LARGEST_TABLE: Cell<usize> = const { Cell::new(usize::MAX) };
}

fn allocate() -> Result<(), OutOfMemory> {
    BUDGET.get().checked_sub(1).map(|left| BUDGET.set(left)).ok_or(OutOfMemory)
}

pub struct Scarce;
pub struct ScarceMap<K, V>(BTreeMap<K, V>);

impl<K, V> Default for ScarceMap<K, V> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<K: Ord + Copy, V> Map<K, V> for ScarceMap<K, V> {
    fn count(&self) -> usize {
        self.0.len()
    }

    fn get(&self, key: &K) -> Option<&V> {
        self.0.get(key)
    }

    fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        self.0.get_mut(key)
    }

    fn insert(&mut self, key: K, value: V) -> Result<(), OutOfMemory> {
        allocate().map(|()| drop(self.0.insert(key, value)))
    }

    fn remove(&mut self, key: &K) -> Option<V> {
        self.0.remove(key)
    }

    fn find_from<R>(&mut self, key: &K, read: impl FnOnce(K, &V) -> R) -> Option<R> {
        self.0.find_from(key, read)
    }
}

#[derive(Default)]
pub struct ScarceCounters(<Heap as Memory>::Counters);

impl CounterTable for ScarceCounters {
    fn counters(&self) -> &[AtomicU64] {
        self.0.counters()
    }

    fn allocate(&self, len: usize) -> Result<(), OutOfMemory> {
        (len <= LARGEST_TABLE.get()).then(|| self.0.allocate(len)).ok_or(OutOfMemory)?
    }
}

impl Memory for Scarce {
    type Map<K: Ord + Copy, V> = ScarceMap<K, V>;
    type Bytes = Box<[u8]>;
    type Vec<T> = Box<[T]>;
    type Arc<T> = Rc<T>;
    type Counters = ScarceCounters;
    type Shared = Rc<Shared<Self>>;

    fn filled<T>(len: usize, make: impl FnMut() -> T) -> Result<Box<[T]>, OutOfMemory> {
        allocate().and_then(|()| Heap::filled(len, make))
    }

    fn try_new_arc<T>(value: T) -> Result<Rc<T>, T> {
        match allocate() {
            Ok(()) => Ok(Rc::new(value)),
            Err(OutOfMemory) => Err(value),
        }
    }

    fn zeroed(len: usize) -> Result<Self::Bytes, OutOfMemory> {
        allocate().and_then(|()| Heap::zeroed(len))
    }
}

pub fn attrs(ino: Ino, generation: u64) -> Attrs {
    let time = Time::default();
    Attrs {
        ino,
        version: Version(generation),
        generation: Generation(generation),
        kind: if ino == ROOT { Kind::Directory } else { Kind::File },
        mode: 0o644,
        uid: PrincipalId::ROOT,
        gid: PrincipalId::ROOT,
        flags: Flags::NONE,
        xattrs: Version(0),
        policy: Policy::Adaptive,
        rdev: 0,
        nlink: 1,
        size: 0,
        allocated: 0,
        inline: false,
        atime: time,
        mtime: time,
        ctime: time,
        btime: time,
    }
}

pub fn files(numbers: std::ops::Range<u64>) -> impl Iterator<Item = Attrs> {
    numbers.map(|number| attrs(Ino(number), 1))
}

pub fn fact(attrs: Attrs, rights: Rights, exact: bool) -> Fact<'static> {
    Fact::Inode { attrs, rights, cache_mode: CacheMode::Notify, exact, read: Mac::default() }
}

/// The fact that `ino` is at `generation`, with every right.
pub fn trusted(ino: Ino, generation: u64) -> Fact<'static> {
    fact(attrs(ino, generation), Rights::ACCESS | Rights::STATUS, true)
}

pub fn place(name: &str) -> Place<'_> {
    Place { dir: ROOT, name: Name::new(name.as_bytes()).unwrap() }
}

pub fn hash(name: &str) -> NameHash {
    KEY.hash(place(name).name)
}

pub const TARGET: Target = Target { ino: FILE, kind: Kind::File };

pub fn entries<'a>(names: &[&'a str]) -> Vec<Entry<'a>> {
    names.iter().map(|name| Entry { name: place(name).name, target: TARGET }).collect()
}

pub struct Rig {
    pub cache: Cache<Scarce>,
    pub shared: Rc<Shared<Scarce>>,
    pub now: Instant,
}

impl Rig {
    /// A rig that is attached, with a lease, and with the root pinned.
    pub fn new() -> Self {
        let shared = Rc::new(Shared::new(MIN_COUNTERS..=MAX_COUNTERS).unwrap());
        let mut rig = Self { cache: Cache::new(shared.clone()), shared, now: Instant(1) };
        let attach = Request::Attach { path: b"", root: None };
        let attached = Outcome::Attached { session: SESSION };
        rig.answer(attach, attached, &[trusted(ROOT, 1)], |cache| assert!(cache.inodes.pin(ROOT)))
            .unwrap();
        rig.ask(Request::Renew, Outcome::Done, &[]).unwrap();
        rig
    }

    /// Like [`Self::new`], with [`FILE`] pinned at generation one.
    pub fn with_file() -> Self {
        let mut rig = Self::new();
        rig.look_up_file();
        rig
    }

    /// A whole exchange. The caller does `meanwhile` before it lets go of the reply.
    pub fn answer(
        &mut self,
        request: Request<'_>,
        outcome: Outcome<'_>,
        facts: &[Fact<'_>],
        meanwhile: impl FnOnce(&mut Cache<Scarce>),
    ) -> Result<(), Broken> {
        self.cache.sending(Rank::ROOT, &request);
        let reply = Reply { outcome, facts: List::new(facts), clock: Default::default() };
        self.cache.replied(Rank::ROOT, &request, &reply, self.now)?;
        meanwhile(&mut self.cache);
        self.cache.finished(&reply);
        Ok(())
    }

    pub fn ask(
        &mut self,
        request: Request<'_>,
        outcome: Outcome<'_>,
        facts: &[Fact<'_>],
    ) -> Result<(), Broken> {
        self.answer(request, outcome, facts, |_| {})
    }

    /// A request about [`FILE`] that succeeds.
    pub fn ask_file(&mut self, request: Request<'_>, facts: &[Fact<'_>]) -> Result<(), Broken> {
        self.ask(request, Outcome::Inode { ino: FILE }, facts)
    }

    pub fn stat(&mut self, fact: Fact<'_>) -> Result<(), Broken> {
        self.ask_file(Need::Status.question(FILE, Version(0), 0), &[fact])
    }

    /// Finds [`FILE`] under the name `f`, and pins it.
    pub fn look_up_file(&mut self) {
        let (place, found) = (place("f"), Outcome::Inode { ino: FILE });
        let facts = [trusted(FILE, 1), Fact::Name { place, target: Some(TARGET), held: true }];
        self.answer(Request::Lookup { place }, found, &facts, |cache| {
            assert!(cache.inodes.pin(FILE))
        })
        .unwrap();
    }

    pub fn acquire(&mut self, grant: Grant, generation: u64) {
        let granted = Fact::Granted { ino: FILE, grant, write: Mac::default() };
        let facts = [trusted(FILE, generation), granted];
        self.ask_file(Request::Acquire { ino: FILE, grant }, &facts).unwrap();
    }

    /// Lists the root from `from` up to `next`.
    pub fn list(&mut self, from: NameHash, next: NameHash, names: &[&str]) -> Result<(), Broken> {
        let entries = entries(names);
        let outcome = Outcome::Entries { entries: List::new(&entries), next, held: true };
        self.ask(Request::List { dir: ROOT, from, to: NameHash::END }, outcome, &[])
    }

    /// Answers a `Prefetch` of the root with all of its `entries`, and `facts` about them.
    pub fn prefetch(&mut self, entries: &[(&str, Ino)], facts: &[Fact<'_>]) {
        let entry = |&(name, ino)| {
            let described = facts.iter().find_map(|fact| match fact {
                Fact::Inode { attrs, .. } if attrs.ino == ino => Some(attrs.kind),
                _ => None,
            });
            let kind = described.unwrap_or(TARGET.kind);
            Entry { name: place(name).name, target: Target { ino, kind } }
        };
        let mut entries: Vec<_> = entries.iter().map(entry).collect();
        entries.sort_by_cached_key(|entry| KEY.hash(entry.name));
        let (from, next, entries) = (NameHash::FIRST, NameHash::END, List::new(&entries));
        let request = Request::Prefetch { dir: ROOT, at: None, most: 0 };
        self.ask(request, Outcome::Fragments { from, next, entries }, facts).unwrap();
    }

    /// Like [`Self::prefetch`], for `files` that are each named by its number.
    pub fn prefetch_files(&mut self, files: impl IntoIterator<Item = Attrs>) {
        let files: Vec<_> =
            files.into_iter().map(|attrs| (attrs.ino.0.to_string(), attrs)).collect();
        let entries: Vec<_> = files.iter().map(|(name, attrs)| (&name[..], attrs.ino)).collect();
        let facts: Vec<_> =
            files.iter().map(|&(_, attrs)| fact(attrs, Rights::ALL, true)).collect();
        self.prefetch(&entries, &facts);
    }

    pub fn notice(&mut self, notice: Notice) {
        self.cache.notice(Rank::ROOT, notice).unwrap();
    }

    /// Another client is changing `name` in the root.
    pub fn invalidate(&mut self, name: &str) {
        self.notice(Notice::Invalidate { ino: ROOT, rights: Rights::NONE, name: Some(hash(name)) });
    }

    pub fn snapshot(&self) -> Snapshot {
        self.cache.inodes.snapshot(FILE).unwrap()
    }

    pub fn trusts(&self, need: Need) -> bool {
        self.cache.inodes.trust(FILE, need, self.now) == Trust::Current
    }

    /// `None` if it has to ask, or else whether the name exists.
    pub fn resolves(&mut self, name: &str) -> Option<bool> {
        self.cache.resolve(place(name), self.now).map(|resolved| resolved.target.is_some())
    }

    /// The `GiveBack` that is due, if any.
    pub fn give_back(&mut self, piggyback: bool) -> Option<(Position, Vec<Ino>, Vec<HeldName>)> {
        match self.cache.links[Rank::ROOT].give_back(
            self.now,
            piggyback,
            &mut [0; MAX_LOG_BATCH],
        )? {
            Request::GiveBack { seen, inodes, names, .. } => {
                Some((seen, inodes.iter().collect(), names.iter().collect()))
            }
            other => panic!("{other:?}"),
        }
    }

    /// What is given back beside another message, once it has waited long enough.
    pub fn give_back_later(&mut self) -> Option<(Position, Vec<Ino>, Vec<HeldName>)> {
        self.give_back(true).or_else(|| {
            self.now = self.now + LEASE / 5;
            self.give_back(true)
        })
    }
}
