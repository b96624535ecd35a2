//! The space that is counted as used for files whose contents are with the metadata server.

use super::disk::Disk;
use super::layout::{present, sync_directory};
use super::{ObjectError, Result};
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

    pub fn load(dir: &Path) -> io::Result<Self> {
        let record = present(fs::read(dir.join(RECORD)))?.unwrap_or_default();
        let bytes = match record[..].try_into() {
            Ok(record) => u64::from_le_bytes(record),
            // The first rise makes the file, and may have got no further.
            Err(_) if record.is_empty() => 0,
            Err(_) => {
                return Err(io::Error::other(format!(
                    "its file \"{RECORD}\" is damaged; run \"kinfs check --repair\""
                )))
            }
        };
        Ok(Self { dir: dir.into(), bytes })
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Replaces the figure. A rise must fit the cap, and the `free` bytes of the host.
    pub fn set(&mut self, bytes: u64, disk: &Disk, free: u64) -> Result<()> {
        let rise = bytes.saturating_sub(self.bytes);
        if rise > free {
            return Err(ObjectError::NoSpace);
        }
        let room = disk.quota.as_ref().map(|quota| quota.reserve(rise).ok_or(ObjectError::NoSpace));
        let _room = room.transpose()?;
        match self.record(bytes).map_err(ObjectError::from) {
            // A full host that copies on write keeps the higher figure, which is the safe one.
            Err(ObjectError::NoSpace) if rise == 0 => {}
            recorded => recorded?,
        }
        if let Some(quota) = &disk.quota {
            quota.adjust(self.bytes, bytes);
        }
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
