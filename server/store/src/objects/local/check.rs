//! Opening the local store to verify and repair it.

use super::contents::Contents;
use super::reserved::{Reserved, RECORD};
use super::upgrade::{raise_version, settle_format_1};
use super::LocalObjects;
use crate::objects::{Inspect, Inspection, Repair, Result};
use kinfs_proto::{Generation, Ino};
use std::{fs, io, path::Path};

impl LocalObjects {
    /// Opens a store whose own files may be damaged, and says which are. `repair` makes those anew.
    pub fn open_to_check(dir: &Path, repair: bool) -> io::Result<(Self, Vec<String>)> {
        let store = Self::new(dir, None, Reserved::none(dir), false)?;
        let mut damage = Vec::new();
        if Reserved::load(dir)?.is_none() {
            damage.push(format!("{} is damaged", dir.join(RECORD).display()));
            repair.then(|| fs::remove_file(dir.join(RECORD))).transpose()?;
        }
        for bucket in store.files.disk.layout.missing_buckets()? {
            damage.push(format!("{} is missing", bucket.display()));
            repair.then(|| fs::create_dir(bucket)).transpose()?;
        }
        repair
            .then(|| settle_format_1(dir).and_then(|()| raise_version(&store.files)))
            .transpose()?;
        Ok((store, damage))
    }
}

impl Inspect for LocalObjects {
    fn files(&self) -> Result<Vec<Ino>> {
        let (layout, mut files) = (&self.files.disk.layout, Vec::new());
        for bucket in layout.buckets() {
            files.extend(layout.files(&bucket)?);
        }
        Ok(files)
    }

    fn inspect(&self, ino: Ino) -> Result<Option<Inspection>> {
        let fence = self.files.disk.layout.fence(ino)?;
        fence.map(|_| self.files.with(ino, |contents| Ok(contents.inspect()?))).transpose()
    }

    fn repairer(&self) -> std::result::Result<&dyn Repair, &'static str> {
        Ok(self)
    }
}

impl Repair for LocalObjects {
    fn replace_fence(&self, ino: Ino, fence: Generation) -> Result<()> {
        let disk = &self.files.disk;
        disk.layout.set_fence(ino, fence)?;
        Ok(disk.sync_bucket_now(ino)?)
    }

    fn repair(&self, ino: Ino) -> Result<()> {
        self.files.between_syncs(ino, Contents::repair)?;
        self.files.flush(ino)
    }

    fn write_off(&self, ino: Ino, len: u64) -> Result<()> {
        self.files.between_syncs(ino, |contents| contents.write_off(len))?;
        self.files.flush(ino)
    }
}
