//! The files and directories of an era, and the probe's line for each operation on them.

use kinfs_history::{Op, Outcome};

use super::GUESTS;
use crate::probe::Answer;

/// Digits in a value. So none spans two pages.
const WIDTH: usize = 8;
/// An offset beyond what an inline file can have.
const FAR: u64 = 20 << 10;

/// How something keeps what is written to it.
#[derive(Clone, Copy, PartialEq)]
pub enum Form {
    /// A file that is overwritten at this offset.
    Overwritten(u64),
    /// A file that another is renamed over.
    Replaced,
    /// A modification time.
    Time,
    /// A file that is appended to, from this offset on.
    Log(u64),
    /// A directory. An odd name is a file's, and an even one a directory's.
    Directory,
}

/// What all guests use.
pub const FILES: [(&str, Form); 7] = [
    ("small", Form::Overwritten(0)),
    ("large", Form::Overwritten(FAR)),
    ("replaced", Form::Replaced),
    ("time", Form::Time),
    ("small-log", Form::Log(0)),
    ("large-log", Form::Log(FAR)),
    ("names", Form::Directory),
];

/// One of [`FILES`] in one era. A guest that is mostly alone with its `home` comes to own that, and
/// to defer its changes there. Home 0 is nobody's.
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

    /// The operation that shows all of it.
    pub fn look(self) -> Op {
        match self.form() {
            Form::Log(_) => Op::Replay,
            Form::Directory => Op::List,
            _ => Op::Read,
        }
    }

    /// The probe has the mount's root open as `root`.
    pub fn line(self, op: Op, ending: Ending) -> String {
        let (path, parent) = (self.path(), self.parent());
        let write = |flags: &str, command: &str, value: u64| {
            let (f, rest) = match ending {
                Ending::Closed => ("f", "; close f"),
                Ending::Synced => ("f", "; fsync f; close f"),
                Ending::Open => ("held", ""),
            };
            let command = command.replace("{}", f);
            format!("open {f} {path} {flags}; {command} {value:0WIDTH$}{rest}")
        };
        // A loss is reported only to descriptors that were open before it.
        let change = |synced: &str, change: String| match ending {
            Ending::Synced => format!("open d {synced} r; {change}; fsync d; close d"),
            _ => change,
        };
        match (op, self.form()) {
            (Op::Write(value), Form::Overwritten(at)) => {
                write("w", &format!("pwrite {{}} {at}"), value)
            }
            (Op::Write(value), Form::Time) => change(&path, format!("utimes {path} {value} 0")),
            (Op::Write(value), _) => {
                let new = format!("{parent}/{value}");
                let fill = format!("open f {new} w create excl; write f {value:0WIDTH$}; fsync f");
                change(&parent, format!("{fill}; close f; rename {new} {path}"))
            }
            (Op::Append(value), _) => write("w append", "write {}", value),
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
            (_, Err(error)) => {
                return Outcome::Failed(error.split(' ').next().unwrap_or_default().into())
            }
            (_, Ok(text)) => text,
        };
        let values = match self.form() {
            Form::Directory => text.split_terminator(' ').map(|name| name.parse().ok()).collect(),
            Form::Time => text.split_terminator(" 0").map(|secs| secs.parse().ok()).collect(),
            _ => {
                let digits = text.replace(&r"\x00".repeat(WIDTH), &"0".repeat(WIDTH));
                let value = |at| digits.get(at..at + WIDTH)?.parse().ok();
                (0..digits.len()).step_by(WIDTH).map(value).collect::<Option<_>>()
            }
        };
        values.map_or_else(|| Outcome::Failed(format!("found {text:?}")), Outcome::Done)
    }
}
