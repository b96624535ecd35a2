//! `kinfs-probe` makes system calls in a guest for a test on the host, and keeps files open
//! between them. Starting a process in an emulated guest is slow, so the loops are here too.
//!
//! Each line of input is answered by one: `ok RESULT`, or `error ERRNO in: COMMAND`. A line is
//! commands separated by `;`. It stops at the first error, and its result is that of the last.
//!
//! | Line | Does |
//! |---|---|
//! | `repeat N LINE` | Runs it N times, with `{}` replaced by 0, 1, ... |
//! | `parallel N LINE` | Runs N copies at once, each with open files of its own |
//! | `poll LINE` | Runs it without pause, in the background, until `unpoll` |
//! | `become ID` | Gives up root for good, for that user and group |
//!
//! The commands are in [`paths`], [`files`], [`descriptors`], [`handles`], [`locks`], [`mapping`],
//! [`bulk`], [`tagged`], [`race`] and [`scramble`].

mod bulk;
mod descriptors;
mod files;
mod handles;
mod locks;
mod mapping;
mod paths;
mod race;
mod scramble;
mod session;
mod tagged;
mod words;

use std::io::{self, Write};

fn main() -> io::Result<()> {
    locks::allow_interruption()?;
    let mut session = session::Session::default();
    for line in io::stdin().lines() {
        let answer = match session.run(&line?) {
            Ok(result) => format!("ok {result}\n"),
            Err(failure) => format!("error {failure}\n"),
        };
        io::stdout().write_all(answer.as_bytes())?;
    }
    Ok(())
}
