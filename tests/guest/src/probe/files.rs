//! Commands on open files, which the test names when it opens them.

use std::{
    collections::HashMap,
    fs::File,
    io::{self, Write},
    mem::MaybeUninit,
    num::NonZeroU64,
    os::{fd::AsRawFd, unix::fs::FileExt},
};

use nix::unistd::close;
use rustix::fs::{
    self as sys, Advice, AtFlags, FallocateFlags, FileType, Mode, OFlags, RawDir, SeekFrom,
    StatxFlags, CWD,
};

use crate::{
    bulk::identify,
    paths::field,
    words::{bad, bytes, require, Outcome, Shown},
};

#[derive(Default)]
pub struct Files(HashMap<String, File>);

impl Files {
    pub fn get(&self, name: &str) -> io::Result<&File> {
        self.0.get(name).ok_or_else(|| bad(name))
    }

    pub fn insert(&mut self, name: &str, file: File) {
        self.0.insert(name.into(), file);
    }

    pub fn basic(&mut self, words: &[&str]) -> Outcome {
        Ok(Some(match *words {
            ["open", name, path, ref flags @ ..] => {
                let flags = flags
                    .iter()
                    .try_fold(OFlags::CLOEXEC, |all, word| open_flag(word).map(|one| all | one))?;
                self.insert(name, sys::open(path, flags, Mode::from(0o644))?.into());
                String::new()
            }
            ["close", name] => close(self.0.remove(name).ok_or_else(|| bad(name))?)?.shown(),
            // As close-on-exec does, which has nobody to tell of an error.
            ["dupclose", name] => self.get(name)?.try_clone().map(drop)?.shown(),
            ["write", name, text] => self.get(name)?.write_all(text.as_bytes())?.shown(),
            ["pwrite", name, offset, text] => {
                self.get(name)?.write_all_at(text.as_bytes(), bytes(offset)?)?.shown()
            }
            ["pread", name, offset, length] => {
                let mut buffer = vec![0; bytes(length)? as usize];
                let length = self.get(name)?.read_at(&mut buffer, bytes(offset)?)?;
                buffer[..length].shown()
            }
            ["identify", name, length] => identify(self.get(name)?, bytes(length)? as usize)?,
            // Drops clean pages from the cache. A length of 0 means all that follow.
            ["forget", name, offset, length] => {
                let length = NonZeroU64::new(bytes(length)?);
                sys::fadvise(self.get(name)?, bytes(offset)?, length, Advice::DontNeed)?.shown()
            }
            ["fsync", name] => self.get(name)?.sync_all()?.shown(),
            ["syncfs", name] => sys::syncfs(self.get(name)?)?.shown(),
            ["fstat", name, which] => {
                let status = sys::statx(self.get(name)?, "", AtFlags::EMPTY_PATH, StatxFlags::ALL);
                field(&status?, which)?
            }
            ["statat", name, path, which] => {
                let status = sys::statx(self.get(name)?, path, AtFlags::empty(), StatxFlags::ALL);
                field(&status?, which)?
            }
            ["flink", name, path] => {
                let from = format!("/proc/self/fd/{}", self.get(name)?.as_raw_fd());
                sys::linkat(CWD, from, CWD, path, AtFlags::SYMLINK_FOLLOW)?.shown()
            }
            ["getdents", name] => {
                let entries = entries(self.get(name)?, 0)?;
                let mut shown: Vec<_> = entries
                    .iter()
                    .map(|entry| format!("{}:{:?}", entry.name, entry.kind))
                    .collect();
                shown.sort_unstable();
                shown.join(" ")
            }
            ["readdir", name] => next_names(self.get(name)?)?.join(" "),
            ["seekdir", name] => resume_listings(self.get(name)?)?.to_string(),
            _ => return Ok(None),
        }))
    }

    pub fn space(&mut self, words: &[&str]) -> Outcome {
        Ok(Some(match *words {
            ["ftruncate", name, size] => self.get(name)?.set_len(bytes(size)?)?.shown(),
            ["seek", name, whence, offset] => {
                let position = match whence {
                    "end" => SeekFrom::End(bytes(offset)? as i64),
                    "data" => SeekFrom::Data(bytes(offset)?),
                    "hole" => SeekFrom::Hole(bytes(offset)?),
                    _ => return Err(bad(whence)),
                };
                sys::seek(self.get(name)?, position)?.to_string()
            }
            ["fallocate", name, offset, length, ref flags @ ..] => {
                let flags = flags.iter().try_fold(FallocateFlags::empty(), |all, flag| {
                    FallocateFlags::from_name(flag).map(|one| all | one).ok_or_else(|| bad(flag))
                })?;
                sys::fallocate(self.get(name)?, flags, bytes(offset)?, bytes(length)?)?.shown()
            }
            ["sendfile", from, to] => {
                while sys::sendfile(self.get(to)?, self.get(from)?, None, 1 << 30)? > 0 {}
                String::new()
            }
            ["copy_file_range", from, to] => {
                let (from, to) = (self.get(from)?, self.get(to)?);
                while sys::copy_file_range(from, None, to, None, 1 << 30)? > 0 {}
                String::new()
            }
            _ => return Ok(None),
        }))
    }
}

fn open_flag(word: &str) -> io::Result<OFlags> {
    Ok(match word {
        "r" => OFlags::RDONLY,
        "w" => OFlags::WRONLY,
        "rw" => OFlags::RDWR,
        "append" => OFlags::APPEND,
        "create" => OFlags::CREATE,
        "excl" => OFlags::EXCL,
        "direct" => OFlags::DIRECT,
        "sync" => OFlags::SYNC,
        "path" => OFlags::PATH,
        "tmpfile" => OFlags::TMPFILE,
        _ => return Err(bad(word)),
    })
}

#[derive(PartialEq)]
struct Entry {
    name: String,
    kind: FileType,
    next: u64,
}

/// The entries from `position` on, but for `.` and `..`.
fn entries(directory: &File, position: u64) -> io::Result<Vec<Entry>> {
    sys::seek(directory, SeekFrom::Start(position))?;
    let mut buffer = [MaybeUninit::uninit(); 2048];
    let (mut reader, mut all) = (RawDir::new(directory, &mut buffer), Vec::new());
    while let Some(entry) = reader.next() {
        let entry = entry?;
        let name = entry.file_name().to_bytes().shown();
        if name != "." && name != ".." {
            all.push(Entry { name, kind: entry.file_type(), next: entry.next_entry_cookie() });
        }
    }
    Ok(all)
}

/// What one `getdents` with a small buffer gives: some twenty names, or none at the end.
fn next_names(directory: &File) -> io::Result<Vec<String>> {
    let mut buffer = [MaybeUninit::uninit(); 512];
    let (mut reader, mut names) = (RawDir::new(directory, &mut buffer), Vec::new());
    while let Some(entry) = reader.next() {
        names.push(entry?.file_name().to_bytes().shown());
        if reader.is_buffer_empty() {
            break;
        }
    }
    Ok(names)
}

/// Checks that a listing resumes after a sample of its entries, and counts them.
fn resume_listings(directory: &File) -> io::Result<usize> {
    let all = entries(directory, 0)?;
    for (index, entry) in all.iter().enumerate().rev().step_by(17) {
        require(entries(directory, entry.next)? == all[index + 1..], || {
            format!("the entries after {} differ", entry.name)
        })?;
    }
    Ok(all.len())
}
