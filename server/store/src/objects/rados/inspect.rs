//! What a check finds of a file in RADOS. Checksums and their repair are Ceph's.

use super::blocks::BLOCK;
use super::head::{Head, PREFIX};
use super::RadosObjects;
use crate::objects::{Inspect, Inspection, Mender, ObjectError, Objects, Result};
use kinfs_proto::{limits::OBJECT_SIZE, Ino};

impl Inspect for RadosObjects {
    fn files(&self) -> Result<Vec<Ino>> {
        let number = |name: &str| u64::from_str_radix(name.strip_prefix(PREFIX)?, 16).ok();
        let mut files = Vec::new();
        self.heads().list(|name| files.extend(number(name).map(Ino)))?;
        files.sort_unstable();
        Ok(files)
    }

    fn inspect(&self, ino: Ino) -> Result<Option<Inspection>> {
        let Head { fence, allocated, .. } = Head::read(self.heads(), ino, None)?;
        let mut found = Inspection { fence, allocated, ..Inspection::default() };
        let mut buffer = vec![0; OBJECT_SIZE as usize];
        self.each_page(ino, 0..u64::MAX, |head| {
            for (index, blocks) in &head.objects {
                (found.exists, found.end) = (true, index.start() + blocks.end());
                match self.read(ino, index.start(), &mut buffer) {
                    Err(ObjectError::Damaged { offset, .. }) => {
                        found.damaged += blocks.bytes() / BLOCK;
                        found.first_damage.get_or_insert(offset);
                    }
                    read => {
                        let last = buffer[..read?].iter().rposition(|&byte| byte != 0);
                        found.nonzero_end =
                            last.map_or(found.nonzero_end, |last| index.start() + last as u64 + 1);
                    }
                }
            }
            Ok(true)
        })?;
        Ok(Some(found))
    }

    fn mender(&self) -> std::result::Result<&dyn Mender, &'static str> {
        Err("run \"ceph pg repair\", or else overwrite or remove the file")
    }
}
