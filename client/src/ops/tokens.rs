//! What a driver's copy of an inode is good for. A warm system call looks at nothing else.

use crate::base::{Memory, Shared, Token};
use crate::coherence::{Need, Snapshot};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicU64, AtomicU8};
use kinfs_proto::{meta::CacheMode, Generation, Instant};

/// In place of a data version: the size is that of contents which no page here belongs to.
const NO_VERSION: u64 = u64::MAX;

/// The validity tokens of one inode, and the versions of its size and its pages.
#[derive(Default)]
pub struct Tokens {
    access: AtomicU64,
    status: AtomicU64,
    contents: AtomicU64,
    grant: AtomicU64,
    /// The data version that the inode's size belongs to. It is stored before the size is.
    size_version: AtomicU64,
    /// The data version that the pages belong to. It only rises, with the page cache frozen.
    page_version: AtomicU64,
    /// Uses of the status since the server was last asked.
    hits: AtomicU8,
    write_shared: AtomicBool,
    /// See [`Snapshot::direct`].
    direct: AtomicBool,
}

impl Tokens {
    /// Whether the copy meets `need`.
    #[inline]
    pub fn meet<M: Memory>(&self, need: Need, shared: &Shared<M>, now: Instant) -> bool {
        let word = match need {
            Need::Access => &self.access,
            Need::Status => &self.status,
            Need::Contents => &self.contents,
        };
        shared.is_valid(Token(word.load(Acquire)), now)
    }

    /// Whether the copy has shown a grant, which may have ended since.
    #[inline]
    pub(super) fn had_grant(&self) -> bool {
        self.grant.load(Relaxed) != Token::NONE.0
    }

    /// Whether the pages are current, under a grant that has not been recalled.
    #[inline]
    pub(super) fn have_grant<M: Memory>(&self, shared: &Shared<M>, now: Instant) -> bool {
        shared.is_valid(Token(self.grant.load(Acquire)), now)
    }

    /// Whether the pages may be mapped as they are.
    #[inline]
    pub fn may_map<M: Memory>(&self, shared: &Shared<M>, now: Instant) -> bool {
        shared.is_valid_for_mapping(Token(self.grant.load(Acquire)), now)
    }

    /// Whether reads and writes go past the page cache.
    #[inline]
    pub fn is_direct(&self) -> bool {
        self.direct.load(Relaxed)
    }

    /// Whether hosts take turns at the file.
    #[inline]
    pub(super) fn is_write_shared(&self) -> bool {
        self.write_shared.load(Relaxed)
    }

    /// The data version that the pages belong to.
    #[inline]
    pub fn page_version(&self) -> Generation {
        Generation(self.page_version.load(Acquire))
    }

    /// Whether the size belongs to `version`. Call it after the size has been used.
    #[inline]
    pub(super) fn is_size_of(&self, version: Generation) -> bool {
        self.size_version.load(SeqCst) == version.0
    }

    #[inline]
    pub(super) fn count_hit(&self) {
        // Once the count is full, readers stop writing to this cache line.
        if let Some(hits) = self.hits.load(Relaxed).checked_add(1) {
            self.hits.store(hits, Relaxed);
        }
    }

    pub(super) fn take_hits(&self) -> u8 {
        self.hits.swap(0, Relaxed)
    }

    /// The inode is about to get the size in `snapshot`.
    pub(super) fn adopt_size(&self, snapshot: &Snapshot) {
        let version = snapshot.later_size.map_or(snapshot.data_version.0, |_| NO_VERSION);
        self.size_version.store(version, SeqCst);
    }

    /// The inode has the attributes in `snapshot`.
    pub(super) fn adopt(&self, snapshot: &Snapshot) {
        self.direct.store(snapshot.direct, Relaxed);
        self.write_shared.store(snapshot.cache_mode == CacheMode::Shared, Relaxed);
        self.access.store(snapshot.access.0, Release);
        self.status.store(snapshot.status.0, Release);
        self.vouch_for_pages(snapshot);
    }

    /// All pages from before the data version in `snapshot` have been dropped.
    pub(super) fn dropped_pages(&self, snapshot: &Snapshot) {
        self.page_version.store(snapshot.data_version.0, Release);
    }

    pub(super) fn vouch_for_pages(&self, snapshot: &Snapshot) {
        let current = self.page_version() == snapshot.data_version;
        let if_current = |token: Token| if current { token.0 } else { Token::NONE.0 };
        self.contents.store(if_current(snapshot.contents), Release);
        self.grant.store(if_current(snapshot.grant), Release);
    }
}
