//! A file's head: its fence, and an [`Entry`] for each object that there may be. It is metadata, and
//! in that pool. It stays until the file is removed.
//!
//! Each change replaces the summary, and only if that is still what was read.

use super::{blocks::BLOCK, entry::Entry};
use crate::cache::Class;
use crate::objects::{extent::Index, ObjectError, Writer};
use crate::pools::{unless_absent, Pools};
use kinfs_proto::{decode, to_vec, Generation, Ino};
use kinfs_rados::{is_unmet, Pairs, WhenFull, Write};
use layout::Summary;
use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::{io, ops::Range};

pub const PREFIX: &str = "file.";
/// The key of the summary. An object's key is its index in hexadecimal, and so sorts above this.
const SUMMARY: &str = "!";
/// The key that marks a head as the placeholder for a lost one. It sorts below the summary's.
const LOST: &str = " lost";
/// The objects that are read, and changed, at a time.
pub const PAGE: usize = 512;

mod layout {
    kinfs_proto::wire_struct! {
        #[derive(Default)]
        pub struct Summary {
            pub fence: kinfs_proto::Generation,
            pub allocated: u64,
            /// The version rises with each change. It starts at random, so that a new head differs
            /// from one that has been removed.
            pub version: u64,
        }
    }
}

/// An object's new entry, or none if it is to be taken off the list.
pub type Change = (Index, Option<Entry>);

/// A head, and some of its entries, as they were read.
pub struct Head<'a> {
    pools: &'a Pools,
    name: String,
    pub exists: bool,
    /// Whether this head keeps only the fence of a file whose own head is lost.
    pub is_placeholder: bool,
    summary: Summary,
    pub objects: BTreeMap<Index, Entry>,
    /// The rest of the requested indexes, which have not been read.
    pub rest: Range<u64>,
}

fn key(index: Index) -> String {
    format!("{:011x}", index.0)
}

fn parse(pairs: Pairs) -> io::Result<BTreeMap<Index, Entry>> {
    let object = |(key, value): (String, Vec<u8>)| {
        Some((Index(u64::from_str_radix(&key, 16).ok()?), Entry::decode(&value)?))
    };
    pairs.into_iter().map(object).collect::<Option<_>>().ok_or_else(malformed)
}

fn malformed() -> io::Error {
    io::Error::other("the record of its objects is malformed")
}

impl<'a> Head<'a> {
    /// Reads a head with its entry at `index`, if there is one. A head that does not exist is empty.
    pub fn read(pools: &'a Pools, ino: Ino, index: Option<Index>) -> io::Result<Self> {
        let name = format!("{PREFIX}{:x}", ino.0);
        let keys = Vec::from_iter([LOST.into(), SUMMARY.into()].into_iter().chain(index.map(key)));
        let read = pools.of(Class::Metadata).get(&name, &keys);
        let mut pairs = unless_absent(read)?.unwrap_or_default();
        let is_placeholder = pairs.extract_if(.., |(key, _)| key == LOST).next().is_some();
        let stored = pairs.extract_if(.., |(key, _)| key == SUMMARY).next();
        let summary = match &stored {
            Some((_, bytes)) => decode(bytes).map_err(|_| malformed())?,
            None => {
                Summary { version: RandomState::new().hash_one(ino.0) >> 1, ..Summary::default() }
            }
        };
        let (exists, objects) = (stored.is_some(), parse(pairs)?);
        Ok(Self { pools, name, exists, is_placeholder, summary, objects, rest: 0..0 })
    }

    /// Reads a head with a page of its entries among `indexes`.
    pub fn read_page(pools: &'a Pools, ino: Ino, indexes: Range<u64>) -> io::Result<Self> {
        let head = Self::read(pools, ino, None)?;
        if !head.exists {
            return Ok(Self { rest: indexes.end..indexes.end, ..head });
        }
        let first = indexes.start;
        let after = first.checked_sub(1).map_or(SUMMARY.into(), |before| key(Index(before)));
        let most = indexes.end.saturating_sub(first).clamp(1, PAGE as u64) as usize;
        let page = pools.of(Class::Metadata).scan(&head.name, (&after, ""), most);
        let (pairs, more) = unless_absent(page)?.unwrap_or_default();
        let mut objects = parse(pairs)?;
        let last = objects.keys().next_back().filter(|_| more);
        let rest = last.map_or(indexes.end, |last| indexes.end.min(last.0 + 1))..indexes.end;
        objects.retain(|index, _| indexes.contains(&index.0));
        Ok(Self { objects, rest, ..head })
    }

    pub fn fence(&self) -> Generation {
        self.summary.fence
    }

    /// The bytes of all the file's blocks.
    pub fn allocated(&self) -> u64 {
        self.summary.allocated
    }

    /// The version that the next change gives the head, which is above the epoch of each entry.
    pub fn next_version(&self) -> u64 {
        self.summary.version.wrapping_add(1)
    }

    /// Fails if `writer` is behind the fence.
    pub fn admit(&self, writer: Writer) -> Result<(), ObjectError> {
        (self.fence() <= writer.generation).then_some(()).ok_or(ObjectError::Fenced)
    }

    /// The entry at `index`, if that is among those that were read.
    pub fn entry(&self, index: Index) -> Option<Entry> {
        self.objects.get(&index).copied()
    }

    /// The entry at `index`, or the one with which the next change would list the object.
    pub fn entry_or_new(&self, index: Index) -> Entry {
        self.entry(index).unwrap_or(Entry::new(self.next_version()))
    }

    /// Makes the `changes` that change anything. Returns false if somebody else has changed the head
    /// since it was read.
    pub fn change(&mut self, mut changes: Vec<Change>) -> io::Result<bool> {
        changes.retain(|&(index, new)| self.entry(index) != new);
        Ok(changes.is_empty() || self.store(&changes, self.fence())?)
    }

    /// Makes the head exist, with at least that `fence`. The result is as for [`Self::change`].
    pub fn raise_fence(&mut self, fence: Generation) -> io::Result<bool> {
        Ok((self.exists && fence <= self.fence()) || self.store(&[], fence)?)
    }

    /// Takes the place of a lost head, with at least that `fence`: as a mark of the loss if the file
    /// is `still_lost`, or else as the head of an empty file. False as for [`Self::change`].
    pub fn replace_lost(&self, fence: Generation, still_lost: bool) -> io::Result<bool> {
        // A file that takes up nothing would not be expected to have contents.
        let allocated = if still_lost { BLOCK } else { 0 };
        let summary =
            Summary { fence: fence.max(self.fence()), allocated, version: self.next_version() };
        let change = self.if_unchanged().clear().set(&[(SUMMARY, to_vec(&summary))]);
        let change = if still_lost { change.set(&[(LOST, "lost")]) } else { change };
        met(change.run(&self.name, WhenFull::Proceed))
    }

    /// An operation that does something only if the head is as it was read.
    fn if_unchanged(&self) -> Write<'a> {
        let change = self.pools.of(Class::Metadata).change();
        match self.exists {
            true => change.if_value(SUMMARY, &to_vec(&self.summary)),
            false => change.create(false).if_value(SUMMARY, &[]),
        }
    }

    fn store(&mut self, changes: &[Change], fence: Generation) -> io::Result<bool> {
        let (mut allocated, mut grown, mut freed) = (self.allocated(), 0, 0);
        for &(index, new) in changes {
            let [old, new] = [self.entry(index), new].map(|it| it.unwrap_or(Entry::new(0)));
            allocated = (allocated + new.blocks.bytes()).saturating_sub(old.blocks.bytes());
            grown += new.written.bytes().saturating_sub(old.written.bytes());
            freed += old.written.bytes().saturating_sub(new.written.bytes());
        }
        let summary = Summary { fence, allocated, version: self.next_version() };
        let set = changes.iter().filter_map(|&(index, new)| Some((key(index), new?.encode())));
        let set = Vec::from_iter(set.chain([(SUMMARY.into(), to_vec(&summary))]));
        let unset = Vec::from_iter(changes.iter().filter(|it| it.1.is_none()).map(|it| key(it.0)));
        if !met(self.if_unchanged().set(&set).unset(&unset).run(&self.name, WhenFull::Proceed))? {
            return Ok(false);
        }
        (self.exists, self.summary) = (true, summary);
        for &(index, new) in changes {
            match new {
                Some(entry) => self.objects.insert(index, entry),
                None => self.objects.remove(&index),
            };
        }
        self.pools.room.count(grown, freed);
        Ok(true)
    }

    /// Removes the head, whose last entries are those that were read. False as for [`Self::change`].
    pub fn remove(&self) -> io::Result<bool> {
        let done = met(self.if_unchanged().remove().run(&self.name, WhenFull::Proceed))?;
        if done {
            self.pools.room.count(0, self.objects.values().map(|it| it.written.bytes()).sum());
        }
        Ok(done)
    }
}

/// Whether an operation's conditions held.
pub fn met(result: io::Result<u64>) -> io::Result<bool> {
    match result {
        Err(error) if is_unmet(&error) => Ok(false),
        result => result.map(|_| true),
    }
}
