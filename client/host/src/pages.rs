//! The page cache of one file, and the runs of pages that requests move.

use crate::Signal;
use kinfs_client::{Heap, Result};
use std::cell::{Cell, Ref, RefCell};
use std::collections::BTreeMap;
use std::{ops::Range, rc::Rc};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Io {
    None,
    /// The page has no contents yet.
    Reading,
    Writeback,
}

#[derive(Clone, Copy)]
pub(crate) struct State {
    pub(crate) io: Io,
    pub(crate) dirty: bool,
}

impl State {
    pub(crate) fn is_unwritten(self) -> bool {
        self.dirty || self.io == Io::Writeback
    }
}

struct Page {
    bytes: Vec<u8>,
    state: State,
}

/// The cached pages of one file. Every range is one of bytes, and stands for the pages that it touches.
pub(crate) struct PageTable {
    page_size: u64,
    /// The pages by the offset at which they start.
    pages: RefCell<BTreeMap<u64, Page>>,
    io_ended: Signal,
}

impl PageTable {
    pub(crate) fn new(page_size: usize) -> Self {
        Self { page_size: page_size as u64, pages: RefCell::default(), io_ended: Signal::default() }
    }

    fn start_of(&self, offset: u64) -> u64 {
        offset - offset % self.page_size
    }

    fn keys(&self, range: &Range<u64>) -> Range<u64> {
        if range.is_empty() {
            0..0
        } else {
            self.start_of(range.start)..range.end
        }
    }

    /// The range of each page in `range`, cached or not.
    pub(crate) fn split(&self, range: &Range<u64>) -> impl Iterator<Item = Range<u64>> + '_ {
        self.keys(range).step_by(self.page_size as usize).map(|start| start..start + self.page_size)
    }

    pub(crate) fn state(&self, page: &Range<u64>) -> Option<State> {
        self.pages.borrow().get(&page.start).map(|page| page.state)
    }

    /// The first cached page in `range` whose state is `wanted`.
    pub(crate) fn find(
        &self,
        range: &Range<u64>,
        wanted: impl Fn(State) -> bool,
    ) -> Option<Range<u64>> {
        let pages = self.pages.borrow();
        let (&start, _) = pages.range(self.keys(range)).find(|(_, page)| wanted(page.state))?;
        Some(start..start + self.page_size)
    }

    /// Waits until no page in `range` is `busy`.
    pub(crate) async fn wait(&self, range: &Range<u64>, busy: impl Fn(State) -> bool) {
        self.io_ended.until(|| self.find(range, &busy).is_none()).await;
    }

    /// Drops the pages in `range` whose state is `unwanted`.
    pub(crate) fn remove(&self, range: &Range<u64>, unwanted: impl Fn(State) -> bool) {
        let keys = self.keys(range);
        self.pages
            .borrow_mut()
            .retain(|start, page| !keys.contains(start) || !unwanted(page.state));
    }

    /// The bytes of `range`, if all its pages have their contents.
    pub(crate) fn read(&self, range: &Range<u64>) -> Option<Vec<u8>> {
        let pages = self.pages.borrow();
        let byte = |offset| {
            let page =
                pages.get(&self.start_of(offset)).filter(|page| page.state.io != Io::Reading)?;
            Some(page.bytes[(offset % self.page_size) as usize])
        };
        range.clone().map(byte).collect()
    }

    /// Stores `bytes`, and makes their pages dirty. A page that is not cached starts as zeros.
    pub(crate) fn write(&self, offset: u64, bytes: &[u8]) {
        let mut pages = self.pages.borrow_mut();
        for (offset, &byte) in (offset..).zip(bytes) {
            let page =
                pages.entry(self.start_of(offset)).or_insert_with(|| self.new_page(Io::None));
            page.bytes[(offset % self.page_size) as usize] = byte;
            page.state.dirty = true;
        }
    }

    /// Zeroes the page that has `offset`, from there on.
    pub(crate) fn zero_from(&self, offset: u64) {
        if let Some(page) = self.pages.borrow_mut().get_mut(&self.start_of(offset)) {
            page.bytes[(offset % self.page_size) as usize..].fill(0);
        }
    }

    fn new_page(&self, io: Io) -> Page {
        Page { bytes: vec![0; self.page_size as usize], state: State { io, dirty: false } }
    }

    /// The first run of at most `most` adjacent pages in `pages`.
    fn first_run(mut pages: impl Iterator<Item = Range<u64>>, most: usize) -> Option<Range<u64>> {
        let first = pages.next()?;
        let join = |run: Range<u64>, page: Range<u64>| {
            run.start..if page.start == run.end { page.end } else { run.end }
        };
        Some(pages.take(most - 1).fold(first, join))
    }

    /// Adds the first run of pages that `range` lacks, to be read in. Gives their offset too.
    pub(crate) fn begin_read(
        self: &Rc<Self>,
        range: &Range<u64>,
        most: usize,
    ) -> Option<(u64, Pages)> {
        let run =
            Self::first_run(self.split(range).filter(|page| self.state(page).is_none()), most)?;
        for page in self.split(&run) {
            self.pages.borrow_mut().insert(page.start, self.new_page(Io::Reading));
        }
        let bytes = vec![0; (run.end - run.start) as usize];
        Some((
            run.start,
            Pages::new(bytes, Some(Cached { table: self.clone(), run, io: Io::Reading })),
        ))
    }

    /// Puts the first run of dirty pages in `range` under writeback, for a file of `size` bytes.
    pub(crate) fn begin_writeback(
        self: &Rc<Self>,
        range: &Range<u64>,
        most: usize,
        size: u64,
    ) -> Option<(u64, Pages)> {
        let next_dirty = |from| self.find(&(from..range.end), |state| state.dirty);
        let run = Self::first_run(
            std::iter::successors(next_dirty(range.start), |page| next_dirty(page.end)),
            most,
        )?;
        for (_, page) in self.pages.borrow_mut().range_mut(run.clone()) {
            page.state = State { io: Io::Writeback, dirty: false };
        }
        let bytes = self.read(&(run.start..run.end.min(size))).expect("dirty pages have contents");
        Some((
            run.start,
            Pages::new(bytes, Some(Cached { table: self.clone(), run, io: Io::Writeback })),
        ))
    }
}

/// The part of a page cache that a run is being moved into or out of.
struct Cached {
    table: Rc<PageTable>,
    run: Range<u64>,
    io: Io,
}

/// The bytes that one request moves.
pub struct Pages {
    bytes: RefCell<Vec<u8>>,
    cached: Option<Cached>,
    settled: Cell<bool>,
}

impl Pages {
    fn new(bytes: Vec<u8>, cached: Option<Cached>) -> Self {
        Self { bytes: bytes.into(), cached, settled: Cell::new(false) }
    }

    pub(crate) fn contents(&self) -> Ref<'_, Vec<u8>> {
        self.bytes.borrow()
    }
}

impl From<&[u8]> for Pages {
    fn from(bytes: &[u8]) -> Self {
        Self::new(bytes.into(), None)
    }
}

impl kinfs_client::Pages<Heap> for Pages {
    fn private(len: usize) -> Result<Self> {
        Ok(Self::new(vec![0; len], None))
    }

    fn none() -> Self {
        Self::new(Vec::new(), None)
    }

    fn bytes(&self) -> usize {
        self.contents().len()
    }

    fn footprint(&self) -> u64 {
        self.cached.as_ref().map_or(self.bytes() as u64, |cached| cached.run.end - cached.run.start)
    }

    fn is_writeback(&self) -> bool {
        self.cached.as_ref().is_some_and(|cached| cached.io == Io::Writeback)
    }

    fn fill(&self, bytes: &[u8]) {
        let len = self.bytes();
        self.bytes.replace(bytes.iter().copied().chain(std::iter::repeat(0)).take(len).collect());
    }

    fn to_bytes(&self) -> Result<Box<[u8]>> {
        Ok(self.contents()[..].into())
    }

    fn settle(&self) {
        self.settled.set(true);
    }
}

impl Drop for Pages {
    fn drop(&mut self) {
        let Some(Cached { table, run, io }) = &self.cached else { return };
        let (bytes, settled) = (self.bytes.borrow(), self.settled.get());
        let mut fetched = bytes.chunks(table.page_size as usize).filter(|_| *io == Io::Reading);
        for (_, page) in table.pages.borrow_mut().range_mut(run.clone()) {
            page.state = State { io: Io::None, dirty: page.state.dirty || !settled };
            if let Some(bytes) = fetched.next() {
                page.bytes.copy_from_slice(bytes);
            }
        }
        if *io == Io::Reading && !settled {
            table.remove(run, |_| true);
        }
        table.io_ended.raise();
    }
}
