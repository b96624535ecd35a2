//! Mapped files.

#![allow(unsafe_code)]

use std::{collections::HashMap, ffi::c_void, fs::File, io, io::Write, ptr};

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

    /// Has the kernel fault on the first byte.
    fn write_to(&self, mut file: &File) -> io::Result<()> {
        // SAFETY: The byte is within the mapping, and only the kernel reads it.
        file.write_all(unsafe { std::slice::from_raw_parts(self.address(0), 1) })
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
            ["writeout", name, to] => self.get(name)?.write_to(files.get(to)?)?.shown(),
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
