//! A mount, as its connection sees it.

use crate::link::Link;
use crate::lookup::Dentries;
use crate::{Inode, Signal, Traffic};
use kinfs_client::{Broken, Cache, Heap, Memory, Token, WorkItem};
use kinfs_proto::meta::Request;
use kinfs_proto::{Ino, Instant, Rank, RequestId};
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

/// The machine that a mount runs on.
pub trait Host {
    /// Its clock.
    fn now(&self) -> Instant;

    /// When the lease starts that comes with the reply to a request which was `sent` then.
    fn lease_start(&self, sent: Instant) -> Instant {
        sent
    }
}

/// Which ways of saving round trips a mount uses. With none, each call is one request at most.
#[derive(Clone, Copy, Debug, Default)]
pub struct Features {
    /// Prefetch and walks.
    pub prefetch: bool,
    /// Deferring changes to what it owns.
    pub defer: bool,
}

/// One mount of the whole file system.
pub struct Mount {
    pub(crate) link: RefCell<Link>,
    pub(crate) inodes: RefCell<BTreeMap<Ino, Rc<Inode>>>,
    pub(crate) dentries: RefCell<Dentries>,
    shared: <Heap as Memory>::Shared,
    host: Box<dyn Host>,
    /// What it does beyond asking.
    pub features: Features,
    /// Raised whenever the cache has changed, and so whenever [`Self::due`] may have.
    pub changed: Rc<Signal>,
}

impl Mount {
    /// A mount that is not connected yet, with so many invalidation `counters`.
    pub fn new(
        host: impl Host + 'static,
        counters: std::ops::RangeInclusive<usize>,
        features: Features,
    ) -> Self {
        let shared = Heap::shared(counters);
        Self {
            link: RefCell::new(Link::new(Cache::new(shared.clone()))),
            inodes: RefCell::default(),
            dentries: RefCell::default(),
            shared,
            host: Box::new(host),
            features,
            changed: Rc::default(),
        }
    }

    /// The time on the host.
    pub fn now(&self) -> Instant {
        self.host.now()
    }

    /// Looks at the cache, or changes it in a way that nobody waits for.
    pub fn peek<T>(&self, look: impl FnOnce(&mut Cache<Heap>) -> T) -> T {
        look(&mut self.link.borrow_mut().cache)
    }

    /// Changes the cache.
    pub fn edit<T>(&self, edit: impl FnOnce(&mut Cache<Heap>) -> T) -> T {
        self.with_link(|link| edit(&mut link.cache))
    }

    pub(crate) fn with_link<T>(&self, edit: impl FnOnce(&mut Link) -> T) -> T {
        let result = edit(&mut self.link.borrow_mut());
        self.changed.raise();
        result
    }

    /// The fast path: whether the copy that has `token` may be used.
    pub fn is_valid(&self, token: Token) -> bool {
        self.shared.is_valid(token, self.now())
    }

    /// A connection has been accepted.
    pub fn connected(&self, rank: Rank) {
        self.with_link(|link| link.connected(rank, self.now()));
    }

    /// The connection has broken.
    pub fn disconnected(&self, rank: Rank) {
        self.with_link(|link| link.disconnected(rank));
    }

    /// Takes in the server's next message.
    pub fn receive(&self, rank: Rank, id: RequestId, body: &[u8]) -> Result<(), Broken> {
        self.with_link(|link| link.receive(rank, id, body, &*self.host))
    }

    /// When to call [`Self::outgoing`].
    pub fn due(&self, rank: Rank) -> Option<Instant> {
        self.link.borrow().due(rank)
    }

    /// Adds what is to be sent to `frames`.
    pub fn outgoing(&self, rank: Rank, frames: &mut Vec<u8>) {
        self.link.borrow_mut().flush(rank, self.now(), frames);
        if self.peek(|cache| cache.has_work()) {
            self.changed.raise();
        }
    }

    /// Sends a message that has no reply.
    pub fn tell(&self, request: &Request<'_>) {
        self.with_link(|link| link.tell(link.route(request), request));
    }

    /// Whether there should be a connection to `rank`.
    pub fn wants(&self, rank: Rank) -> bool {
        self.link.borrow().wants(rank)
    }

    /// Whether the mount has no connection to `rank`, or has given it up.
    pub fn is_down(&self, rank: Rank) -> bool {
        self.link.borrow().is_down(rank)
    }

    /// The number of the last change that was put into the log for `rank`.
    pub fn logged(&self, rank: Rank) -> u64 {
        self.link.borrow().logged[rank]
    }

    /// The counts so far.
    pub fn traffic(&self) -> Traffic {
        self.link.borrow().traffic
    }

    /// Waits for the next file whose lease has ended under a grant.
    pub async fn lapsed(&self) -> kinfs_proto::Ino {
        let ino = self.changed.find(|| self.peek(Cache::next_unmap)).await;
        self.changed.raise();
        ino
    }

    /// Waits for the next chore.
    pub async fn chore(&self) -> WorkItem {
        let chore = self.changed.find(|| self.peek(Cache::next_work_item)).await;
        self.changed.raise();
        chore
    }
}
