//! The space that is counted as used for files whose contents are with the metadata server.

use super::capacity::{Capacity, Purpose};
use super::host::{present, sync_directory};
use crate::objects::{ObjectError, Result};
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

pub const RECORD: &str = "reserved";

/// The figure, and its record: eight bytes that are overwritten in place, which is atomic and
/// needs no new block.
pub struct Reserved {
    dir: PathBuf,
    bytes: u64,
}

impl Reserved {
    pub fn none(dir: &Path) -> Self {
        Self { dir: dir.into(), bytes: 0 }
    }

    /// Returns `None` if the record is damaged.
    pub fn load(dir: &Path) -> io::Result<Option<Self>> {
        let record = present(fs::read(dir.join(RECORD)))?.unwrap_or_default();
        // The first rise makes the file, and may have got no further.
        let bytes =
            record[..].try_into().map(u64::from_le_bytes).ok().or(record.is_empty().then_some(0));
        Ok(bytes.map(|bytes| Self { dir: dir.into(), bytes }))
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Replaces the figure. A rise must fit the cap and the host, beside what has been promised.
    pub fn set(&mut self, bytes: u64, capacity: &Capacity) -> Result<()> {
        let rise = bytes.saturating_sub(self.bytes);
        let mut room = capacity.take(rise, 0, Purpose::Other)?;
        match self.record(bytes).map_err(ObjectError::from) {
            // A full host that copies on write keeps the higher figure, which is the safe one.
            Err(ObjectError::NoSpace) if rise == 0 => {}
            recorded => recorded?,
        }
        capacity.adjust(self.bytes, bytes, Some(&mut room));
        self.bytes = bytes;
        Ok(())
    }

    fn record(&self, bytes: u64) -> io::Result<()> {
        let path = self.dir.join(RECORD);
        let file = File::options().write(true).create(true).truncate(false).open(path)?;
        if file.metadata()?.len() == 0 {
            sync_directory(&self.dir)?;
        }
        file.write_all_at(&bytes.to_le_bytes(), 0)?;
        file.sync_data()
    }
}
