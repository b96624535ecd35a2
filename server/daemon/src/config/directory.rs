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

use crate::membership::Founding;
use crate::storage::store::{self, Store};
use crate::{config::template, Placement, Settings};
use anyhow::{bail, ensure, Context, Result};
use kinfs_auth::{files, Access, Authority, ServerKeys, HOST_VALIDITY};
use rustix::rand::{getrandom, GetRandomFlags};
use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::ErrorKind;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

pub(crate) const SETTINGS: &str = "kinfs.toml";
pub(crate) const KEYS: &str = "keys";
pub(crate) const META: &str = "meta";
pub(crate) const DATA: &str = "data";
/// Is there, and locked, while a restore runs.
pub(crate) const RESTORING: &str = "restoring";

/// The directory of a cluster.
#[derive(Clone, Debug)]
pub struct Cluster {
    dir: PathBuf,
}

impl Cluster {
    /// Makes a cluster in `dir`, which is empty or does not exist. `size` caps its contents.
    pub fn init(dir: &Path, size: Option<u64>) -> Result<Self> {
        let values = size.map(|bytes| ("size".into(), bytes.into())).into_iter().collect();
        Self::make(dir, None, |cluster, store| cluster.fill(store, template::fill(values, None)?))
    }

    /// The same, with its stores in RADOS, in a place that is empty.
    pub fn init_in(dir: &Path, placement: &Placement) -> Result<Self> {
        let settings = template::fill(Default::default(), Some(placement))?;
        Self::make(dir, Some(placement), |cluster, store| cluster.fill(store, settings))
    }

    /// Makes one with `fill`, which finds room for the keys and the stores, and gives the settings.
    /// If that fails, nothing is left.
    pub(crate) fn make(
        dir: &Path,
        placement: Option<&Placement>,
        fill: impl FnOnce(&Self, &Store) -> Result<Vec<u8>>,
    ) -> Result<Self> {
        let founding = placement.map(Founding::begin).transpose()?;
        let missing =
            |path: &&Path| !path.as_os_str().is_empty() && path.symlink_metadata().is_err();
        let new_dirs: Vec<_> = dir.ancestors().take_while(missing).collect();
        let cluster = Self { dir: dir.into() };
        let complete = || {
            let store = match &founding {
                Some(founding) => Store::Rados(founding.ceph.clone()),
                None => {
                    [META, DATA].into_iter().try_for_each(|name| cluster.make_private(name))?;
                    Store::Local(cluster.clone())
                }
            };
            let settings = fill(&cluster, &store)?;
            if let Store::Local(_) = store {
                cluster.mark_data()?;
            }
            File::open(dir)?.sync_all()?;
            // Last, since it is what marks the directory as a cluster.
            files::create_private(&cluster.path(SETTINGS), &settings)?;
            File::open(dir)?.sync_all()?;
            new_dirs.iter().try_for_each(|dir| File::open(dir.join(".."))?.sync_all())?;
            founding.map_or(Ok(()), |founding| founding.keep(&cluster.keys()?.tickets))
        };
        let made = cluster.claim().and_then(|()| complete().inspect_err(|_| cluster.clear()));
        if made.is_err() {
            // Only empty ones can go, so this loses nothing.
            new_dirs.iter().for_each(|dir| drop(fs::remove_dir(dir)));
        }
        made.map(|()| cluster)
    }

    /// Whatever is in `dir`.
    pub(crate) fn unchecked(dir: &Path) -> Self {
        Self { dir: dir.into() }
    }

    /// The cluster that was made in `dir`.
    pub fn open(dir: &Path) -> Result<Self> {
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

    /// The text of a new credential.
    pub fn enroll(&self, access: Access) -> Result<String> {
        self.enroll_for(access, HOST_VALIDITY)
    }

    /// The text of one that is good for `validity`.
    pub fn enroll_for(&self, access: Access, validity: Duration) -> Result<String> {
        let authority = Authority::open(&self.path(KEYS))?;
        // It must outlive what has been revoked through other copies of the directory.
        self.ceph()?.map_or(Ok(()), |ceph| ceph.board.exchange_revoked(&self.path(KEYS)))?;
        authority.enroll(access, SystemTime::now() + validity)
    }

    /// What `kinfs.toml` says.
    pub fn settings(&self) -> Result<Settings> {
        let path = self.path(SETTINGS);
        let text = files::read(&path).with_context(|| format!("cannot read {}", path.display()))?;
        files::parse_toml(&text).with_context(|| path.display().to_string())
    }

    /// The keys that its servers use.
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
    fn claim(&self) -> Result<()> {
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

    fn fill(&self, store: &Store, settings: Vec<u8>) -> Result<Vec<u8>> {
        Authority::create(&self.path(KEYS))?;
        store.create(&store::blank()?).map(|()| settings)
    }

    /// Undoes a failed `fill`. The error that led here is the one worth reporting.
    pub(crate) fn clear(&self) {
        let _ = fs::remove_file(self.path(SETTINGS));
        for name in [DATA, META, KEYS] {
            let _ = fs::remove_dir_all(self.path(name));
        }
        let _ = fs::remove_file(self.path(RESTORING));
    }

    fn make_private(&self, name: &str) -> Result<()> {
        let path = self.path(name);
        let made = DirBuilder::new().mode(0o700).create(&path);
        made.with_context(|| format!("cannot make {}", path.display()))
    }
}

pub(crate) fn random() -> Result<u64> {
    let mut bytes = [0; 8];
    // A request this small is never cut short.
    getrandom(&mut bytes, GetRandomFlags::empty()).context("the kernel gives no random numbers")?;
    Ok(u64::from_le_bytes(bytes))
}
