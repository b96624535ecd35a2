//! The maps as of the last write-back. One that a crash interrupts is made again from the journal.

use super::past::Past;
use super::shards::{spell, unspell, Index, Scribe};
use super::{journal, Home};
use crate::maps::staged::buffer::{net_effect, Change};
use crate::maps::staged::Base;
use crate::maps::{Fault, Found, PastDatabase, Record, Want};
use crate::pools::unless_absent;
use crate::{cache::Class, lock};
use kinfs_rados::WhenFull;
use std::collections::BTreeMap;
use std::io;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, RwLock, Weak};

/// The format of the objects. This and the next are keys of the head's map.
const FORMAT: (&str, u64) = ("format", 1);
/// The first segment of the journal that the shards may lack.
const CHECKPOINT: &str = "checkpoint";
/// The records that one read of a range brings: a whole fragment, and one to see its end.
const RUN: usize = kinfs_proto::limits::MAX_FRAGMENT + 1;
/// With less room than this in its pool, the store is short of space.
const SHORT: u64 = 16 << 20;

pub struct Database {
    home: Home,
    index: RwLock<Index>,
    scribe: Mutex<Scribe>,
    checkpoint: AtomicU64,
    /// The last transaction that is wholly in it.
    upto: AtomicU64,
    pasts: Mutex<Vec<Weak<Past>>>,
}

impl Database {
    pub fn open(home: Home) -> Result<Self, Fault> {
        let head = unless_absent(home.pool().scan_all(&home.head(), ("", "")));
        let head = head.map_err(|error| home.fault(error))?.unwrap_or_default();
        let number = |name| {
            let value =
                head.iter().find(|(key, _)| key == name).and_then(|(_, it)| it.first_chunk());
            value.map_or(0, |&bytes| u64::from_le_bytes(bytes))
        };
        if number(FORMAT.0) > FORMAT.1 {
            return Err(Fault::Newer { found: number(FORMAT.0) as u32, known: FORMAT.1 as u32 });
        }
        let index = Index::load(&head).map_err(|error| home.fault(error))?.into();
        let (checkpoint, (scribe, upto, pasts)) = (number(CHECKPOINT).into(), Default::default());
        Ok(Self { home, index, scribe, checkpoint, upto, pasts })
    }

    pub fn checkpoint(&self) -> u64 {
        self.checkpoint.load(SeqCst)
    }

    /// The records of those `keys` that have a value, with one operation for each shard.
    pub fn get(&self, keys: &[&[u8]]) -> Result<BTreeMap<Box<[u8]>, Record>, Fault> {
        let index = self.index.read().expect("no reader panics");
        let mut by_shard = BTreeMap::<_, Vec<_>>::new();
        for key in keys {
            by_shard.entry(index.find(key).object(&self.home)).or_default().push(spell(key));
        }
        let mut found = BTreeMap::new();
        let mut read = |(object, keys): (&String, &Vec<String>)| -> io::Result<()> {
            for (key, stored) in
                unless_absent(self.home.pool().get(object, keys))?.unwrap_or_default()
            {
                let key = unspell(&key)?;
                found.insert(key[..].into(), Record::stored(&key, &stored));
            }
            Ok(())
        };
        by_shard.iter().try_for_each(&mut read).map_err(|error| self.home.fault(error))?;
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
            let read =
                self.home.pool().scan(&shard.object(&self.home), (&bounds.0, &bounds.1), RUN);
            let (pairs, mut more) = unless_absent(read)?.unwrap_or_default();
            for (key, stored) in pairs {
                let key = unspell(&key)?;
                if key[..] >= *end.unwrap_or(to) {
                    more = false;
                    break;
                }
                found.records.push(Record::stored(&key, &stored));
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

impl Base for Database {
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
                    self.scan((from, to), &mut found).map_err(|error| self.home.fault(error))?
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
        let pasts = Vec::from_iter(lock(&self.pasts).iter().filter_map(Weak::upgrade));
        pasts.iter().try_for_each(|past| past.keep(self, changes.iter().map(|change| change.0)))?;
        let (home, marks) = (&self.home, [FORMAT, (CHECKPOINT, replay_from)]);
        let written = lock(&self.scribe).write(home, &self.index, &changes).and_then(|()| {
            let marks = marks.map(|(key, number)| (key, number.to_le_bytes()));
            home.pool().change().set(&marks).run(&home.head(), WhenFull::Proceed)
        });
        written.map_err(|error| home.fault(error))?;
        self.upto.store(upto, SeqCst);
        journal::trim(home, self.checkpoint.swap(replay_from, SeqCst)..replay_from)
    }

    fn as_of_now(self: Arc<Self>) -> Result<PastDatabase, Fault> {
        let (past, mut pasts) = (Arc::<Past>::default(), lock(&self.pasts));
        pasts.retain(|earlier| earlier.strong_count() > 0);
        pasts.push(Arc::downgrade(&past));
        drop(pasts);
        Ok(Box::new(move |want| past.read(&self, want, &self.home)))
    }

    fn is_short(&self) -> bool {
        self.home.pools.space(Class::Metadata).is_some_and(|space| space.free < SHORT)
    }
}
