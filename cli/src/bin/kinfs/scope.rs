//! What `kinfs stats`, `status` and `top` look at: a cluster, mounts of this host, or both.

use anyhow::{bail, ensure, Context, Result};
use kinfs_cli::mountstats::{self, Mounted};
use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

const MOUNTSTATS: &str = "/proc/self/mountstats";
/// Where a packaged server keeps its cluster.
const PACKAGED: &str = "/var/lib/kinfs";
const SETTINGS: &str = "kinfs.toml";

pub enum Scope {
    /// The cluster in this directory.
    Cluster(PathBuf),
    /// The mount at this point.
    Mount(PathBuf),
    /// Every mount of this host, and perhaps a cluster.
    Host(Option<PathBuf>),
}

impl Scope {
    /// The cluster or the mount that `path` names, or else all that this host has.
    pub fn new(path: Option<&Path>) -> Result<Self> {
        path.map_or_else(Self::of_host, Self::at)
    }

    pub fn at(path: &Path) -> Result<Self> {
        let (shown, table) = (path.display(), table()?);
        let is_mount = |point: &Path| mountstats::counters(&table, point).is_some();
        // The path is tried as it is first: resolving the path could send a message, or wait for a
        // server that is down.
        if let Some(point) = std::path::absolute(path).ok().filter(|point| is_mount(point)) {
            return Ok(Self::Mount(point));
        }
        let real = fs::canonicalize(path).with_context(|| format!("cannot open {shown}"))?;
        if is_mount(&real) {
            return Ok(Self::Mount(real));
        }
        ensure!(
            real.join(SETTINGS).try_exists().unwrap_or(real.is_dir()),
            "{shown} is neither a kinfs mount point nor a cluster's directory"
        );
        Ok(Self::Cluster(path.into()))
    }

    fn of_host() -> Result<Self> {
        let served = open_packaged().is_ok();
        let scope = Self::Host(served.then(|| PACKAGED.into()));
        if served || !scope.mounts()?.is_empty() {
            return Ok(scope);
        }
        bail!(scope.unreadable_cluster().unwrap_or_else(|| format!(
            "this host has no kinfs mount, and no cluster in {PACKAGED}; name a cluster's directory"
        )))
    }

    /// Why this scope may lack a cluster that this host has.
    pub fn unreadable_cluster(&self) -> Option<String> {
        let Self::Host(None) = self else { return None };
        let error = open_packaged().err().filter(|it| it.kind() == ErrorKind::PermissionDenied)?;
        Some(format!("cannot look into {PACKAGED}: {error}"))
    }

    /// The directory of the scope's cluster.
    pub fn dir(&self) -> Option<&Path> {
        match self {
            Self::Cluster(dir) | Self::Host(Some(dir)) => Some(dir),
            Self::Mount(_) | Self::Host(None) => None,
        }
    }

    /// The scope's mounts as they are now. This waits for no server.
    pub fn mounts(&self) -> Result<Vec<Mounted>> {
        let only = match self {
            Self::Cluster(_) => return Ok(Vec::new()),
            Self::Mount(point) => Some(point),
            Self::Host(_) => None,
        };
        let mut mounts = mountstats::mounts(&table()?);
        if let Some(point) = only {
            mounts.retain(|mount| mount.point == *point);
            ensure!(!mounts.is_empty(), "{} is no longer mounted", point.display());
        }
        Ok(mounts)
    }
}

fn open_packaged() -> io::Result<fs::File> {
    fs::File::open(Path::new(PACKAGED).join(SETTINGS))
}

fn table() -> Result<Vec<u8>> {
    fs::read(MOUNTSTATS).with_context(|| format!("cannot read {MOUNTSTATS}"))
}
