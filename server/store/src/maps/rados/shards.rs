//! The keys, divided by range among objects, and keeping each of those to a size.
//!
//! A shard may still have keys beyond its range, after a crash. They are never read.

use super::{head, reread, RankObjects};
use crate::maps::{record::verified, staged::buffer::Change};
use crate::pools::{required, run_all, run_on_existing};
use kinfs_rados::{Pairs, WhenFull};
use std::collections::{BTreeMap, HashMap};
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::{io, iter, sync::RwLock};

pub const KIND: &str = "shard";
/// The prefix of a shard's first key in the head's map.
const INDEX: &str = "shard.";
/// A record weighs its bytes, but at least this.
const MIN_WEIGHT: usize = 2 << 10;
/// A shard that is heavier is cut into pieces of about half of this.
const MAX_WEIGHT: usize = 16 << 20;
/// The fewest removals between two looks at whether a shard is empty.
const REMOVALS: usize = 256;
/// The most changes in one operation, and about the most bytes of their values.
const CHUNK: usize = 256;
const CHUNK_BYTES: usize = 1 << 20;

/// A key as it is stored: in the same order, and with no zero, which librados could not start a scan
/// after. Without its last character, it is just below that.
pub fn encode_key(key: &[u8]) -> String {
    hex::encode(key) + "!"
}

pub fn decode_key(text: &str) -> io::Result<Vec<u8>> {
    let key = text.strip_suffix('!').and_then(|digits| hex::decode(digits).ok());
    key.ok_or_else(|| io::Error::other(format!("it has the foreign key {text:?}")))
}

/// Each shard's number, by its first key. The first has the empty key.
pub struct Index(BTreeMap<Box<[u8]>, u64>);

/// One shard's range.
pub struct Shard {
    pub start: Box<[u8]>,
    pub end: Option<Box<[u8]>>,
    pub number: u64,
}

impl Shard {
    pub fn object(&self, rank: &RankObjects) -> String {
        rank.object(KIND, self.number)
    }
}

impl Index {
    /// Reads the index from the head's map.
    pub fn load(head: &Pairs) -> io::Result<Self> {
        let mut index = BTreeMap::from([(Box::default(), 0)]);
        for (key, value) in head {
            if let Some((start, &number)) = key.strip_prefix(INDEX).zip(value.first_chunk()) {
                index.insert(decode_key(start)?.into(), u64::from_le_bytes(number));
            }
        }
        Ok(Self(index))
    }

    /// Fails if a shard is missing. The first is made here for a database that is still `empty`.
    pub fn require_shards(&self, rank: &RankObjects, empty: bool) -> io::Result<()> {
        let pool = rank.pool();
        if empty && self.0.len() == 1 {
            pool.change().create(false).run(&rank.object(KIND, 0), WhenFull::Proceed)?;
        }
        let probe = |&number| (rank.object(KIND, number), pool.change().if_exists());
        run_on_existing(self.0.values().map(probe))
    }

    /// The shard that has `key`.
    pub fn find(&self, key: &[u8]) -> Shard {
        let before = self.0.range::<[u8], _>((Unbounded, Included(key))).next_back();
        let (start, &number) = before.expect("no key is below the empty one");
        let end =
            self.0.range::<[u8], _>((Excluded(key), Unbounded)).next().map(|next| next.0.clone());
        Shard { start: start.clone(), end, number }
    }
}

/// How much a shard may change before its weight is measured again.
#[derive(Clone, Copy)]
struct Slack {
    weight: usize,
    removals: usize,
}

/// The only writer of the shards. Readers hold the index while they read.
#[derive(Default)]
pub struct ShardWriter {
    slack: HashMap<u64, Slack>,
}

fn weight(value: &[u8]) -> usize {
    value.len().max(MIN_WEIGHT)
}

fn is_intact((key, stored): &(String, Vec<u8>)) -> bool {
    decode_key(key).is_ok_and(|key| verified(&key, stored).is_some())
}

/// Divides `items` into runs that each fit one operation. `bytes` is the length of an item's value.
fn chunks<T>(mut items: &[T], bytes: fn(&T) -> usize) -> impl Iterator<Item = &[T]> {
    iter::from_fn(move || {
        let mut sum = 0;
        let has_room = |item: &&T| {
            let before = sum;
            sum += bytes(item);
            before < CHUNK_BYTES
        };
        let count = items.iter().take(CHUNK).take_while(has_room).count();
        items.split_off(..count).filter(|chunk| !chunk.is_empty())
    })
}

impl ShardWriter {
    /// Applies `changes`, which are in order of key.
    pub fn write(
        &mut self,
        rank: &RankObjects,
        index: &RwLock<Index>,
        mut changes: &[Change<'_>],
    ) -> io::Result<()> {
        let mut parts = Vec::new();
        while let Some(&(first, _)) = changes.first() {
            let shard = index.read().expect("no reader panics").find(first);
            let inside = changes
                .partition_point(|&(key, _)| shard.end.as_deref().is_none_or(|end| key < end));
            parts.push((shard, changes.split_off(..inside).unwrap_or_default()));
        }
        let chunks = parts.iter().flat_map(|(shard, part)| {
            chunks(part, |(_, value)| value.map_or(0, <[u8]>::len)).map(move |chunk| (shard, chunk))
        });
        run_on_existing(chunks.map(|(shard, chunk)| {
            let set = Vec::from_iter(
                chunk.iter().filter_map(|&(key, value)| Some((encode_key(key), value?))),
            );
            let unset =
                Vec::from_iter(chunk.iter().filter(|it| it.1.is_none()).map(|it| encode_key(it.0)));
            (shard.object(rank), rank.pool().change().if_exists().set(&set).unset(&unset))
        }))?;
        // The last shard comes first, since a shard that is dropped adds to the range of the one
        // before.
        for (shard, part) in parts.into_iter().rev() {
            let slack = self
                .slack
                .entry(shard.number)
                .or_insert(Slack { weight: MAX_WEIGHT / 4, removals: REMOVALS });
            for (_, value) in part {
                slack.weight = slack.weight.saturating_sub(value.map_or(0, weight));
                slack.removals = slack.removals.saturating_sub(value.is_none().into());
            }
            if slack.weight == 0 || slack.removals == 0 {
                let shard = index.read().expect("no reader panics").find(&shard.start);
                self.rebalance(rank, index, shard)?;
            }
        }
        Ok(())
    }

    fn rebalance(
        &mut self,
        rank: &RankObjects,
        index: &RwLock<Index>,
        shard: Shard,
    ) -> io::Result<()> {
        let object = shard.object(rank);
        let read = || required(&object, rank.pool().scan_all(&object, ("", "")));
        let mut records = reread(read, |records| records.iter().all(is_intact))?;
        let end = shard.end.as_deref().map(encode_key);
        records.retain(|(key, _)| end.as_ref().is_none_or(|end| key < end));
        let total: usize = records.iter().map(|(_, value)| weight(value)).sum();
        if records.is_empty() && !shard.start.is_empty() {
            self.slack.remove(&shard.number);
            return drop_empty(rank, index, &shard);
        } else if total > MAX_WEIGHT {
            self.slack.remove(&shard.number);
            return split(rank, index, &shard, &records);
        }
        let (weight, removals) =
            ((MAX_WEIGHT - total).max(MAX_WEIGHT / 4), records.len().max(REMOVALS));
        self.slack.insert(shard.number, Slack { weight, removals });
        Ok(())
    }
}

/// The shortest key above `low` that is not above `high`, in bits, and how many it shares with both.
fn separator(low: &[u8], high: &[u8]) -> (usize, Vec<u8>) {
    let same = low.iter().zip(high).take_while(|(a, b)| a == b).count();
    let mut key = high[..=same].to_vec();
    let bits = low.get(same).map_or(0, |byte| (byte ^ key[same]).leading_zeros());
    key[same] &= !(0x7f >> bits);
    (8 * same + bits as usize, key)
}

/// Where the pieces after the first start, and their first keys. A cut goes where neighbours have least
/// in common: between two directories, or else between two of one's fragments.
fn cuts(records: &Pairs) -> io::Result<Vec<(usize, Vec<u8>)>> {
    let keys = records.iter().map(|(key, _)| decode_key(key)).collect::<io::Result<Vec<_>>>()?;
    let sums = Vec::from_iter(records.iter().scan(0, |sum, (_, value)| {
        *sum += weight(value);
        Some(*sum)
    }));
    let (mut cuts, mut done, total) = (Vec::new(), 0, sums.last().copied().unwrap_or(0));
    while total - done > MAX_WEIGHT * 3 / 4 {
        let position =
            |eighths| sums.partition_point(|&sum| sum <= done + MAX_WEIGHT * eighths / 8);
        let candidates = (position(3)..=position(5)).filter(|at| (1..keys.len()).contains(at));
        let best = candidates.map(|at| (separator(&keys[at - 1], &keys[at]), at)).min();
        let Some(((_, key), at)) = best.filter(|&(_, at)| sums[at - 1] > done) else { break };
        cuts.push((at, key));
        done = sums[at - 1];
    }
    Ok(cuts)
}

fn index_key(start: &[u8]) -> String {
    format!("{INDEX}{}", encode_key(start))
}

/// Removes from `shard` the keys from `start` on.
fn shorten(rank: &RankObjects, shard: &Shard, start: &[u8]) -> io::Result<()> {
    let removal = rank.pool().change().if_exists().unset_range(&hex::encode(start), "~");
    run_on_existing(iter::once((shard.object(rank), removal)))
}

fn split(
    rank: &RankObjects,
    index: &RwLock<Index>,
    shard: &Shard,
    records: &Pairs,
) -> io::Result<()> {
    let (pool, cuts) = (rank.pool(), cuts(records)?);
    let Some((_, first)) = cuts.first() else { return Ok(()) };
    let next = index.read().expect("no reader panics").0.values().max().map_or(0, |last| last + 1);
    let ends = cuts.iter().skip(1).map(|&(at, _)| at).chain([records.len()]);
    // A crash may have left something under the same number.
    let make = |number| (rank.object(KIND, number), pool.change().create(false).clear());
    run_all((next..).take(cuts.len()).map(make))?;
    run_on_existing((next..).zip(cuts.iter().zip(ends)).flat_map(
        |(number, (&(start, _), end))| {
            let fill =
                move |chunk| (rank.object(KIND, number), pool.change().if_exists().set(chunk));
            chunks(&records[start..end], |(_, value)| value.len()).map(fill)
        },
    ))?;
    let starts = || cuts.iter().map(|(_, key)| &key[..]).zip(next..);
    let entries =
        Vec::from_iter(starts().map(|(key, number)| (index_key(key), number.to_le_bytes())));
    head::change(rank, |change| change.set(&entries))?;
    index
        .write()
        .expect("no reader panics")
        .0
        .extend(starts().map(|(key, number)| (key.into(), number)));
    shorten(rank, shard, first)
}

fn drop_empty(rank: &RankObjects, index: &RwLock<Index>, shard: &Shard) -> io::Result<()> {
    let earlier = {
        let index = index.read().expect("no reader panics");
        let before = index.0.range::<[u8], _>((Unbounded, Excluded(&shard.start[..]))).next_back();
        index.find(before.map_or(&[], |before| before.0))
    };
    shorten(rank, &earlier, &shard.start)?;
    head::change(rank, |change| change.unset(&[index_key(&shard.start)]))?;
    index.write().expect("no reader panics").0.remove(&shard.start);
    run_all([(shard.object(rank), rank.pool().change().remove())].into_iter())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_keep_their_order_when_they_are_encoded() {
        let keys: [&[u8]; 6] = [b"", b"\0", b"\0\0", b"\0\xff", b"\x01", b"\xff"];
        for pair in keys.windows(2) {
            assert!(
                encode_key(pair[0]) < hex::encode(pair[1])
                    && hex::encode(pair[1]) < encode_key(pair[1])
            );
            assert_eq!(decode_key(&encode_key(pair[1])).unwrap(), pair[1]);
        }
    }

    #[test]
    fn a_large_directory_is_cut_between_its_fragments() {
        let mut random = fastrand::Rng::with_seed(1);
        let entry =
            |_| (encode_key(&[&[3; 9], &random.u64(..).to_be_bytes()[..]].concat()), vec![0; 40]);
        let mut records = Vec::from_iter((0..30_000).map(entry));
        records.sort();
        let cuts = cuts(&records).unwrap();
        assert!(cuts.len() >= 5);
        for (at, key) in cuts {
            assert!(records[at - 1].0 < encode_key(&key) && encode_key(&key) <= records[at].0);
            // A fragment of up to 256 of these has at least seven bits of the hash.
            assert!(key.len() == 10 && key[9].trailing_zeros() >= 2, "{key:?}");
        }
    }
}
