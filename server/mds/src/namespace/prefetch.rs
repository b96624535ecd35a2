//! Whole fragments of a directory in one reply, with the attributes of their entries.

use crate::engine::call::{Answer, Call};
use crate::records::{Fragment, Inode};
use crate::Engine;
use kinfs_proto::limits::{MAX_BATCH, MAX_BODY, MAX_FRAGMENT, MAX_NAME};
use kinfs_proto::meta::{Entry, Outcome, Place, Rights};
use kinfs_proto::{append, Error, Ino, List, NameHash};

/// Fragments in one reply, and among which the smallest is sought.
const MAX_FRAGMENTS: usize = 64;
/// More than the encoded bytes of a `Fact::Inode`, and than those of a reply's other fields.
const FACT_LEN: usize = 192;
/// More than those of an `Entry`.
const ENTRY_LEN: usize = MAX_NAME + 16;
const _: () = assert!(MAX_FRAGMENT * (ENTRY_LEN + FACT_LEN) + FACT_LEN <= MAX_BODY);

pub struct Gathered {
    fragments: Vec<Fragment>,
    /// Their entries.
    pub count: usize,
}

impl Engine {
    pub(crate) fn prefetch<'a>(
        &mut self,
        call: &mut Call<'a>,
        dir: Ino,
        at: Option<NameHash>,
        most: u16,
        scratch: &'a mut Vec<u8>,
    ) -> Answer<'a> {
        let (client, inode) = (call.from.client, self.searchable(call, dir)?);
        call.from.credential.may_read(&inode.attrs)?;
        if self.holds.total() > self.config.max_holds {
            return Ok(Outcome::Done);
        }
        // Damage must not cost the other names.
        let Ok(Gathered { fragments, count }) = self.gather(&inode, at, most, scratch) else {
            return Ok(Outcome::Done);
        };
        // Each entry takes a name and a hold.
        let room = self.holds.total() / 2 + count < self.config.max_holds;
        let ends = fragments.first().zip(fragments.last());
        let Some((first, last)) = ends.filter(|_| room && self.give_listing(call, dir)) else {
            return Ok(Outcome::Done);
        };

        let (entries, position) =
            (List::<Entry>::encoded(count as u32, scratch), self.reply_position(call));
        for (left, Entry { name, target }) in (0..count).rev().zip(entries.iter()) {
            self.holds.give_name(client, (dir, self.superblock.key.hash(name)), position, true);
            let known =
                self.holds.rights(client, target.ino).contains(Rights::ACCESS | Rights::STATUS);
            if !known
                && self.pinned(target.ino).is_none()
                && self.possible_owner(client, target.ino).is_none()
            {
                let Ok(child) = self.load_at(Place { dir, name }, target.ino) else { continue };
                self.describe(call, &child);
                self.describe_holders(call, &child, scratch.len() + left * FACT_LEN);
            }
        }
        fragments.iter().for_each(|&fragment| self.heat.prefetched(dir, fragment, self.now));
        self.runs.prefetched(dir);
        self.counters.prefetches += 1;
        Ok(Outcome::Fragments { from: first.hashes().start, next: last.hashes().end, entries })
    }

    /// The fragments that go in the reply. Their entries are appended to `encoded`.
    pub(crate) fn gather(
        &self,
        dir: &Inode,
        at: Option<NameHash>,
        most: u16,
        encoded: &mut Vec<u8>,
    ) -> Result<Gathered, Error> {
        let most = usize::from(most).min(MAX_BATCH);
        let at = at.map_or_else(|| self.smallest_fragment(dir), Ok)?;
        let (mut fragments, mut count) = (Vec::new(), 0);
        for mut fragment in self.fragments_from(dir, at, MAX_FRAGMENTS)? {
            if !fragments.is_empty() && count + fragment.entries as usize > most {
                break;
            }
            let (edge, [from, to]) = (encoded.len(), fragment.keys(dir.ino()));
            fragment.entries = 0;
            self.db.scan(&from, &to, |entry| {
                append(&self.db.parse::<Entry>(entry)?, encoded);
                fragment.entries += 1;
                Ok(true)
            })?;
            count += fragment.entries as usize;
            if encoded.len() + (count + 1) * FACT_LEN > MAX_BODY {
                encoded.truncate(edge);
                break;
            }
            fragments.push(fragment);
        }
        let count = fragments.iter().map(|fragment| fragment.entries as usize).sum();
        Ok(Gathered { fragments, count })
    }

    /// The first hash of the one with the fewest entries. Hashes are even, so a sample will do.
    fn smallest_fragment(&self, dir: &Inode) -> Result<NameHash, Error> {
        let sample = self.fragments_from(dir, NameHash::FIRST, MAX_FRAGMENTS)?;
        let smallest = sample.into_iter().min_by_key(|fragment| fragment.entries);
        Ok(smallest.map_or(NameHash::FIRST, |fragment| fragment.hashes().start))
    }
}
