//! Tying `data/` to its cluster. Another cluster's would give other files' bytes, with good checksums.
//!
//! The mark is the fingerprint of the key for tickets. An I/O server always has that key, and a
//! restore makes a new one, so the `data/` from before a restore is refused too. An older copy of the
//! cluster's own is known by a count of starts, which `meta/` has too.

use super::store::unchanging_maps;
use crate::config::{ClusterDir, DATA, META};
use anyhow::{bail, ensure, Context, Result};
use kinfs_mds::backup::{summarize, Contents, FullSnapshot, Summary};
use kinfs_proto::Ino;
use kinfs_store::objects::{Inspect, LocalObjects, ObjectError, Objects};
use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::symlink;
use std::path::PathBuf;

const MARK: &str = "cluster";
const STARTS: &str = "starts";
/// The number of files that are compared with a store that has no mark.
const SAMPLE: usize = 256;

/// The mark of a cluster in its `data/`.
pub struct DataMark<'a> {
    cluster: &'a ClusterDir,
}

impl<'a> DataMark<'a> {
    pub fn of(cluster: &'a ClusterDir) -> Self {
        Self { cluster }
    }

    /// Fails if `data/` is another cluster's. A store of format 1 has no mark, and gets one unless
    /// it contradicts the metadata. That is compared only `with_meta`, which must be locked.
    pub fn claim(&self, with_meta: bool) -> Result<()> {
        let marked = self.is_present();
        if let Ok(true) = marked {
            return Ok(());
        }
        let dir = self.cluster.path(DATA);
        let opened = LocalObjects::open_to_check(&dir, false);
        let (objects, _) =
            opened.with_context(|| format!("cannot open the store {}", dir.display()))?;
        // A separate I/O server may be set up with `kinfs init`, and then be given the cluster's keys.
        if !with_meta && objects.files()?.is_empty() {
            return self.write();
        }
        marked?;
        if with_meta {
            // Whoever opens the metadata next says what is wrong with it.
            let Ok((sample, next_ino)) = self.sample_files() else { return Ok(()) };
            let alike = sample.iter().filter(|file| !contradicts(&objects, file)).count();
            let unknown = objects.files()?.into_iter().filter(|&ino| ino >= next_ino).count();
            let unlike = sample.len() - alike + unknown.min(SAMPLE);
            let cause =
                format!("{unlike} of {} files are not as the metadata says", alike + unlike);
            ensure!(unlike <= alike, self.refusal(&cause)?);
        } else {
            tracing::warn!("{} had no mark, and is taken to be this cluster's", dir.display());
        }
        self.write()
    }

    /// Counts a start in both directories. Fails if `data/` has missed one that `meta/` has seen.
    pub fn count_start(&self) -> Result<()> {
        let read = |dir| {
            let link = fs::read_link(self.cluster.path(dir).join(STARTS)).ok();
            link.and_then(|text| text.to_str()?.parse::<u64>().ok()).unwrap_or(0)
        };
        let (data, meta) = (read(DATA), read(META));
        ensure!(
            data >= meta,
            "{} is an older copy, so its files may have outdated bytes; put the latest there, or \
             remove {} to accept it",
            self.cluster.path(DATA).display(),
            self.cluster.path(META).join(STARTS).display()
        );
        // A short symlink needs no block, and a rename replaces it in one step.
        let write = |dir| {
            let dir = self.cluster.path(dir);
            let new = dir.join(STARTS).with_extension("new");
            let _ = fs::remove_file(&new);
            symlink(data.saturating_add(1).to_string(), &new)?;
            fs::rename(new, dir.join(STARTS))?;
            File::open(dir)?.sync_all()
        };
        match write(DATA).and_then(|()| write(META)) {
            // The server must start, so that files can be removed.
            Err(error) if error.kind() == ErrorKind::StorageFull => Ok(()),
            written => written.context("cannot count this start"),
        }
    }

    /// Whether `data/` has this cluster's mark. It fails on another's.
    pub fn is_present(&self) -> Result<bool> {
        let mark = match fs::read(self.path()) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(false),
            read => read.with_context(|| format!("cannot read {}", self.path().display()))?,
        };
        // A crash may have interrupted the marking.
        if mark.iter().all(|&byte| byte == 0) {
            return Ok(false);
        }
        let is_own = mark.trim_ascii() == self.fingerprint()?.as_bytes();
        ensure!(is_own, self.refusal("its mark is not that of keys/ticket.key")?);
        Ok(true)
    }

    pub fn write(&self) -> Result<()> {
        let text = self.fingerprint()? + "\n";
        let write = || {
            let mut file = File::create(self.path())?;
            file.write_all(text.as_bytes())?;
            file.sync_all()?;
            File::open(self.cluster.path(DATA))?.sync_all()
        };
        match write() {
            // The server must start, so that files can be removed. The next start marks it.
            Err(error) if error.kind() == ErrorKind::StorageFull => Ok(()),
            written => written.with_context(|| format!("cannot write {}", self.path().display())),
        }
    }

    fn path(&self) -> PathBuf {
        self.cluster.path(DATA).join(MARK)
    }

    fn fingerprint(&self) -> Result<String> {
        Ok(self
            .cluster
            .keys()?
            .tickets
            .fingerprint()
            .iter()
            .map(|byte| format!("{byte:02x}"))
            .collect())
    }

    fn refusal(&self, cause: &str) -> Result<String> {
        Ok(format!(
            "{} is another cluster's, or from before a restore: {cause}; put this cluster's own there, \
             or if it is that, write {} into {}",
            self.cluster.path(DATA).display(),
            self.fingerprint()?,
            self.path().display()
        ))
    }

    /// The first files that have contents at the I/O server, and a number above all inodes.
    fn sample_files(&self) -> Result<(Vec<Contents>, Ino)> {
        let maps = unchanging_maps(self.cluster)?;
        let whole =
            FullSnapshot::new(maps.snapshot()?, Vec::new())?.context("it has other ranks")?;
        let stored = whole.files().filter(|file| !matches!(file, Ok(Contents { bytes: 0, .. })));
        let sample = stored.take(SAMPLE).collect::<Result<_, _>>()?;
        for record in whole.records() {
            if let Summary::Totals(totals) = summarize(&record?)? {
                return Ok((sample, totals.next_ino));
            }
        }
        bail!("it has no superblock")
    }
}

/// Whether `objects` lack `file`, or have one with its number that ends elsewhere.
fn contradicts(objects: &LocalObjects, file: &Contents) -> bool {
    let &Contents { ino, size, bytes, settled } = file;
    if let Err(ObjectError::Damaged { .. }) = objects.require(ino) {
        return true;
    }
    let mut beyond = [0; 4096];
    let filled = objects.read(ino, size, &mut beyond).unwrap_or(0);
    let longer = beyond[..filled].iter().any(|&byte| byte != 0);
    // A file that ends in a hole, or in space that was set aside, has no data there either.
    let shorter = bytes == size
        && objects.seek_data(ino, size - 1).is_ok_and(|data| data.is_none())
        && objects.allocated(ino).is_ok_and(|allocated| allocated < size);
    settled && (longer || shorter)
}
