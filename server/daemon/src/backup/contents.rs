//! The contents that go into a backup, from an I/O server in this process or in another.

use super::remote::Remote;
use crate::config::ClusterDir;
use anyhow::{anyhow, Context, Result};
use kinfs_proto::Ino;
use kinfs_store::objects::{Freezable, Frozen, FrozenError};
use std::{fs::File, ops::Range, path::PathBuf, sync::Arc};

/// Why there is no chunk.
pub enum ReadError {
    /// This file cannot be read, for this cause.
    Unreadable(Ino, String),
    Other(anyhow::Error),
}

/// An offset, and the bytes there. `None` if the rest is a hole.
pub type Chunk = Result<Option<(u64, Vec<u8>)>, ReadError>;

/// One backup's access to the I/O server. Dropping it ends the freeze.
pub trait Contents: Send {
    /// Keeps the files before `end` as they are now. It waits for no disk.
    fn freeze(&mut self, end: Ino) -> Result<()>;

    /// See [`Frozen::read`]. With `stored`, a file of which there is no record is unreadable.
    fn read(&mut self, ino: Ino, range: Range<u64>, stored: bool) -> Chunk;
}

/// Where the I/O server is.
#[derive(Clone)]
pub enum Source {
    Local(Freezer),
    Remote(String),
    /// A store that other processes could write too. The function gives it only if none does.
    Shared(Arc<dyn Fn() -> Result<Freezer> + Send + Sync>),
}

impl Source {
    pub(super) fn open(&self, cluster: &ClusterDir) -> Result<Box<dyn Contents>> {
        Ok(match self {
            Self::Local(freezer) => Box::new(freezer.prepare()?),
            Self::Shared(alone) => Box::new(alone()?.prepare()?),
            Self::Remote(address) => {
                Box::new(Remote::connect(address, &cluster.keys()?.credential)?)
            }
        })
    }
}

/// The I/O server's store.
#[derive(Clone)]
pub struct Freezer {
    pub objects: Freezable,
    /// Where old bytes are set aside.
    pub dir: PathBuf,
}

impl Freezer {
    pub(super) fn prepare(&self) -> Result<Local> {
        let cannot = || format!("cannot make a scratch file in {}", self.dir.display());
        let scratch = tempfile::tempfile_in(&self.dir).with_context(cannot)?;
        let disk = rustix::fs::fstatvfs(&scratch).with_context(cannot)?;
        let limit = disk.f_bavail.saturating_mul(disk.f_frsize) / 2;
        Ok(Local { objects: self.objects.clone(), scratch: Some(scratch), limit, frozen: None })
    }
}

pub(super) struct Local {
    objects: Freezable,
    scratch: Option<File>,
    limit: u64,
    frozen: Option<Frozen>,
}

impl Contents for Local {
    fn freeze(&mut self, end: Ino) -> Result<()> {
        let frozen =
            self.scratch.take().and_then(|file| self.objects.freeze(end, file, self.limit));
        self.frozen = Some(frozen.context("another backup is running; wait for it to end")?);
        Ok(())
    }

    fn read(&mut self, ino: Ino, range: Range<u64>, stored: bool) -> Chunk {
        let frozen =
            self.frozen.as_mut().ok_or_else(|| ReadError::Other(anyhow!("nothing is frozen")))?;
        let required = if stored { frozen.require(ino) } else { Ok(()) };
        required.and_then(|()| frozen.read(ino, range)).map_err(|error| {
            let cause = match error {
                FrozenError::Unreadable(ino, cause) => {
                    return ReadError::Unreadable(ino, cause.to_string())
                }
                FrozenError::TooManyBytes => "they would take over half of the free space".into(),
                FrozenError::TooManyPlaces => "they are in too many places".into(),
                FrozenError::Scratch(cause) => cause.to_string(),
            };
            ReadError::Other(anyhow!(
                "the I/O server cannot keep the old bytes of the files that are changing: {cause}; \
                 free some space there, or try when less is written"
            ))
        })
    }
}
