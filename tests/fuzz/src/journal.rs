//! Replaying a journal: one of arbitrary bytes, or one that was written and then damaged. Records
//! may also be forged, with any number and payload under a right checksum.

#![cfg_attr(fuzzing, no_main)]

use kinfs_fuzz::Choices;
use kinfs_store::maps::local::{BareJournal, StoreFile};
use kinfs_store::maps::Record;
use std::io;
use std::sync::{Arc, Mutex, MutexGuard};

const SECTOR: usize = 512;
/// Where the first segment starts.
const START: usize = 4096;

kinfs_fuzz::target!(run);

fn run(bytes: &[u8]) {
    let mut choices = Choices(bytes);
    let file = File::default();
    let mut journal = BareJournal::create(file.clone(), SECTOR * (2 + choices.below(4))).unwrap();
    let first = number(&mut choices);
    // A database that is damaged may name any record.
    let Ok(none) = journal.replay(first) else { return };
    assert_eq!(none, []);
    let mut history = History { first, records: Vec::new(), turns: 0, forged: false };
    while history.add(&mut journal, &mut choices) {}
    let intact = file.bytes().clone();
    while !choices.is_empty() {
        damage(&mut file.bytes(), &mut choices);
    }
    let damaged = *file.bytes() != intact;
    let replayed = BareJournal::open(file).and_then(|mut journal| journal.replay(history.first));
    match replayed {
        _ if history.forged => {}
        Err(fault) => assert!(damaged, "{fault}"),
        // Damage at the end passes for a torn write, but never for other changes. A damaged value
        // is marked.
        Ok(changes) => {
            let least = if damaged { 0 } else { history.records.len() };
            let mut counts = least..=history.records.len();
            let same = |(found, written): (&Record, &Record)| {
                found == written || (damaged && *found == Record::damaged(written.key()))
            };
            assert!(counts.any(|count| {
                let written = history.records[..count].concat();
                written.len() == changes.len() && changes.iter().zip(&written).all(same)
            }));
        }
    }
}

fn number(choices: &mut Choices<'_>) -> u64 {
    match choices.byte() {
        small @ ..250 => small.into(),
        250..253 => u64::MAX - u64::from(choices.byte()),
        _ => u64::from_le_bytes(choices.array()),
    }
}

/// What has been journalled, and not written back.
struct History {
    first: u64,
    records: Vec<Vec<Record>>,
    turns: usize,
    forged: bool,
}

impl History {
    /// Takes a step. False if that was the last.
    fn add(&mut self, journal: &mut BareJournal, choices: &mut Choices<'_>) -> bool {
        let next = self.first.saturating_add(self.records.len() as u64);
        match choices.below(8) {
            0 => return false,
            1 => {
                self.turns += 1;
                if self.turns == 4 {
                    // The segment can be used again only once it has been written back.
                    (self.first, self.records, self.turns) = (next, Vec::new(), 0);
                }
                journal.next_segment();
            }
            2 => {
                let number = next.wrapping_add(number(choices)).min(u64::MAX - 1);
                self.forged |= journal.forge(number, choices.bytes());
            }
            _ if next == u64::MAX || self.forged => {}
            _ => {
                let changes = Vec::from_iter((0..=choices.below(3)).map(|_| {
                    Record::new(choices.bytes(), (choices.below(2) == 0).then(|| choices.bytes()))
                }));
                self.records.extend(journal.append(&changes).then_some(changes));
            }
        }
        true
    }
}

fn damage(image: &mut Vec<u8>, choices: &mut Choices<'_>) {
    let Some(sectors) = image.len().checked_sub(START + SECTOR).map(|rest| rest / SECTOR + 1)
    else {
        choices.byte();
        return;
    };
    let [one, other] = [(); 2].map(|()| START + SECTOR * choices.below(sectors));
    match choices.below(7) {
        0 => image[one + choices.below(SECTOR)] ^= choices.byte(),
        1 => image[one..one + SECTOR].fill(choices.byte()),
        2 => image.copy_within(one..one + SECTOR, other),
        3 => image.resize(choices.below(16 << 10), 0),
        4 => image[choices.below(32)] ^= choices.byte(),
        // Bytes of the fuzzer's own, over the label or over a record.
        kind => {
            let (at, bytes) = (if kind == 5 { 0 } else { one }, choices.bytes());
            image[at..at + bytes.len()].copy_from_slice(bytes);
        }
    }
}

/// A file in memory. Its clones are the same file.
#[derive(Clone, Default)]
struct File(Arc<Mutex<Vec<u8>>>);

impl File {
    fn bytes(&self) -> MutexGuard<'_, Vec<u8>> {
        self.0.lock().unwrap()
    }
}

impl StoreFile for File {
    fn size(&self) -> io::Result<u64> {
        Ok(self.bytes().len() as u64)
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        self.bytes().resize(size as usize, 0);
        Ok(())
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let image = self.bytes();
        let bytes = image.get(offset as usize..offset as usize + buffer.len());
        bytes.map(|bytes| buffer.copy_from_slice(bytes)).ok_or(io::ErrorKind::UnexpectedEof.into())
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let (mut image, range) = (self.bytes(), offset as usize..offset as usize + bytes.len());
        let len = image.len().max(range.end);
        image.resize(len, 0);
        image[range].copy_from_slice(bytes);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}
