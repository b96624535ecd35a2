//! The copies of inodes, as the client's operations use them.

use crate::pages::{Io, PageTable};
use crate::signal::{Guard, Lock};
use crate::{Client, Lost};
use kinfs_client::ops::driver::{
    self, Inode as _, InodeLock, Mount as _, MountJob, Writing, WHOLE,
};
use kinfs_client::ops::{self, tokens::Tokens, writeback::Writeback};
use kinfs_client::{Error, FileState, Host, Need, Pages as _, PeerHints, Result, Snapshot};
use kinfs_proto::{data, Attrs, Error::Stale, Ino, Time};
use std::cell::{Cell, RefCell, RefMut};
use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::{Rc, Weak};

/// A mount's inodes. Each lives for as long as it is cached, being written, or in use.
pub(crate) struct InodeTable {
    client: Rc<Client>,
    live: RefCell<BTreeMap<Ino, Weak<Inode>>>,
    cached: RefCell<BTreeMap<Ino, Rc<Inode>>>,
    being_written: RefCell<BTreeMap<Ino, Rc<Inode>>>,
}

impl InodeTable {
    pub(crate) fn new(client: &Rc<Client>) -> Self {
        let (live, cached, being_written) = Default::default();
        Self { client: client.clone(), live, cached, being_written }
    }

    pub(crate) fn get(&self, ino: Ino) -> Option<Rc<Inode>> {
        self.live.borrow().get(&ino)?.upgrade()
    }

    pub(crate) fn numbers(&self) -> Vec<Ino> {
        self.live.borrow().keys().copied().collect()
    }

    /// The copy of `ino`, with the cache's latest attributes.
    pub(crate) async fn obtain(self: &Rc<Self>, ino: Ino) -> Result<Rc<Inode>> {
        let attrs = self.client.peek(|cache| cache.obtain(ino)).ok_or(Stale)?.attrs;
        // A new copy keeps the pin until it is dropped.
        let inode = self.get(ino).inspect(|_| self.client.peek(|cache| cache.unpin(ino)));
        let inode = inode.unwrap_or_else(|| Rc::new(Inode::new(self, attrs)));
        self.live.borrow_mut().insert(ino, Rc::downgrade(&inode));
        self.cached.borrow_mut().insert(ino, inode.clone());
        inode.install(false).await?;
        Ok(inode)
    }

    /// Has `ino` dropped as soon as nothing uses it.
    pub(crate) fn uncache(&self, ino: Ino) {
        let _dropped_after_the_borrow = self.cached.borrow_mut().remove(&ino);
    }
}

/// The kernel's inode: a copy of what the cache knows, which pins it there.
pub struct Inode {
    client: Rc<Client>,
    table: Weak<InodeTable>,
    attrs: Cell<Attrs>,
    tokens: Tokens,
    file: Rc<FileState>,
    state_lock: Lock,
    writing: RefCell<Option<Writing>>,
    pages: Rc<PageTable>,
    frozen: Lock,
    /// What the open files of this inode have in common.
    pub(crate) users: Users,
}

/// The state of an inode that only its open files use.
#[derive(Default)]
pub(crate) struct Users {
    pub(crate) open: Cell<usize>,
    /// The kernel's `i_rwsem`. Its holder may wait for other hosts.
    pub(crate) change_lock: Lock,
    /// Held during a change that has several steps, so that no reader on this host sees half of it.
    pub(crate) half_changed: Lock,
    /// How many changes have begun on this host.
    pub(crate) changes: Cell<u64>,
    pub(crate) mapping: Cell<Mapping>,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Mapping {
    #[default]
    Never,
    /// A load from a cached page asks nobody.
    Mapped,
    Unmapped,
}

impl Inode {
    fn new(table: &Rc<InodeTable>, attrs: Attrs) -> Self {
        Self {
            client: table.client.clone(),
            table: Rc::downgrade(table),
            attrs: Cell::new(attrs),
            tokens: Tokens::default(),
            file: Rc::default(),
            state_lock: Lock::default(),
            writing: RefCell::default(),
            pages: Rc::new(PageTable::new(table.client.options().page_size)),
            frozen: Lock::default(),
            users: Users::default(),
        }
    }

    /// The inode's number.
    pub fn ino(&self) -> Ino {
        self.attrs.get().ino
    }

    /// The attributes in this copy, current or not.
    pub fn attrs(&self) -> Attrs {
        self.attrs.get()
    }

    pub(crate) fn pages(&self) -> &Rc<PageTable> {
        &self.pages
    }

    fn table(&self) -> Rc<InodeTable> {
        self.table.upgrade().expect("an inode is used only while it is mounted")
    }

    /// Starts reading the pages that `range` lacks, and waits for them. Some may be gone again by then.
    pub(crate) async fn fetch(&self, range: &Range<u64>) -> Result {
        loop {
            self.frozen.until_free().await;
            let most = self.client.options().run_pages;
            let Some((offset, pages)) = self.pages.begin_read(range, most) else { break };
            ops::read::start_read(self, offset, pages).await?;
        }
        self.pages.wait(range, |state| state.io == Io::Reading).await;
        Ok(())
    }
}

impl Drop for Inode {
    fn drop(&mut self) {
        if let Some(table) = self.table.upgrade() {
            table.live.borrow_mut().remove(&self.ino());
            self.file.evicting();
            self.client.update(|cache| cache.evict(self.ino()));
        }
    }
}

struct LockedInode<'i> {
    inode: &'i Inode,
    writing: RefMut<'i, Option<Writing>>,
    _guard: Guard<'i>,
}

impl InodeLock for LockedInode<'_> {
    fn writing(&mut self) -> Option<&mut Writing> {
        self.writing.as_mut()
    }

    fn begin_writing(&mut self, writing: Writing) -> Result {
        let (table, ino) = (self.inode.table(), self.inode.ino());
        table.being_written.borrow_mut().extend(table.get(ino).map(|inode| (ino, inode)));
        *self.writing = Some(writing);
        Ok(())
    }

    fn end_writing(&mut self) {
        self.inode.table().being_written.borrow_mut().remove(&self.inode.ino());
        *self.writing = None;
    }
}

impl driver::Inode for Inode {
    type Mount = Client;
    type Ref = Rc<Self>;

    fn mount(&self) -> &Client {
        &self.client
    }

    fn ino(&self) -> Ino {
        self.ino()
    }

    fn tokens(&self) -> &Tokens {
        &self.tokens
    }

    fn file(&self) -> &Rc<FileState> {
        &self.file
    }

    fn defers(&self) -> bool {
        self.client.options().defer
    }

    async fn read_from_peers(
        &self,
        job: MountJob<Client>,
        mut hints: PeerHints,
        size: u64,
    ) -> Result {
        let data::Request::Read { offset, len, .. } = job.request else {
            return Err(Error::Protocol);
        };
        while let Some(&hint) = hints.first() {
            let range = offset..size.min(offset + u64::from(len));
            let bytes = self.client.environment().read_from_peer(hint, range).await;
            self.client.update(|cache| cache.count_peer_pages(&hint, 1, bytes.is_some().into()));
            if let Some(bytes) = bytes {
                job.pages.fill(&bytes);
                job.record(Ok(data::Reply::Data), self.client.now());
                return Ok(());
            }
            hints.advance();
        }
        ops::io::start(self.mount(), job).await
    }

    async fn lock_state(&self) -> impl InodeLock {
        self.client.preemption_point().await;
        let _guard = self.state_lock.lock().await;
        LockedInode { inode: self, writing: self.writing.borrow_mut(), _guard }
    }

    async fn obtain(&self, ino: Ino) -> Result<Rc<Self>> {
        self.table().obtain(ino).await
    }

    fn meets(&self, need: Need) -> bool {
        self.tokens.meet(need, self.client.shared(), self.client.now())
    }

    async fn install(&self, _unhurried: bool) -> Result<Snapshot> {
        let _locked = self.lock_state().await;
        let (snapshot, Attrs { size, mtime, ctime, .. }) =
            (ops::inode::snapshot(self)?, self.attrs());
        self.attrs.set(Attrs { size, mtime, ctime, ..snapshot.attrs });
        ops::inode::adopt(self, &snapshot);
        Ok(snapshot)
    }

    fn size(&self) -> u64 {
        self.attrs().size
    }

    fn set_size(&self, size: u64) {
        self.attrs.update(|attrs| Attrs { size, ..attrs });
    }

    fn grow(&self, size: u64) {
        self.set_size(self.size().max(size));
    }

    fn mtime(&self) -> Time {
        self.attrs().mtime
    }

    fn set_mtime(&self, mtime: Time) {
        self.attrs.update(|attrs| Attrs { mtime, ..attrs });
    }

    fn ctime(&self) -> Time {
        self.attrs().ctime
    }

    fn set_ctime(&self, ctime: Time) {
        self.attrs.update(|attrs| Attrs { ctime, ..attrs });
    }

    fn check_locks(&self) {
        if self.client.peek(|cache| cache.inodes.take_lost_locks(self.ino())) {
            self.client.environment().report(self.ino(), Lost::Locks);
        }
    }

    fn report_loss(&self) {
        let ticket = self.client.peek(|cache| cache.inodes.write_ticket(self.ino()));
        self.client.environment().report(self.ino(), Lost::Writes(ticket.map(|it| it.generation)));
    }

    /// This mount has no `lost+found`, and drops what it would have saved there.
    fn salvage_refused(&self) {
        self.client.peek(|cache| cache.losses.take_refused(self.ino()));
    }

    fn salvage_grant(&self, _failed: bool) {
        self.salvage_refused();
    }

    fn evict_when_unused(&self) {
        self.table().uncache(self.ino());
    }
}

impl driver::PageCache for Inode {
    async fn freeze(&self) -> Result<impl Sized> {
        self.client.preemption_point().await;
        Ok(self.frozen.lock().await)
    }

    async fn invalidate(&self, range: &Range<u64>) -> Result {
        self.wait_idle(range).await?;
        self.pages.remove(range, |state| !state.dirty);
        self.pages.find(range, |_| true).map_or(Ok(()), |_| Err(Error::Io))
    }

    async fn discard(&self) {
        self.pages.wait(&WHOLE, |state| state.io != Io::None).await;
        self.pages.remove(&WHOLE, |_| true);
    }

    async fn cut(&self, size: u64) {
        self.set_size(size);
        self.pages.wait(&(size..u64::MAX), |state| state.io != Io::None).await;
        self.pages.zero_from(size);
        self.pages.remove(
            &(size.next_multiple_of(self.client.options().page_size as u64)..u64::MAX),
            |_| true,
        );
    }

    async fn clear_tail(&self, position: u64) -> Result {
        let size = self.size();
        if position > size {
            self.pages.wait(&(size..size + 1), |state| state.io == Io::Reading).await;
            self.pages.zero_from(size);
        }
        Ok(())
    }

    async fn start_writeback(&self, range: &Range<u64>) -> Result {
        self.pages.wait(range, |state| state.dirty && state.io != Io::None).await;
        let dirty = self.pages.find(range, |state| state.dirty);
        let Some(mut writeback) = dirty.and_then(|_| Writeback::begin(self)) else { return Ok(()) };
        let next =
            || self.pages.begin_writeback(range, self.client.options().run_pages, self.size());
        let mut runs = Vec::from_iter(std::iter::from_fn(next)).into_iter();
        while let Some((offset, pages)) = runs.next() {
            // Whoever waits for the pages finds the cause of a failure.
            if writeback.write(offset, pages, runs.len() == 0).await.is_err() {
                break;
            }
        }
        Ok(())
    }

    async fn wait_writeback(&self, range: &Range<u64>) -> Result {
        self.pages.wait(range, |state| state.io == Io::Writeback).await;
        Ok(())
    }

    async fn wait_idle(&self, range: &Range<u64>) -> Result {
        self.pages.wait(range, |state| state.io != Io::None).await;
        Ok(())
    }

    fn first_unwritten(&self, position: u64) -> Option<Range<u64>> {
        self.pages.find(&(position..u64::MAX), |state| state.is_unwritten())
    }

    fn is_clean(&self) -> bool {
        self.first_unwritten(0).is_none()
    }

    fn was_mapped(&self) -> bool {
        self.users.mapping.get() != Mapping::Never
    }

    async fn unmap(&self) {
        if self.was_mapped() {
            self.users.mapping.set(Mapping::Unmapped);
        }
    }

    async fn flush_last(&self, flush: impl AsyncFn() -> Result) -> Result {
        flush().await
    }
}
