//! A file's head: its fence, and which of its objects there may be. It is metadata, and in that pool.
//!
//! Each change replaces the summary, and only if that is still what was read.

use super::blocks::Blocks;
use crate::objects::{extent::Index, ObjectError, Writer};
use crate::pools::unless_absent;
use kinfs_proto::{decode, to_vec, Generation, Ino};
use kinfs_rados::{is_unmet, Pairs, Pool, WhenFull};
use std::hash::{BuildHasher, RandomState};
use std::io;

pub const PREFIX: &str = "file.";
/// The key of the summary. Those of the objects are their indexes in hexadecimal, and so above it.
const SUMMARY: &str = "!";
/// The objects that are read, and changed, at a time.
pub const PAGE: usize = 512;

mod layout {
    kinfs_proto::wire_struct! {
        #[derive(Default)]
        pub struct Summary {
            pub fence: kinfs_proto::Generation,
            pub allocated: u64,
            /// New at each change, even after the head has been removed.
            pub stamp: u64,
        }
    }
}

/// A head, and some of its objects, as they were read.
pub struct Head<'a> {
    pool: &'a Pool,
    name: String,
    stored: Vec<u8>,
    pub fence: Generation,
    pub allocated: u64,
    /// In order.
    pub objects: Vec<(Index, Blocks)>,
}

fn key(index: Index) -> String {
    format!("{:011x}", index.0)
}

fn parse(pairs: Pairs) -> io::Result<Vec<(Index, Blocks)>> {
    let object = |(key, value): (String, Vec<u8>)| {
        Some((Index(u64::from_str_radix(&key, 16).ok()?), Blocks(value.try_into().ok()?)))
    };
    pairs.into_iter().map(object).collect::<Option<_>>().ok_or_else(malformed)
}

fn malformed() -> io::Error {
    io::Error::other("the record of its objects is malformed")
}

impl<'a> Head<'a> {
    /// With the object at `index`, if there is one. A file with nothing has an empty head.
    pub fn read(pool: &'a Pool, ino: Ino, index: Option<Index>) -> io::Result<Self> {
        let name = format!("{PREFIX}{:x}", ino.0);
        let keys = Vec::from_iter([SUMMARY.into()].into_iter().chain(index.map(key)));
        let mut pairs = unless_absent(pool.get(&name, &keys))?.unwrap_or_default();
        let stored = pairs.extract_if(.., |(key, _)| key == SUMMARY).next().unwrap_or_default().1;
        let summary = if stored.is_empty() { Ok(Default::default()) } else { decode(&stored) };
        let layout::Summary { fence, allocated, .. } = summary.map_err(|_| malformed())?;
        Ok(Self { pool, name, stored, fence, allocated, objects: parse(pairs)? })
    }

    /// With a page of the objects from `first` on. Says whether there may be more.
    pub fn read_from(pool: &'a Pool, ino: Ino, first: Index) -> io::Result<(Self, bool)> {
        let head = Self::read(pool, ino, None)?;
        let after = first.0.checked_sub(1).map_or(SUMMARY.into(), |before| key(Index(before)));
        let page = (!head.stored.is_empty())
            .then(|| unless_absent(pool.scan(&head.name, (&after, ""), PAGE)));
        let (pairs, more) = page.transpose()?.flatten().unwrap_or_default();
        Ok((Self { objects: parse(pairs)?, ..head }, more))
    }

    /// Fails if `writer` is behind the fence.
    pub fn admit(&self, writer: Writer) -> Result<(), ObjectError> {
        (self.fence <= writer.generation).then_some(()).ok_or(ObjectError::Fenced)
    }

    /// The blocks of the object at `index`, if that is among those that were read.
    pub fn blocks(&self, index: Index) -> Option<Blocks> {
        let place = self.objects.binary_search_by_key(&index, |object| object.0).ok()?;
        Some(self.objects[place].1)
    }

    /// Gives objects new blocks, or with none takes them off the list, and raises the fence to `fence`.
    /// False if somebody else has changed the head since it was read.
    pub fn change(
        &mut self,
        changes: &[(Index, Option<Blocks>)],
        fence: Generation,
    ) -> io::Result<bool> {
        let changes =
            Vec::from_iter(changes.iter().filter(|&&(index, new)| self.blocks(index) != new));
        if changes.is_empty() && fence <= self.fence {
            return Ok(true);
        }
        let bytes = |blocks: Option<Blocks>| blocks.map_or(0, |blocks| blocks.bytes());
        let allocated = changes.iter().fold(self.allocated, |sum, &&(index, new)| {
            (sum + bytes(new)).saturating_sub(bytes(self.blocks(index)))
        });
        let (fence, stamp) = (fence.max(self.fence), RandomState::new().hash_one(&self.stored));
        let summary = to_vec(&layout::Summary { fence, allocated, stamp });
        let set =
            changes.iter().filter_map(|(index, new)| Some((key(*index), &new.as_ref()?.0[..])));
        let set = Vec::from_iter(set.chain([(SUMMARY.into(), &summary[..])]));
        let unset = Vec::from_iter(changes.iter().filter(|it| it.1.is_none()).map(|it| key(it.0)));
        let change = match self.stored.is_empty() {
            true => self.pool.change().create(true),
            false => self.pool.change().if_value(SUMMARY, &self.stored),
        };
        let done = met(change.set(&set).unset(&unset).run(&self.name, WhenFull::Proceed))?;
        if done {
            (self.stored, self.fence, self.allocated) = (summary, fence, allocated);
        }
        Ok(done)
    }

    /// Removes the head with all its list, if nobody else has changed it.
    pub fn remove(self) -> io::Result<bool> {
        let removal = || self.pool.change().if_value(SUMMARY, &self.stored).remove();
        Ok(self.stored.is_empty() || met(removal().run(&self.name, WhenFull::Proceed))?)
    }
}

/// Whether an operation's conditions held.
pub fn met(result: io::Result<u64>) -> io::Result<bool> {
    match result {
        Err(error) if is_unmet(&error) || error.kind() == io::ErrorKind::AlreadyExists => Ok(false),
        result => result.map(|_| true),
    }
}
