//! Running operations on objects, and telling an object that is absent from one that is missing.

use kinfs_rados::{is_absent, Pending, Pool, WhenFull, Write};
use std::{collections::VecDeque, io};

/// The operations that one caller has under way at once.
const WINDOW: usize = 64;

/// Runs operations side by side, however full their pool, and has `judge` see each result.
pub fn run_each<'a>(
    operations: impl Iterator<Item = (String, Write<'a>)>,
    mut judge: impl FnMut(&str, io::Result<u64>) -> io::Result<()>,
) -> io::Result<()> {
    let mut finish = |(name, pending): (String, Pending<'_>)| judge(&name, pending.wait());
    let mut under_way = VecDeque::new();
    for (name, operation) in operations {
        let pending = operation.submit(&name, WhenFull::Proceed)?;
        under_way.push_back((name, pending));
        if under_way.len() > WINDOW {
            under_way.pop_front().map_or(Ok(()), &mut finish)?;
        }
    }
    under_way.into_iter().try_for_each(finish)
}

/// Like [`run_each`], where an operation that finds no object has nothing to do.
pub fn run_all<'a>(operations: impl Iterator<Item = (String, Write<'a>)>) -> io::Result<()> {
    run_each(operations, |_, result| unless_absent(result).map(drop))
}

/// Like [`run_each`], for operations that fail if their object is absent, which is an error.
pub fn run_on_existing<'a>(
    operations: impl Iterator<Item = (String, Write<'a>)>,
) -> io::Result<()> {
    run_each(operations, |name, result| required(name, result).map(drop))
}

/// The error for an object that must exist and does not.
pub fn missing(name: &str) -> io::Error {
    io::Error::other(format!("the object {name} is missing; put it back, or restore a backup"))
}

/// The result of an operation on the object `name`, which must exist.
pub fn required<T>(name: &str, result: io::Result<T>) -> io::Result<T> {
    unless_absent(result)?.ok_or_else(|| missing(name))
}

/// Turns the error for an object that does not exist into `None`.
pub fn unless_absent<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    result.map(Some).or_else(|error| is_absent(&error).then_some(None).ok_or(error))
}

/// All the bytes of an object, if it exists. Nobody may be changing it.
pub fn read_whole(pool: &Pool, name: &str) -> io::Result<Option<Vec<u8>>> {
    const STEP: usize = 1 << 20;
    let mut bytes = Vec::new();
    loop {
        let start = bytes.len();
        bytes.resize(start + STEP, 0);
        let Some(len) = unless_absent(pool.read(name, start as u64, &mut bytes[start..]))? else {
            return Ok(None);
        };
        bytes.truncate(start + len);
        if len < STEP {
            return Ok(Some(bytes));
        }
    }
}
