//! A cluster's directory.
//!
//! ```text
//! kinfs.toml            settings
//! keys/                 the CA, the servers' credential, the key for tickets, and what is revoked
//! meta/, data/          the stores of the metadata server and of the I/O server
//! mds.sock, iod.sock    where commands reach the running servers
//! backup.sock           where the metadata server gives backups
//! ```
//!
//! A cluster in RADOS has no stores there, and only the socket for backups.

use super::Settings;
use anyhow::{bail, ensure, Context, Result};
use kinfs_auth::{files, ServerKeys};
use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::ErrorKind;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

pub const SETTINGS: &str = "kinfs.toml";
pub const KEYS: &str = "keys";
pub const META: &str = "meta";
pub const DATA: &str = "data";
/// This file is there, and locked, while a restore runs.
pub const RESTORING: &str = "restoring";

/// The directory of a cluster.
#[derive(Clone, Debug)]
pub struct ClusterDir {
    dir: PathBuf,
}

impl ClusterDir {
    /// Takes `dir` for a cluster's directory, whatever is in it.
    pub(crate) fn unchecked(dir: &Path) -> Self {
        Self { dir: dir.into() }
    }

    /// Opens the cluster that was made in `dir`.
    pub(crate) fn open(dir: &Path) -> Result<Self> {
        let shown = dir.display();
        ensure!(
            !dir.join(RESTORING).exists(),
            "a restore into {shown} has not finished; if it was interrupted, run it again"
        );
        match fs::metadata(dir.join(SETTINGS)) {
            Ok(_) => Ok(Self { dir: dir.into() }),
            Err(error)
                if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) =>
            {
                bail!("{shown} is not a kinfs cluster: it has no {SETTINGS}; make one with \"kinfs init\"")
            }
            Err(error) => bail!("cannot open {shown}: {error}"),
        }
    }

    /// Reads `kinfs.toml`.
    pub fn settings(&self) -> Result<Settings> {
        let path = self.path(SETTINGS);
        let text = files::read(&path).with_context(|| format!("cannot read {}", path.display()))?;
        files::parse_toml(&text).with_context(|| path.display().to_string())
    }

    /// Reads the keys that the servers use.
    pub fn keys(&self) -> Result<ServerKeys> {
        ServerKeys::load(&self.path(KEYS))
    }

    /// Takes others' access to the keys away, which a careless copy may have given them.
    pub(crate) fn protect_keys(&self) {
        let dir = self.path(KEYS);
        let files = fs::read_dir(&dir).into_iter().flatten().flatten().map(|entry| entry.path());
        for path in files.chain([dir.clone()]) {
            match files::make_private(&path) {
                Ok(false) => {}
                Ok(true) => tracing::warn!("others had access to {path:?}; it is private now"),
                Err(error) => tracing::warn!("cannot make {path:?} private: {error}"),
            }
        }
    }

    pub(crate) fn dir(&self) -> &Path {
        &self.dir
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.dir.join(name)
    }

    /// Keeps other servers off one of the stores, until the file is closed.
    pub(crate) fn lock(&self, store: &str) -> Result<File> {
        let path = self.path(&format!("{store}.lock"));
        let cannot = || format!("cannot lock {}", path.display());
        let file = File::options().append(true).create(true).open(&path).with_context(cannot)?;
        match file.try_lock() {
            Ok(()) => Ok(file),
            Err(TryLockError::WouldBlock) => bail!(
                "{} is in use: another command, such as \"kinfs serve\", is already running on it; stop that first",
                self.path(store).display()
            ),
            Err(TryLockError::Error(error)) => Err(error).with_context(cannot),
        }
    }

    /// Takes an empty directory. Of two that try at once, one fails.
    pub(crate) fn claim(&self) -> Result<()> {
        let shown = self.dir.display();
        ensure!(!self.dir.exists() || self.dir.is_dir(), "{shown} is not a directory");
        fs::create_dir_all(&self.dir).with_context(|| format!("cannot make {shown}"))?;
        for entry in fs::read_dir(&self.dir).with_context(|| format!("cannot read {shown}"))? {
            // The root of a new disk counts as empty.
            let empty = entry?.file_name() == "lost+found";
            ensure!(empty, "{shown} is not empty; name a new or an empty directory");
        }
        self.make_private(KEYS)
    }

    /// Removes a cluster that could not be made. Errors are ignored, since the one that led here is
    /// the one worth reporting.
    pub(crate) fn clear(&self) {
        let _ = fs::remove_file(self.path(SETTINGS));
        for name in [DATA, META, KEYS] {
            let _ = fs::remove_dir_all(self.path(name));
        }
        let _ = fs::remove_file(self.path(RESTORING));
    }

    pub(crate) fn make_private(&self, name: &str) -> Result<()> {
        let path = self.path(name);
        let made = DirBuilder::new().mode(0o700).create(&path);
        made.with_context(|| format!("cannot make {}", path.display()))
    }
}
