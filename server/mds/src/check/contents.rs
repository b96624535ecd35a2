//! The bytes of files and symlinks, with the metadata or in objects.

use super::inodes::REVIVED;
use super::tables::{number, value};
use super::{Area, Checker, Failure, Fault, ObjectRepair, Report, Verdict};
use crate::records::{Inode, Table};
use kinfs_proto::{Generation, Ino, Kind};
use kinfs_store::maps::Record;
use kinfs_store::objects::{Inspect, Inspection, ObjectError};
use std::collections::BTreeSet;

/// Whether the size of `inode` is final.
fn is_settled(inode: &Inode) -> bool {
    inode.writer.is_none() && !inode.has_job()
}

/// The size of `inode` once any pending cut has been made.
fn kept_size(inode: &Inode) -> u64 {
    inode.cut.map_or(u64::MAX, |cut| cut.size).min(inode.attrs.size)
}

/// The generation of the file's writer, or else of its next writer.
fn highest_fence(inode: &Inode) -> Generation {
    Generation(inode.attrs.generation.0.saturating_add(inode.writer.is_none().into()))
}

impl Checker<'_> {
    pub fn check_inline_files(&mut self) -> Result<(), Fault> {
        let mut lacking = self.inodes_where(|inode| inode.inline_len > 0);
        self.scan(Table::Contents, |this, record| {
            let (ino, bytes) = (Ino(number(record, 0)), value(record));
            if this.inode(ino).is_none() && !bytes.is_empty() {
                let inode = this.revive(ino, Kind::File);
                (inode.inline_len, inode.attrs.size) = (bytes.len() as u32, bytes.len() as u64);
            }
            let inode = this.inode(ino).filter(|inode| inode.attrs.inline && inode.inline_len > 0);
            let Some(inode) = inode else {
                this.problem(Area::Orphans, ino, "it has inline bytes that are not in use");
                return this.remove(record.key());
            };
            lacking.remove(&ino);
            if this.is_lost(ino, record, "its contents") {
                return;
            }
            if bytes.len() != inode.inline_len as usize {
                let text = format!("it has {} inline bytes, not {}", bytes.len(), inode.inline_len);
                this.problem(Area::Sizes, ino, text);
                this.repair(ino).inline_len = bytes.len() as u32;
            }
            let last = bytes.iter().rposition(|&byte| byte != 0);
            this.check_end(&inode, last.map_or(0, |last| last as u64 + 1));
        })?;
        for ino in lacking {
            self.problem(Area::Checksums, ino, "its contents are missing");
            match self.inode(ino).is_some_and(|inode| inode.attrs.inline) {
                true => self.put(Table::Contents.key([ino.0]).bytes(), Vec::new()),
                false => self.repair(ino).inline_len = 0,
            }
        }
        Ok(())
    }

    pub fn check_symlinks(&mut self) -> Result<(), Fault> {
        let mut lacking = self.inodes_where(|inode| inode.attrs.kind == Kind::Symlink);
        self.scan(Table::Targets, |this, record| {
            let (ino, len) = (Ino(number(record, 0)), value(record).len() as u64);
            if this.inode(ino).is_none() && len > 0 {
                this.revive(ino, Kind::Symlink).attrs.size = len;
            } else if !lacking.remove(&ino) {
                this.problem(Area::Orphans, ino, "it has a target but is no symlink");
                this.remove(record.key());
            } else if !this.is_lost(ino, record, "the bytes of its target")
                && this.inode(ino).is_some_and(|inode| inode.attrs.size != len)
            {
                this.problem(Area::Sizes, ino, "its size is not that of its target");
                this.repair(ino).attrs.size = len;
            }
        })?;
        for ino in lacking {
            self.problem(Area::Checksums, ino, "its target is missing");
            self.put(Table::Targets.key([ino.0]).bytes(), Vec::new());
        }
        Ok(())
    }

    /// A value is written off by storing an empty one.
    fn is_lost(&mut self, ino: Ino, record: &Record, what: &str) -> bool {
        if record.is_damaged() {
            self.problem(Area::Checksums, ino, format!("{what} are damaged"));
            self.put(record.key(), Vec::new());
        } else if value(record).is_empty() {
            self.verdict.report.losses.add(Area::Checksums, ino, format!("{what} are lost"));
        }
        value(record).is_empty()
    }

    /// Bytes beyond the size would show if the file grew. It is the size that gives way.
    fn check_end(&mut self, inode: &Inode, end: u64) {
        let (ino, size) = (inode.ino(), inode.attrs.size);
        if is_settled(inode) && end > size {
            self.problem(Area::Sizes, ino, format!("its size is {size}, but it has {end} bytes"));
            let inode = self.repair(ino);
            inode.attrs.size = end;
            inode.raise_generation();
        }
    }

    /// Contents with no inode become a file, and are never removed. Nothing proves that they are
    /// not wanted: an earlier repair, or that of another rank, may have dropped their inode.
    pub fn check_objects(
        &mut self,
        objects: &dyn Inspect,
        removals: &BTreeSet<Ino>,
    ) -> Result<(), Failure> {
        let mut lacking = self.inodes_where(|inode| {
            inode.attrs.kind == Kind::File && inode.attrs.has_objects() && kept_size(inode) > 0
        });
        self.check_other_ranks()?;
        let mut files = files(objects)?;
        files.retain(|&ino| self.is_concerned(ino));
        for ino in files {
            let inode = self.inode(ino);
            let fence = inode.as_ref().map_or(Generation(REVIVED), highest_fence);
            let found = self.verdict.inspect(objects, ino, fence)?;
            if found.is_none_or(|found| found.exists) {
                lacking.remove(&ino);
            }
            match (found, inode) {
                (Some(found), Some(inode)) => self.check_file(objects, &inode, &found),
                (Some(found), None) if found.exists && !removals.contains(&ino) => {
                    let inode = self.revive(ino, Kind::File);
                    (inode.attrs.size, inode.attrs.allocated) = (found.end, found.allocated);
                    (inode.attrs.inline, inode.written) = (false, true);
                    self.verdict.judge(objects, ino, &found, found.end);
                }
                _ => {}
            }
        }
        for inode in Vec::from_iter(lacking.into_iter().flat_map(|ino| self.inode(ino))) {
            // A writer may have emptied the file and not said so yet. Then it still has its record.
            match objects.require(inode.ino()) {
                Ok(()) if !is_settled(&inode) => continue,
                Ok(()) | Err(ObjectError::Damaged { .. }) => {}
                Err(error) => return Err(Failure::Objects(Some(inode.ino()), error)),
            }
            self.verdict.damage(objects, inode.ino(), "its contents are missing");
            self.repair(inode.ino()).written = true;
            self.verdict.repairs.push((inode.ino(), ObjectRepair::WriteOff(kept_size(&inode))));
        }
        Ok(())
    }

    fn check_file(&mut self, objects: &dyn Inspect, inode: &Inode, found: &Inspection) {
        let ino = inode.ino();
        if found.fence > highest_fence(inode) {
            self.problem(Area::Records, ino, "its fence would refuse every writer");
            self.repair(ino).attrs.generation = found.fence;
        }
        if found.exists && !inode.written {
            self.problem(Area::Orphans, ino, "it has contents that its removal would not free");
            self.repair(ino).written = true;
        }
        // What a spill has left behind, and what is about to be dropped, is never read.
        if !inode.attrs.inline && inode.cut.is_none_or(|cut| cut.size > 0) {
            // If the file takes up less than it did, some of its gaps are no holes.
            let whole = is_settled(inode) && found.allocated >= inode.attrs.allocated;
            self.verdict.judge(objects, ino, found, if whole { 0 } else { kept_size(inode) });
            self.check_end(inode, found.nonzero_end);
            // Format 1 took the host's count, so no other difference shows that the inode is wrong.
            if is_settled(inode) && inode.attrs.allocated == 0 && found.end > 0 {
                let text = format!("it takes up {} bytes, not 0", found.allocated);
                self.problem(Area::Sizes, ino, text);
                self.repair(ino).attrs.allocated = found.allocated;
            }
        }
    }
}

impl Verdict {
    /// Returns None if the file's fence is damaged. A repair then sets that to `fence`.
    fn inspect(
        &mut self,
        objects: &dyn Inspect,
        ino: Ino,
        fence: Generation,
    ) -> Result<Option<Inspection>, Failure> {
        let found = objects.inspect(ino).map_err(|error| Failure::Objects(Some(ino), error))?;
        if found.is_none() {
            self.damage(objects, ino, "its fence is damaged");
            self.repairs.push((ino, ObjectRepair::Fence(fence)));
        }
        Ok(found)
    }

    /// Reports what only a change to the objects would put right.
    fn damage(&mut self, objects: &dyn Inspect, ino: Ino, text: &str) {
        let Report { problems, unrepairable, .. } = &mut self.report;
        match objects.repairer() {
            Ok(_) => problems.add(Area::Checksums, ino, text),
            Err(advice) => unrepairable.add(Area::Checksums, ino, format!("{text}; {advice}")),
        }
    }

    /// If the list of the file's objects is damaged, those before `doubted` may be missing.
    fn judge(&mut self, objects: &dyn Inspect, ino: Ino, found: &Inspection, doubted: u64) {
        let &Inspection { damaged, lost, interrupted, failed, bad_manifest, .. } = found;
        let blocks = |offset| format!("damaged blocks: {damaged}, the first at byte {offset}");
        let problems = [
            found.first_damage.map(blocks),
            failed.then(|| "a sync has failed, and writes may be lost".into()),
            bad_manifest.then(|| "the list of its objects is damaged".into()),
        ];
        if bad_manifest {
            self.repairs.push((ino, ObjectRepair::WriteOff(doubted)));
        }
        if problems.iter().any(Option::is_some) {
            self.repairs.push((ino, ObjectRepair::Repair));
        }
        for text in problems.into_iter().flatten() {
            self.damage(objects, ino, &text);
        }
        if lost > 0 {
            self.report.losses.add(Area::Checksums, ino, format!("lost blocks: {lost}"));
        }
        if interrupted > 0 {
            let text =
                format!("blocks with the bytes from before an interrupted write: {interrupted}");
            self.report.losses.add(Area::Checksums, ino, text);
        }
        self.report.bytes += found.allocated;
    }
}

fn files(objects: &dyn Inspect) -> Result<Vec<Ino>, Failure> {
    objects.files().map_err(|error| Failure::Objects(None, error))
}

/// Verifies the checksums of `objects`, whose metadata is elsewhere.
pub fn check_contents_alone(objects: &dyn Inspect) -> Result<Verdict, Failure> {
    let mut verdict = Verdict::default();
    for ino in files(objects)? {
        if let Some(found) = verdict.inspect(objects, ino, Generation(0))? {
            verdict.judge(objects, ino, &found, found.end);
        }
    }
    Ok(verdict)
}
