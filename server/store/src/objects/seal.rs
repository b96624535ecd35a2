//! A file's seal: which objects it has, and whether their checksums can be believed.
//!
//! A loss of power may keep a block and lose its sum, or the reverse. So a file is *open* before it
//! changes, and the seal names the host's boot. Within that boot the page cache has kept every
//! write in order, and a bad sum is damage. In a later one the file is *torn*, and is taken as it
//! is. A file that has been synced and left alone is *closed*, and is believed in any boot.
//!
//! A new file has no seal, which counts as torn. So only opening a closed file waits for the disk.

use super::extent::Index;
use kinfs_proto::Ino;
use std::{fs, io, ops::RangeInclusive};

/// The runs of objects that a seal lists. More would not fit a symlink on XFS.
const MAX_RUNS: usize = 40;
const BOOT_ID: &str = "/proc/sys/kernel/random/boot_id";

/// One life of the host's page cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Boot(pub u64);

impl Boot {
    /// Not this one.
    pub const EARLIER: Self = Self(0);

    pub fn current() -> io::Result<Self> {
        let unknown = |cause| io::Error::other(format!("cannot read {BOOT_ID}: {cause}"));
        let text = fs::read_to_string(BOOT_ID).map_err(|error| unknown(error.to_string()))?;
        let id = u128::from_str_radix(&text.trim().replace('-', ""), 16);
        let id = id.map_err(|error| unknown(error.to_string()))?;
        Ok(Self((id ^ (id >> 64)) as u64 | 1))
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Seal {
    /// When the file was opened, unless it is closed.
    pub open: Option<Boot>,
    /// Whether a sync has failed, so that writes may have been lost.
    pub failed: bool,
    runs: Vec<RangeInclusive<u64>>,
}

impl Seal {
    /// Lists the next run of objects. False if there is no room for it.
    pub fn list(&mut self, Index(first): Index, Index(last): Index) -> bool {
        let room = self.runs.len() < MAX_RUNS;
        match self.runs.last_mut() {
            Some(run) if *run.end() + 1 == first => *run = *run.start()..=last,
            _ if room => self.runs.push(first..=last),
            _ => return false,
        }
        true
    }

    pub fn listed(&self) -> impl Iterator<Item = Index> + '_ {
        self.runs.iter().cloned().flatten().map(Index)
    }

    pub fn lists(&self, index: Index) -> bool {
        self.runs.iter().any(|run| run.contains(&index.0))
    }

    /// As in `open:1f3a:0-ff,200-200:CHECKSUM`.
    pub fn encode(&self, ino: Ino) -> String {
        let (state, boot) = match self.open {
            Some(Boot(boot)) => (if self.failed { "failed" } else { "open" }, boot),
            None => ("closed", 0),
        };
        let runs = self.runs.iter().map(|run| format!("{:x}-{:x}", run.start(), run.end()));
        let text = format!("{state}:{boot:x}:{}", Vec::from_iter(runs).join(","));
        format!("{text}:{:x}", checksum(ino, &text))
    }

    pub fn decode(ino: Ino, text: &str) -> Option<Self> {
        let number = |text| u64::from_str_radix(text, 16).ok();
        let (text, check) = text.rsplit_once(':')?;
        let [state, boot, runs] = text.split(':').collect::<Vec<_>>()[..] else { return None };
        let runs = runs.split_terminator(',').map(|run| {
            let (first, last) = run.split_once('-')?;
            Some(number(first)?..=number(last)?)
        });
        let open = (state != "closed").then_some(Boot(number(boot)?));
        let seal = Self { open, failed: state == "failed", runs: runs.collect::<Option<_>>()? };
        (number(check)? == u64::from(checksum(ino, text))).then_some(seal)
    }
}

fn checksum(ino: Ino, text: &str) -> u32 {
    crc32fast::hash(&[&ino.0.to_le_bytes(), text.as_bytes()].concat())
}
