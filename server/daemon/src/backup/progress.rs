//! How far a backup or a restore has got, as its items show.

use super::format::Item;
use anyhow::Result;
use kinfs_mds::backup::{summarize, Summary};
use kinfs_proto::Time;
use kinfs_store::maps::Record;

/// What is being copied.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Phase {
    /// Names, attributes and inline files.
    #[default]
    Metadata,
    /// The other files' bytes.
    Contents,
    /// Nothing more is copied. The copy is being taken to stable storage.
    Syncing,
}

/// What has been copied, and what is expected.
#[derive(Clone, Copy, Debug, Default)]
pub struct Copied {
    /// The instant that the backup shows.
    pub taken: Time,
    /// What is being copied.
    pub phase: Phase,
    /// The inodes that have been copied.
    pub inodes: u64,
    /// The inodes that the file system has.
    pub all_inodes: u64,
    /// Bytes of contents so far.
    pub bytes: u64,
    /// About how many bytes there will be, once the metadata has been copied.
    pub all_bytes: u64,
}

impl Copied {
    /// Counts `item`, and gives the summary of its record.
    pub(super) fn count(&mut self, item: Item<'_>) -> Result<Summary> {
        let summary = match item {
            Item::Record { key, value } => {
                anyhow::ensure!(key.len() <= u16::MAX.into(), "a record's key is too long");
                summarize(&Record::new(key, Some(value)))?
            }
            _ => Summary::None,
        };
        match (item, summary) {
            (Item::Begin { taken }, _) => self.taken = taken,
            (_, Summary::Totals(totals)) => self.all_inodes = totals.inodes,
            (_, Summary::Inode(contents)) => {
                self.inodes += 1;
                self.all_bytes = self.all_bytes.saturating_add(contents.map_or(0, |c| c.bytes));
            }
            (Item::File { .. }, _) => self.phase = Phase::Contents,
            (Item::Data { bytes, .. }, _) => {
                self.bytes += bytes.len() as u64;
                self.all_bytes = self.all_bytes.max(self.bytes);
            }
            (Item::End, _) => (self.phase, self.all_bytes) = (Phase::Syncing, self.bytes),
            _ => {}
        }
        Ok(summary)
    }
}
