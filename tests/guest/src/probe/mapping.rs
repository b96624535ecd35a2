//! Mapped files.

#![allow(unsafe_code)]

use std::{collections::HashMap, ffi::c_void, fs::File, io, io::Write, ptr};

use std::os::unix::fs::FileExt;

use rustix::mm::{self, MapFlags, MsyncFlags, ProtFlags};

use crate::{
    files::Files,
    words::{bad, bytes, Outcome, Shown},
};

/// `length` bytes at `start` are mapped for reading and writing, and no reference points there.
pub struct Mapping {
    start: *mut c_void,
    length: usize,
}

impl Mapping {
    pub fn new(file: &File, length: usize, flags: MapFlags) -> io::Result<Self> {
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: The kernel picks the address, so no other mapping is replaced.
        let start = unsafe { mm::mmap(ptr::null_mut(), length, access, flags, file, 0) }?;
        Ok(Self { start, length })
    }

    fn address(&self, offset: usize) -> *mut u8 {
        assert!(offset < self.length, "offset {offset} is outside the mapping");
        self.start.cast::<u8>().wrapping_add(offset)
    }

    pub fn load(&self, offset: usize) -> u8 {
        // SAFETY: `address` is within the mapping.
        unsafe { self.address(offset).read_volatile() }
    }

    pub fn store(&self, offset: usize, byte: u8) {
        // SAFETY: `address` is within the mapping.
        unsafe { self.address(offset).write_volatile(byte) }
    }

    /// Writes the mapping's first `length` bytes to `file`, so that it is the kernel that faults on
    /// them.
    fn write_to(&self, mut file: &File, length: usize) -> io::Result<()> {
        self.address(length - 1);
        // SAFETY: The bytes are within the mapping, and only the kernel reads them.
        file.write_all(unsafe { std::slice::from_raw_parts(self.address(0), length) })
    }

    /// Reads the first `length` bytes of `file` into the start of the mapping.
    fn read_from(&self, file: &File, length: usize) -> io::Result<()> {
        self.address(length - 1);
        // SAFETY: The bytes are within the mapping, and only the kernel writes them.
        file.read_exact_at(unsafe { std::slice::from_raw_parts_mut(self.address(0), length) }, 0)
    }

    /// Whether the mapping's first page is in the page table.
    fn is_present(&self, page_map: &File) -> io::Result<bool> {
        let mut entry = [0; 8];
        page_map.read_exact_at(&mut entry, self.start as u64 / 4096 * 8)?;
        Ok(u64::from_ne_bytes(entry) >> 63 == 1)
    }

    fn sync(&self) -> io::Result<()> {
        // SAFETY: The range is this mapping.
        Ok(unsafe { mm::msync(self.start, self.length, MsyncFlags::SYNC) }?)
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: The range is this mapping, which nothing uses any more.
        unsafe { mm::munmap(self.start, self.length) }.expect("munmap");
    }
}

#[derive(Default)]
pub struct Mappings(HashMap<String, Mapping>);

impl Mappings {
    fn get(&self, name: &str) -> io::Result<&Mapping> {
        self.0.get(name).ok_or_else(|| bad(name))
    }

    /// A mapping has the name of the file that it was made from.
    pub fn run(&mut self, files: &Files, words: &[&str]) -> Outcome {
        Ok(Some(match *words {
            ["map", name, length, flag] => {
                let flags = MapFlags::from_name(flag).ok_or_else(|| bad(flag))?;
                let mapping = Mapping::new(files.get(name)?, bytes(length)? as usize, flags)?;
                self.0.insert(name.into(), mapping);
                String::new()
            }
            ["unmap", name] => self.0.remove(name).map(drop).ok_or_else(|| bad(name))?.shown(),
            ["msync", name] => self.get(name)?.sync()?.shown(),
            ["writeout", name, to] => self.get(name)?.write_to(files.get(to)?, 1)?.shown(),
            ["writeout", name, to, length] => {
                self.get(name)?.write_to(files.get(to)?, bytes(length)? as usize)?.shown()
            }
            ["readin", name, from, length] => {
                self.get(name)?.read_from(files.get(from)?, bytes(length)? as usize)?.shown()
            }
            // How many of the mappings have their first page in the page table.
            ["present"] => {
                let page_map = File::open("/proc/self/pagemap")?;
                let present = self.0.values().map(|it| it.is_present(&page_map).map(usize::from));
                present.sum::<io::Result<usize>>()?.to_string()
            }
            ["load", name, offset, length] => {
                let (mapping, offset) = (self.get(name)?, bytes(offset)? as usize);
                let range = offset..offset + bytes(length)? as usize;
                range.map(|offset| mapping.load(offset)).collect::<Vec<_>>().shown()
            }
            ["store", name, offset, text] => {
                let mapping = self.get(name)?;
                let places = (bytes(offset)? as usize..).zip(text.bytes());
                places.for_each(|(offset, byte)| mapping.store(offset, byte));
                String::new()
            }
            _ => return Ok(None),
        }))
    }
}
