//! The maps as of the last write-back. An interrupted write-back is made again from the journal.

use super::head::{self, Head};
use super::shards::{decode_key, encode_key, Index, ShardWriter};
use super::snapshot::OldRecords;
use super::{journal, reread, RankObjects};
use crate::maps::staged::buffer::{net_effect, Change};
use crate::maps::staged::RecordStore;
use crate::maps::{DatabaseSnapshot, Fault, Found, Record, Want};
use crate::pools::required;
use crate::{cache::Class, lock};
use kinfs_rados::Pairs;
use std::collections::BTreeMap;
use std::io;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, RwLock, Weak};

/// The records that one read of a range brings: a whole fragment, and one to see its end.
const RUN: usize = kinfs_proto::limits::MAX_FRAGMENT + 1;
/// With less room than this in its pool, the store is short of space.
const SHORT: u64 = 16 << 20;

pub struct Database {
    rank: RankObjects,
    index: RwLock<Index>,
    writer: Mutex<ShardWriter>,
    checkpoint: AtomicU64,
    /// The last transaction that is wholly in the database.
    upto: AtomicU64,
    snapshots: Mutex<Vec<Weak<OldRecords>>>,
}

impl Database {
    /// Fails if a shard is missing.
    pub fn open(rank: RankObjects, head: &Head) -> Result<Self, Fault> {
        let checkpoint = head.segments().start;
        let index = Index::load(&head.pairs).and_then(|index| {
            index.require_shards(&rank, checkpoint == 0)?;
            Ok(index.into())
        });
        let index = index.map_err(|error| rank.fault(error))?;
        let (writer, upto, snapshots) = Default::default();
        Ok(Self { rank, index, writer, checkpoint: checkpoint.into(), upto, snapshots })
    }

    /// The records of those `keys` that have a value, with one operation for each shard.
    pub fn get(&self, keys: &[&[u8]]) -> Result<BTreeMap<Box<[u8]>, Record>, Fault> {
        let index = self.index.read().expect("no reader panics");
        let mut by_shard = BTreeMap::<_, Vec<_>>::new();
        for key in keys {
            by_shard.entry(index.find(key).object(&self.rank)).or_default().push(encode_key(key));
        }
        let mut found = BTreeMap::new();
        let mut read = |(object, keys): (&String, &Vec<String>)| -> io::Result<()> {
            let read = || records(required(object, self.rank.pool().get(object, keys))?);
            let records = reread(read, |records| are_intact(records))?;
            found.extend(records.into_iter().map(|record| (record.key().into(), record)));
            Ok(())
        };
        by_shard.iter().try_for_each(&mut read).map_err(|error| self.rank.fault(error))?;
        Ok(found)
    }

    /// Adds the first records with `from <= key < to`, as far as they are in one shard.
    fn scan(&self, (from, to): (&[u8], &[u8]), found: &mut Found) -> io::Result<()> {
        let index = self.index.read().expect("no reader panics");
        found.next = Some(from.into());
        while let Some(from) = found.next.take_if(|_| found.records.is_empty()) {
            let shard = index.find(&from);
            let end = shard.end.as_deref().filter(|&end| end < to);
            let common = from.iter().zip(to).take_while(|(a, b)| a == b).count();
            let bounds = (hex::encode(&from), hex::encode(&from[..common]));
            let object = shard.object(&self.rank);
            let read = || {
                let scanned = self.rank.pool().scan(&object, (&bounds.0, &bounds.1), RUN);
                let (pairs, more) = required(&object, scanned)?;
                Ok((records(pairs)?, more))
            };
            let (records, mut more) = reread(read, |(records, _)| are_intact(records))?;
            for record in records {
                if record.key() >= end.unwrap_or(to) {
                    more = false;
                    break;
                }
                found.records.push(record);
            }
            found.next = match found.records.last().filter(|_| more) {
                Some(last) => {
                    Some([last.key(), &[0]].concat()).filter(|next| **next < *to).map(Box::from)
                }
                None => end.map(Box::from),
            };
        }
        Ok(())
    }
}

/// The records in a part of a shard's map.
fn records(pairs: Pairs) -> io::Result<Vec<Record>> {
    pairs.iter().map(|(key, stored)| Ok(Record::stored(&decode_key(key)?, stored))).collect()
}

fn are_intact(records: &[Record]) -> bool {
    !records.iter().any(Record::is_damaged)
}

impl RecordStore for Database {
    fn read(&self, want: Want) -> Result<Found, Fault> {
        Ok(self.read_all(vec![want])?.remove(0))
    }

    fn read_all(&self, wants: Vec<Want>) -> Result<Vec<Found>, Fault> {
        let upto = self.upto.load(SeqCst);
        let keys =
            wants
                .iter()
                .filter_map(|want| if let Want::Key(key) = want { Some(&key[..]) } else { None });
        let records = self.get(&Vec::from_iter(keys))?;
        let answer = |want: &Want| {
            let mut found = Found::new(want.clone(), upto);
            match want {
                Want::Key(key) => found.records.extend(records.get(key).cloned()),
                Want::Range(from, to) => {
                    self.scan((from, to), &mut found).map_err(|error| self.rank.fault(error))?
                }
            }
            Ok(found)
        };
        wants.iter().map(answer).collect()
    }

    fn write(
        &self,
        mut changes: Vec<Change<'_>>,
        replay_from: u64,
        upto: u64,
    ) -> Result<(), Fault> {
        net_effect(&mut changes);
        let snapshots = Vec::from_iter(lock(&self.snapshots).iter().filter_map(Weak::upgrade));
        snapshots
            .iter()
            .try_for_each(|old| old.keep(self, changes.iter().map(|change| change.0)))?;
        let rank = &self.rank;
        let written = lock(&self.writer).write(rank, &self.index, &changes);
        written
            .and_then(|()| head::set_checkpoint(rank, replay_from))
            .map_err(|error| rank.fault(error))?;
        self.upto.store(upto, SeqCst);
        let replayed = self.checkpoint.swap(replay_from, SeqCst)..replay_from;
        journal::trim(rank, replayed).map_err(|error| rank.fault(error))
    }

    fn snapshot(self: Arc<Self>) -> Result<DatabaseSnapshot, Fault> {
        let (old, mut snapshots) = (Arc::<OldRecords>::default(), lock(&self.snapshots));
        snapshots.retain(|earlier| earlier.strong_count() > 0);
        snapshots.push(Arc::downgrade(&old));
        drop(snapshots);
        Ok(Box::new(move |want| old.read(&self, want, &self.rank)))
    }

    fn is_short(&self) -> bool {
        self.rank.pools.space(Class::Metadata).free < SHORT
    }
}
