//! Verifying all of a file, and writing off what is damaged.

use super::{Contents, Index};
use crate::objects::extent::spanned;
use crate::objects::object::{Object, BLOCK, BLOCKS};
use crate::objects::Inspection;
use std::io;

impl Contents {
    pub fn inspect(&self) -> io::Result<Inspection> {
        let mut found = Inspection {
            exists: !self.objects.is_empty(),
            allocated: self.allocated,
            failed: self.state.failed,
            bad_seal: self.state.bad_seal,
            fence: self.fence,
            ..Inspection::default()
        };
        for &index in self.objects.keys() {
            let damaged = self.verify(index, &mut found)?;
            found.damaged += damaged.len() as u64;
            let first = damaged.first().map(|block| index.start() + block * BLOCK);
            found.first_damage = found.first_damage.or(first);
        }
        Ok(found)
    }

    /// Writes off the damaged blocks, and forgets a failed sync.
    pub fn repair(&mut self) -> io::Result<()> {
        self.state.failed = false;
        for index in Vec::from_iter(self.objects.keys().copied()) {
            let damaged = self.verify(index, &mut Inspection::default())?;
            if !damaged.is_empty() {
                self.open_to_change(index)?.give_up(&damaged)?;
            }
        }
        self.begin_change()?;
        self.write_seal()
    }

    pub fn write_off(&mut self, len: u64) -> io::Result<()> {
        spanned(&(0..len)).try_for_each(|index| {
            let blocks = Vec::from_iter(0..index.part(&(0..len)).end.div_ceil(BLOCK));
            self.open_to_change(index)?.give_up(&blocks)
        })
    }

    /// Gives the blocks of an object that are damaged, and not written off.
    fn verify(&self, index: Index, found: &mut Inspection) -> io::Result<Vec<u64>> {
        let Some(object) = self.open(index)? else { return Ok((0..BLOCKS).collect()) };
        let mut damaged = Vec::new();
        let mut read = |object: &Object, first: u64, count: u64| {
            let (start, mut bytes) = (first * BLOCK, vec![0; (count * BLOCK) as usize]);
            let Ok(filled) = object.read(start, &mut bytes) else { return false };
            let nonzero = bytes[..filled].iter().rposition(|&byte| byte != 0);
            for (end, last) in
                [(&mut found.end, filled.checked_sub(1)), (&mut found.nonzero_end, nonzero)]
            {
                *end = last.map_or(*end, |last| index.start() + start + last as u64 + 1);
            }
            true
        };
        if !read(&object, 0, BLOCKS) {
            damaged.extend((0..BLOCKS).filter(|&block| !read(&object, block, 1)));
        }
        found.lost += damaged.extract_if(.., |block| object.is_lost(*block)).count() as u64;
        Ok(damaged)
    }
}
