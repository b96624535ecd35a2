//! What is changed in each round of a race, and how the change is seen.
//!
//! A subject is written `CHANGE/LOOK`, and works on the file `f` in the current directory.

use std::{
    cell::OnceCell,
    fs::{self, File, Permissions},
    io::{self, Seek, SeekFrom},
    os::unix::fs::{FileExt, MetadataExt, PermissionsExt},
};

use rustix::mm::MapFlags;

use crate::{
    mapping::Mapping,
    paths::{contents, listing, put, set_times},
    words::{bad, require},
};

/// How much a file grows or shrinks in a round: not a divisor of the page size.
const STEP: usize = 700;

fn split(subject: &str) -> io::Result<(&str, &str)> {
    subject.split_once('/').ok_or_else(|| bad(subject))
}

fn name(round: usize) -> String {
    format!("n{round}")
}

/// What a round leaves in a byte or a mode.
fn mark(round: usize) -> u8 {
    round as u8
}

/// Makes the state of round 0.
pub fn prepare(subject: &str, rounds: usize) -> io::Result<()> {
    match split(subject)?.0 {
        "append" | "create" | "mkdir" | "link" => fs::write("f", ""),
        "truncate" => fs::write("f", "x".repeat(rounds * STEP)),
        "unlink" => (1..=rounds).try_for_each(|round| fs::write(name(round), "")),
        "rename" => fs::write(name(0), ""),
        "rename-directory" => fs::create_dir(name(0)).and_then(|()| fs::write("n0/f", "")),
        "utimes" => fs::write("f", "").and_then(|()| set_times("f", 0, 0)),
        "chmod" => fs::write("f", "").and_then(|()| chmod(0)),
        _ => fs::write("f", [mark(0)]),
    }
}

fn chmod(round: usize) -> io::Result<()> {
    fs::set_permissions("f", Permissions::from_mode(mark(round).into()))
}

pub struct Subject<'a> {
    pub rounds: usize,
    change: &'a str,
    look: &'a str,
    file: OnceCell<File>,
    mapping: OnceCell<Mapping>,
}

impl<'a> Subject<'a> {
    pub fn open(subject: &'a str, rounds: usize) -> io::Result<Self> {
        let (change, look) = split(subject)?;
        Ok(Self { rounds, change, look, file: OnceCell::new(), mapping: OnceCell::new() })
    }

    /// `f`, which stays open from its first use.
    fn file(&self, write: bool) -> io::Result<&File> {
        once(&self.file, || File::options().read(true).write(write).open("f"))
    }

    fn mapping(&self) -> io::Result<&Mapping> {
        once(&self.mapping, || Mapping::new(self.file(true)?, 1, MapFlags::SHARED))
    }

    pub fn change(&self, round: usize) -> io::Result<()> {
        match self.change {
            "append" => put(File::options().append(true).open("f")?, &"x".repeat(STEP)),
            "truncate" => File::options().write(true).open("f")?.set_len(self.size(round) as u64),
            "rewrite" => File::options().write(true).open("f")?.write_all_at(&[mark(round)], 0),
            "write" => self.file(true)?.write_all_at(&[mark(round)], 0),
            "store" => self.mapping().map(|mapping| mapping.store(0, mark(round))),
            "replace" => fs::write("new", [mark(round)]).and_then(|()| fs::rename("new", "f")),
            "utimes" => set_times("f", round as i64, 0),
            "chmod" => chmod(round),
            "create" => File::create_new(name(round)).map(drop),
            "mkdir" => fs::create_dir(name(round)),
            "link" => fs::hard_link("f", name(round)),
            "unlink" => fs::remove_file(name(round)),
            "rename" | "rename-directory" => fs::rename(name(round - 1), name(round)),
            other => Err(bad(other)),
        }
    }

    /// Whether the state is that after `round`. Any but that and the one before is an error.
    pub fn shows(&self, round: usize) -> io::Result<bool> {
        let size = |found: u64| which(found as usize, round, |round| self.size(round));
        let appears = self.change != "unlink";
        match self.look {
            "size" => size(fs::metadata("f")?.len()),
            "end" => size(self.file(false)?.seek(SeekFrom::End(0))?),
            "text" => self.shows_text(round),
            "mtime" => which(fs::metadata("f")?.mtime(), round, |round| round as i64),
            "links" => which(fs::metadata("f")?.nlink(), round, |round| round as u64 + 1),
            "mode" => which(fs::metadata("f")?.mode() as u8, round, mark),
            "reopen" => which(contents("f")?, round, |round| vec![mark(round)]),
            "read" => {
                let mut byte = [0];
                self.file(false)?.read_exact_at(&mut byte, 0)?;
                which(byte[0], round, mark)
            }
            "load" => which(self.mapping()?.load(0), round, mark),
            "lookup" => Ok(fs::exists(name(round))? == appears),
            "old-name" => Ok(!fs::exists(name(round - 1))?),
            "old-path" => Ok(!fs::exists(name(round - 1) + "/f")?),
            "readdir" => Ok(listing(".")?.contains(&name(round)) == appears),
            other => Err(bad(other)),
        }
    }

    fn size(&self, round: usize) -> usize {
        STEP * if self.change == "truncate" { self.rounds - round } else { round }
    }

    /// Only `x` is ever written, so a NUL is a size that does not belong to the contents.
    fn shows_text(&self, round: usize) -> io::Result<bool> {
        let mut text = vec![0; self.rounds * STEP + 1];
        let length = self.file(false)?.read_at(&mut text, 0)?;
        let wrong = text[..length].iter().position(|&byte| byte != b'x');
        require(wrong.is_none(), || format!("round {round}: byte {wrong:?} was never written"))?;
        which(length, round, |round| self.size(round))
    }
}

fn once<T>(cell: &OnceCell<T>, make: impl FnOnce() -> io::Result<T>) -> io::Result<&T> {
    match cell.get() {
        Some(value) => Ok(value),
        None => make().map(|value| cell.get_or_init(|| value)),
    }
}

fn which<T: PartialEq + std::fmt::Debug>(
    found: T,
    round: usize,
    after: impl Fn(usize) -> T,
) -> io::Result<bool> {
    let (old, new) = (after(round - 1), after(round));
    require(found == old || found == new, || {
        format!("round {round}: found {found:?}, which is neither {old:?} nor {new:?}")
    })?;
    Ok(found == new)
}
