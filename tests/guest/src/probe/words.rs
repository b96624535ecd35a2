//! Between the words of a command and the values of a system call.

use std::{io, str::FromStr};

/// What a module makes of a command: nothing, if the command is another module's.
pub type Outcome = io::Result<Option<String>>;

/// The result of a system call, as a word.
pub trait Shown {
    fn shown(self) -> String;
}

impl Shown for () {
    fn shown(self) -> String {
        String::new()
    }
}

impl Shown for &[u8] {
    fn shown(self) -> String {
        self.escape_ascii().to_string()
    }
}

pub fn bad(word: &str) -> io::Error {
    io::Error::other(format!("cannot understand {word:?}"))
}

pub fn number<T: FromStr>(word: &str) -> io::Result<T> {
    word.parse().map_err(|_| bad(word))
}

pub fn octal(word: &str) -> io::Result<u32> {
    u32::from_str_radix(word, 8).map_err(|_| bad(word))
}

/// A number of bytes, which may end in K or M.
pub fn bytes(word: &str) -> io::Result<u64> {
    match (word.strip_suffix('K'), word.strip_suffix('M')) {
        (Some(count), _) => Ok(number::<u64>(count)? << 10),
        (_, Some(count)) => Ok(number::<u64>(count)? << 20),
        _ => number(word),
    }
}

/// Fails the command unless `condition` holds.
pub fn require(condition: bool, complaint: impl FnOnce() -> String) -> io::Result<()> {
    condition.then_some(()).ok_or_else(|| io::Error::other(complaint()))
}
