//! The files and directories of an era, and the probe's line for each operation on them.

use kinfs_history::{NoSpace, Op, Outcome};

use super::GUESTS;
use crate::probe::Answer;

/// The digits in a value. With so many, no value spans two pages.
const WIDTH: usize = 8;
/// An offset beyond what an inline file can have.
const FAR: u64 = 20 << 10;
/// The pages of a file that is just too large to be inline, and of one that is too large for one
/// request.
const FEW_PAGES: usize = 5;
const MANY_PAGES: usize = 270;
/// The pages of each version of a [`Form::Saved`] file, which its value chooses among.
const SAVED_PAGES: [usize; 8] = [FEW_PAGES, 1, 9, 33, FEW_PAGES, 1, 9, MANY_PAGES];
/// The values, one to a page, that each append to a [`Form::PagedLog`] adds.
pub const APPENDED_PAGES: u32 = FEW_PAGES as u32;

/// How something keeps what is written to it.
#[derive(Clone, Copy, PartialEq)]
pub enum Form {
    /// A file that is overwritten at this offset.
    Overwritten(u64),
    /// A file of many pages, all of which are overwritten by one call.
    Paged,
    /// A file that another is renamed over, once that is synced.
    Replaced,
    /// A file of many pages that another is renamed over, as soon as that is closed.
    Saved,
    /// A modification time.
    Time,
    /// A file that is appended to, from this offset on.
    Log(u64),
    /// A file that is appended to, several pages at a time.
    PagedLog,
    /// A directory. An odd name is a file's, and an even one a directory's.
    Directory,
}

/// The files and the directory that all guests use.
pub const FILES: [(&str, Form); 10] = [
    ("small", Form::Overwritten(0)),
    ("large", Form::Overwritten(FAR)),
    ("replaced", Form::Replaced),
    ("time", Form::Time),
    ("small-log", Form::Log(0)),
    ("large-log", Form::Log(FAR)),
    ("paged", Form::Paged),
    ("saved", Form::Saved),
    ("paged-log", Form::PagedLog),
    ("names", Form::Directory),
];

/// One of [`FILES`] in one era. A guest that is mostly alone with its `home` gets a delegation for
/// that, and defers its changes there. Home 0 is nobody's.
#[derive(Clone, Copy)]
pub struct Object {
    pub era: usize,
    pub home: u8,
    pub index: usize,
}

/// How a change ends.
#[derive(Clone, Copy, PartialEq)]
pub enum Ending {
    Closed,
    Synced,
    /// The file stays open, with its dirty page.
    Open,
}

/// The probe's line that makes the objects of an era.
pub fn preparation(era: usize) -> String {
    let zero = "0".repeat(WIDTH);
    let make = |object: Object| {
        let path = object.path();
        let made = match object.form() {
            Form::Overwritten(at) => {
                format!("open f {path} w create; pwrite f {at} {zero}; close f")
            }
            Form::Paged | Form::Saved => {
                format!("open f {path} w create; tag f {} 0 0; close f", object.pages(0))
            }
            Form::PagedLog => format!("open f {path} w create; close f"),
            Form::Replaced => format!("put {path} {zero}"),
            Form::Time => format!("put {path} -; utimes {path} 0 0"),
            Form::Log(at) => format!("fill {path} {at} 1"),
            Form::Directory => format!("mkdir {path}"),
        };
        format!("mkdirs {}; {made}; ", object.parent())
    };
    Object::all(era).map(make).collect::<String>() + "open f . r; syncfs f"
}

impl Object {
    pub fn all(era: usize) -> impl Iterator<Item = Self> {
        (0..=GUESTS)
            .flat_map(move |home| (0..FILES.len()).map(move |index| Self { era, home, index }))
    }

    pub fn form(self) -> Form {
        FILES[self.index].1
    }

    fn parent(self) -> String {
        format!("{}/{}", self.era, self.home)
    }

    pub fn path(self) -> String {
        format!("{}/{}", self.parent(), FILES[self.index].0)
    }

    /// The size of a [`Form::Paged`] or [`Form::Saved`] file that has `value`.
    fn pages(self, value: u64) -> usize {
        match (self.form(), self.home) {
            (Form::Saved, _) => SAVED_PAGES[value as usize % SAVED_PAGES.len()],
            (_, 0) => MANY_PAGES,
            _ => FEW_PAGES,
        }
    }

    /// The operations that the judge takes `op` for. Each page of an append may be lost by itself.
    pub fn parts(self, op: Op) -> Vec<Op> {
        match (op, self.form()) {
            (Op::Append(first), Form::PagedLog) => {
                (first..first + u64::from(APPENDED_PAGES)).map(Op::Append).collect()
            }
            _ => vec![op],
        }
    }

    /// The operation that shows all of the object.
    pub fn look(self) -> Op {
        match self.form() {
            Form::Log(_) | Form::PagedLog => Op::Replay,
            Form::Paged => Op::Scan,
            Form::Directory => Op::List,
            _ => Op::Read,
        }
    }

    /// The probe has the mount's root open as `root`.
    pub fn line(self, op: Op, ending: Ending) -> String {
        let (path, parent) = (self.path(), self.parent());
        let write = |flags: &str, command: String| {
            let (f, rest) = match ending {
                Ending::Closed => ("f", "; close f"),
                Ending::Synced => ("f", "; fsync f; close f"),
                Ending::Open => ("held", ""),
            };
            format!("open {f} {path} {flags}; {}{rest}", command.replace("{}", f))
        };
        // A loss is reported only to descriptors that were open before it.
        let change = |synced: &str, change: String| match ending {
            Ending::Synced => format!("open d {synced} r; {change}; fsync d; close d"),
            _ => change,
        };
        match (op, self.form()) {
            (Op::Write(value), Form::Overwritten(at)) => {
                write("w", format!("pwrite {{}} {at} {value:0WIDTH$}"))
            }
            (Op::Overwrite(value), _) => {
                write("w", format!("tag {{}} {} {value} 0", self.pages(value)))
            }
            (Op::Write(value), Form::Saved) => {
                let (new, pages) = (format!("{parent}/{value}"), self.pages(value));
                let fill = format!("open f {new} w create excl; tag f {pages} {value} 0");
                change(&parent, format!("{fill}; close f; rename {new} {path}"))
            }
            (Op::Write(value), Form::Time) => change(&path, format!("utimes {path} {value} 0")),
            (Op::Write(value), _) => {
                let new = format!("{parent}/{value}");
                let fill = format!("open f {new} w create excl; write f {value:0WIDTH$}; fsync f");
                change(&parent, format!("{fill}; close f; rename {new} {path}"))
            }
            (Op::Append(first), Form::PagedLog) => {
                write("w append", format!("tag {{}} {APPENDED_PAGES} {first} 1"))
            }
            (Op::Append(value), _) => write("w append", format!("write {{}} {value:0WIDTH$}")),
            (Op::Scan, _) | (Op::Read | Op::Replay, Form::Saved | Form::PagedLog) => {
                format!("tags {path}")
            }
            (Op::Read, Form::Time) => format!("stat {path} mtime"),
            (Op::Read | Op::Replay, Form::Overwritten(at) | Form::Log(at)) => {
                format!("open r {path} r; pread r {at} 64K")
            }
            (Op::Read | Op::Replay, _) => format!("cat {path}"),
            (Op::Create(name), _) if name % 2 == 0 => change(&path, format!("mkdir {path}/{name}")),
            (Op::Create(name), _) => {
                change(&path, format!("open f {path}/{name} w create excl; close f"))
            }
            (Op::Remove(name), _) if name % 2 == 0 => change(&path, format!("rmdir {path}/{name}")),
            (Op::Remove(name), _) => change(&path, format!("unlink {path}/{name}")),
            (Op::Rename(from, to), _) => {
                change(&path, format!("rename {path}/{from} {path}/{to} NOREPLACE"))
            }
            (Op::Lookup(name), _) => format!("stat {path}/{name} type"),
            (Op::List, _) => format!("ls {path}"),
            (Op::Sync, _) => "syncfs root".into(),
        }
    }

    /// What the probe's answer to `op` means.
    pub fn outcome(self, op: Op, answer: Answer) -> Outcome {
        let text = match (op, answer) {
            (Op::Lookup(name), Ok(_)) => return Outcome::Done(vec![name]),
            (Op::Lookup(_), Err(error)) if error.starts_with("ENOENT ") => String::new(),
            // The new file was not synced, so it may have been lost like any other.
            (Op::Write(_), Err(error))
                if self.form() == Form::Saved && error.starts_with("ENOENT in: rename ") =>
            {
                return Outcome::Failed("ESTALE".into())
            }
            (_, Err(error)) if error.starts_with("ENOSPC ") => {
                return Outcome::NoSpace(self.no_space(&error))
            }
            (_, Err(error)) => {
                return Outcome::Failed(error.split(' ').next().unwrap_or_default().into())
            }
            (_, Ok(text)) if op == self.look() => text,
            (_, Ok(_)) => return Outcome::Done(Vec::new()),
        };
        let values = match self.form() {
            Form::Directory => text.split_terminator(' ').map(|name| name.parse().ok()).collect(),
            Form::Time => text.split_terminator(" 0").map(|secs| secs.parse().ok()).collect(),
            Form::Paged => {
                tags(&text).collect::<Option<Vec<_>>>().filter(|pages| pages.len() == self.pages(0))
            }
            Form::Saved => tags(&text).collect::<Option<Vec<_>>>().and_then(|pages| {
                let value = *pages.first()?;
                (pages == vec![value; self.pages(value)]).then(|| vec![value])
            }),
            Form::PagedLog => tags(&text.replace("hole", "0")).collect(),
            Form::Overwritten(_) | Form::Replaced | Form::Log(_) => {
                let digits = text.replace(&r"\x00".repeat(WIDTH), &"0".repeat(WIDTH));
                let value = |at| digits.get(at..at + WIDTH)?.parse().ok();
                (0..digits.len()).step_by(WIDTH).map(value).collect::<Option<_>>()
            }
        };
        // Zero is a first value, or a hole in a log. NUL bytes in place of a file are neither.
        let is_whole = self.form() != Form::Replaced || !text.contains(r"\x00");
        let values = values.filter(|_| is_whole);
        values.map_or_else(|| Outcome::Garbled(abridged(&text)), Outcome::Done)
    }

    /// What the probe's `error`, which is `ENOSPC in: COMMAND`, says of the change.
    fn no_space(self, error: &str) -> NoSpace {
        match (error.split(' ').nth(2), self.form()) {
            (Some("close" | "fsync" | "syncfs"), _) => NoSpace::Late,
            (Some("tag"), Form::Paged | Form::PagedLog) => NoSpace::Short,
            _ => NoSpace::Refused,
        }
    }
}

/// The value in each page that the probe has described, if it has one.
fn tags(text: &str) -> impl Iterator<Item = Option<u64>> + '_ {
    text.split_whitespace().map(|word| word.parse().ok())
}

/// Counts the words that repeat.
fn abridged(text: &str) -> String {
    let words = Vec::from_iter(text.split_whitespace());
    let runs = words.chunk_by(|a, b| a == b).map(|run| format!("{} x {}", run.len(), run[0]));
    Vec::from_iter(runs).join(", ")
}
