//! How far a file has got towards stable storage, and keeping its seal true to that.

use super::{Contents, Disk, Index};
use crate::objects::layout::sync_directory;
use crate::objects::seal::{Boot, Seal};
use crate::objects::ObjectError;
use kinfs_proto::Ino;
use std::collections::{BTreeMap, BTreeSet};
use std::{io, mem, time::Instant};

/// What may not be on stable storage yet.
#[derive(Default)]
pub struct Unsynced {
    pub objects: BTreeSet<Index>,
    /// Whether entries of the file's directories came or went.
    pub entries: bool,
}

pub struct State {
    pub unsynced: Unsynced,
    /// The objects whose sums cannot be believed, and have to be worked out from their bytes.
    pub torn: BTreeSet<Index>,
    /// Whether that is so because of a loss of power. Otherwise they are new, and have no bytes.
    lost_power: bool,
    closed: bool,
    /// Whether no closed seal can come back after a crash.
    stably_open: bool,
    pub failed: bool,
    /// The text of the seal, and whether it makes no sense.
    seal: Option<String>,
    pub bad_seal: bool,
    changes: u64,
    changed_at: Instant,
}

impl State {
    /// Adds the objects that are missing to `objects`.
    pub fn load(disk: &Disk, ino: Ino, objects: &mut BTreeMap<Index, u64>) -> io::Result<Self> {
        let text = disk.layout.seal(ino)?;
        let decoded = text.as_ref().map(|text| Seal::decode(ino, text));
        let bad_seal = decoded == Some(None);
        // A damaged one counts as closed, which believes no bad block.
        let seal = decoded.map(Option::unwrap_or_default);
        let (closed, failed) =
            seal.as_ref().map_or((false, false), |s| (s.open.is_none(), s.failed));
        let believed = seal.filter(|seal| seal.open.is_none_or(|boot| boot == disk.boot));
        let torn = objects.iter().filter(|&(&index, &bytes)| match &believed {
            Some(seal) => !closed && !seal.lists(index) && bytes == 0,
            None => true,
        });
        let torn = BTreeSet::from_iter(torn.map(|(&index, _)| index));
        believed.iter().flat_map(Seal::listed).for_each(|at| _ = objects.entry(at).or_default());
        // An earlier process may have acknowledged writes that it never synced.
        let dirty = objects.keys().copied().filter(|_| !closed);
        Ok(Self {
            unsynced: Unsynced { objects: dirty.collect(), entries: true },
            lost_power: believed.is_none() && !torn.is_empty(),
            torn,
            closed,
            stably_open: text.is_none() && objects.is_empty(),
            failed: failed && !objects.is_empty(),
            seal: text,
            bad_seal,
            changes: 0,
            changed_at: Instant::now(),
        })
    }

    pub fn forget(&mut self, index: Index) {
        self.unsynced.objects.remove(&index);
        self.torn.remove(&index);
    }

    /// The file has neither an object nor a seal.
    pub fn emptied(&mut self) {
        (self.closed, self.stably_open, self.failed) = (false, true, false);
        self.changes += 1;
    }
}

impl Contents {
    /// Opens the seal, unless it is open.
    pub(super) fn begin_change(&mut self) -> io::Result<()> {
        self.state.changes += 1;
        self.state.changed_at = Instant::now();
        if !self.state.stably_open {
            self.state.closed = false;
            self.write_seal()?;
            sync_directory(&self.disk.layout.shard(self.ino))?;
            self.state.stably_open = true;
        }
        Ok(())
    }

    pub(super) fn write_seal(&mut self) -> io::Result<()> {
        let mut text = self.seal().map(|seal| seal.encode(self.ino));
        if text == self.state.seal {
            return Ok(());
        }
        match self.disk.layout.set_seal(self.ino, text.as_deref()).map_err(ObjectError::from) {
            Ok(()) => {}
            Err(ObjectError::Io(error)) => return Err(error),
            // Having none claims nothing and takes no room, so a full disk can still be emptied.
            Err(_) => {
                self.disk.layout.set_seal(self.ino, None)?;
                (text, self.state.closed) = (None, false);
            }
        }
        (self.state.seal, self.state.bad_seal) = (text, false);
        Ok(())
    }

    fn seal(&mut self) -> Option<Seal> {
        let (&first, &last) = self.objects.keys().next().zip(self.objects.keys().next_back())?;
        let (state, mut seal) = (&mut self.state, Seal::default());
        state.lost_power &= !state.torn.is_empty();
        let boot = if state.lost_power { Boot::EARLIER } else { self.disk.boot };
        (seal.open, seal.failed) = ((!state.closed).then_some(boot), state.failed);
        if state.lost_power {
            return Some(seal);
        }
        if state.torn.is_empty() && last.0 - first.0 + 1 == self.objects.len() as u64 {
            seal.list(first, last);
        } else {
            self.objects.keys().filter(|at| !state.torn.contains(at)).all(|&at| seal.list(at, at));
        }
        Some(seal)
    }

    pub fn is_open(&self) -> bool {
        !self.state.closed && !self.objects.is_empty()
    }

    /// Rises with each change.
    pub fn changes(&self) -> u64 {
        self.state.changes
    }

    pub fn changed_at(&self) -> Instant {
        self.state.changed_at
    }

    pub fn is_torn(&self) -> bool {
        !self.state.torn.is_empty()
    }

    /// Works out the sums of one torn object. False if there is none.
    pub fn mend_one(&mut self) -> io::Result<bool> {
        let Some(&index) = self.state.torn.first() else { return Ok(false) };
        self.open_to_change(index).map(|_| true)
    }

    /// Closes the seal of a file that has no torn object, and has been synced since it changed.
    pub fn close(&mut self) -> io::Result<()> {
        (self.state.closed, self.state.stably_open) = (true, false);
        self.write_seal().inspect_err(|_| self.state.closed = false)
    }

    pub fn has_unsynced(&self) -> bool {
        !self.state.unsynced.objects.is_empty()
    }

    /// Hands over the duty to sync the entries, and the objects from `first` on.
    pub fn take_unsynced(&mut self, first: Index) -> Unsynced {
        let objects = self.state.unsynced.objects.split_off(&first);
        Unsynced { objects, entries: mem::take(&mut self.state.unsynced.entries) }
    }

    /// Takes that duty back, after a failure.
    pub fn restore_unsynced(&mut self, mut unsynced: Unsynced) {
        self.state.unsynced.objects.append(&mut unsynced.objects);
        self.state.unsynced.entries |= unsynced.entries;
    }

    /// The host has failed a sync. It drops what it could not write and says so only once, so the
    /// next would succeed.
    pub fn fail(&mut self) {
        if self.is_open() {
            self.state.failed = true;
            // If the disk does not take this either, it lasts as long as the process.
            let _ = self.write_seal();
        }
    }

    pub fn has_failed(&self) -> bool {
        self.state.failed
    }
}
