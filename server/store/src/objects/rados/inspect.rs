//! What a check finds of a file in RADOS. Checksums and their repair are Ceph's.

use super::blocks::{Blocks, BLOCK};
use super::head::{Head, PREFIX};
use super::RadosObjects;
use crate::cache::Class;
use crate::objects::{Inspect, Inspection, ObjectError, Objects, Repair, Result};
use kinfs_proto::{limits::OBJECT_SIZE, Ino};

impl Inspect for RadosObjects {
    fn files(&self) -> Result<Vec<Ino>> {
        let number = |name: &str| u64::from_str_radix(name.strip_prefix(PREFIX)?, 16).ok();
        let mut files = Vec::new();
        self.pools.of(Class::Metadata).list(|name| files.extend(number(name).map(Ino)))?;
        files.sort_unstable();
        Ok(files)
    }

    fn inspect(&self, ino: Ino) -> Result<Option<Inspection>> {
        let (mut found, mut buffer) = (Inspection::default(), vec![0; OBJECT_SIZE as usize]);
        let mut indexes = 0..u64::MAX;
        while !indexes.is_empty() {
            let head = Head::read_page(&self.pools, ino, indexes)?;
            (found.fence, found.allocated) = (head.fence(), head.allocated());
            for (index, entry) in head.objects.iter().filter(|it| it.1.blocks != Blocks::NONE) {
                (found.exists, found.end) = (true, index.start() + entry.blocks.end());
                match self.read(ino, index.start(), &mut buffer) {
                    Err(ObjectError::Damaged { offset, .. }) => {
                        let intact = 0..offset.saturating_sub(index.start());
                        found.damaged += (entry.written.without(intact).bytes() / BLOCK).max(1);
                        found.first_damage.get_or_insert(offset);
                    }
                    read => {
                        let last = buffer[..read?].iter().rposition(|&byte| byte != 0);
                        found.nonzero_end =
                            last.map_or(found.nonzero_end, |last| index.start() + last as u64 + 1);
                    }
                }
            }
            indexes = head.rest;
        }
        Ok(Some(found))
    }

    fn repairer(&self) -> std::result::Result<&dyn Repair, &'static str> {
        Err("run \"ceph pg repair\", or else overwrite or remove the file")
    }
}
