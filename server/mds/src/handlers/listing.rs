//! Listing a directory: by a range of hashes, or by whole fragments with their entries' attributes.

use super::plan::{answer, Apply, Planned, Planner};
use crate::namespace::fragments_from;
use crate::records::{Fragment, Inode, Table};
use crate::store::{require, Reader};
use kinfs_proto::limits::{MAX_BATCH, MAX_BODY, MAX_FRAGMENT, MAX_LISTING, MAX_NAME};
use kinfs_proto::meta::{Entry, Outcome, Place, Rights};
use kinfs_proto::{append, encoded_len, Error, Ino, List, NameHash};
use std::ops::Range;

/// The most fragments in one reply, and among which the smallest is sought.
const MAX_FRAGMENTS: usize = 64;
/// More than the encoded bytes of a `Fact::Inode`, and than those of a reply's other fields.
const FACT_LEN: usize = 192;
/// More than the encoded bytes of an `Entry`.
const ENTRY_LEN: usize = MAX_NAME + 16;
const _: () = assert!(MAX_FRAGMENT * (ENTRY_LEN + FACT_LEN) + FACT_LEN <= MAX_BODY);

pub fn list(plan: &mut Planner<'_>, dir: Ino, range: Range<NameHash>) -> Planned<impl Apply> {
    let inode = plan.held(dir)?;
    require(inode.is_dir(), Error::NotDirectory)?;
    require(range.start <= range.end, Error::Invalid)?;
    plan.from.credential.may_read(&inode.attrs)?;
    let (mut encoded, mut count, mut next) = (Vec::new(), 0, range.end);
    let keys = [range.start, range.end].map(|hash| Table::Entries.key([dir.0, hash.0]));
    plan.reader.scan(&keys, |_, entry| {
        let entry = plan.reader.parse::<Entry>(entry)?;
        if count == MAX_BATCH || encoded.len() + encoded_len(&entry) > MAX_LISTING {
            next = plan.cx.store.superblock().key.hash(entry.name);
            return Ok(false);
        }
        append(&entry, &mut encoded);
        count += 1;
        Ok(true)
    })?;
    answer(move |mut reply| {
        let (entries, held) = (List::encoded(count as u32, &encoded), reply.give_listing(dir));
        reply.finish(Outcome::Entries { entries, next, held })
    })
}

/// The fragments that go in one reply, with their entries.
#[derive(Default)]
struct Gathered {
    fragments: Vec<Fragment>,
    count: usize,
    encoded: Vec<u8>,
}

impl Gathered {
    fn read(
        reader: &Reader<'_>,
        dir: &Inode,
        at: Option<NameHash>,
        most: u16,
    ) -> Result<Self, Error> {
        let most = usize::from(most).min(MAX_BATCH);
        let at = at.map_or_else(|| smallest_fragment(reader, dir), Ok)?;
        let (mut all, mut expected, mut scanned) = (Self::default(), 0, Ok(()));
        for mut fragment in fragments_from(reader, dir, at, MAX_FRAGMENTS)? {
            expected += std::mem::take(&mut fragment.entries) as usize;
            if !all.fragments.is_empty() && expected > most {
                break;
            }
            let edge = all.encoded.len();
            // After a miss, the later fragments are fetched side by side with this one.
            scanned = scanned.and(reader.scan(&fragment.keys(dir.ino()), |_, entry| {
                append(&reader.parse::<Entry>(entry)?, &mut all.encoded);
                fragment.entries += 1;
                Ok(true)
            }));
            let count = all.count + fragment.entries as usize;
            if all.encoded.len() + (count + 1) * FACT_LEN > MAX_BODY {
                all.encoded.truncate(edge);
                break;
            }
            all.count = count;
            all.fragments.push(fragment);
        }
        scanned.map(|()| all)
    }

    fn entries(&self) -> List<'_, Entry<'_>> {
        List::encoded(self.count as u32, &self.encoded)
    }
}

/// The first hash of the fragment with the fewest entries. Hashes are even, so a sample will do.
fn smallest_fragment(reader: &Reader<'_>, dir: &Inode) -> Result<NameHash, Error> {
    let sample = fragments_from(reader, dir, NameHash::FIRST, MAX_FRAGMENTS)?;
    let smallest = sample.into_iter().min_by_key(|fragment| fragment.entries);
    Ok(smallest.map_or(NameHash::FIRST, |fragment| fragment.hashes().start))
}

pub fn prefetch(
    plan: &mut Planner<'_>,
    dir: Ino,
    at: Option<NameHash>,
    most: u16,
) -> Planned<impl Apply> {
    let (client, inode, parts) = (plan.from.client, plan.searchable(dir)?, plan.parts);
    plan.from.credential.may_read(&inode.attrs)?;
    let (holds, max) = (&parts.coherence.holds, plan.cx.config.max_holds);
    // Damage must not cost the other names. Each entry takes a name and a hold.
    let gathered =
        (holds.total() <= max).then(|| Gathered::read(plan.reader, &inode, at, most).ok());
    let gathered = gathered.flatten().filter(|it| holds.total() / 2 + it.count < max);
    let gathered = gathered.unwrap_or_default();
    let child = |Entry { name, target }: Entry<'_>| {
        let wanted = !holds.has_rights(client, target.ino, Rights::ACCESS | Rights::STATUS)
            && parts.layout.pinned(target.ino).is_none()
            && !parts.is_delegated_away(client, target.ino);
        wanted.then(|| plan.tree.load_at(Place { dir, name }, target.ino).ok()).flatten()
    };
    let children = Vec::from_iter(gathered.entries().iter().filter_map(child));
    answer(move |mut reply| {
        let ends = gathered.fragments.first().zip(gathered.fragments.last());
        let Some((first, last)) = ends.filter(|_| reply.give_listing(dir)) else {
            return reply.finish(Outcome::Done);
        };
        let (entries, position) = (gathered.entries(), reply.position());
        for Entry { name, .. } in entries.iter() {
            let name = reply.parts.cx.store.name_at(Place { dir, name });
            reply.parts.coherence.holds.give_name(client, name, position);
        }
        for (left, child) in children.iter().rev().enumerate().rev() {
            // A file with several links here is described once.
            let rights = Rights::ACCESS | Rights::STATUS;
            if !reply.parts.coherence.holds.has_rights(client, child.ino(), rights) {
                reply.describe(child);
                reply.describe_peers(child, gathered.encoded.len() + left * FACT_LEN);
            }
        }
        for &fragment in &gathered.fragments {
            reply.parts.heat.prefetched(dir, fragment, reply.parts.cx.now);
        }
        reply.parts.delegations.prefetched(dir);
        reply.parts.cx.counters.prefetches += 1;
        let (from, next) = (first.hashes().start, last.hashes().end);
        reply.finish(Outcome::Fragments { from, next, entries })
    })
}
