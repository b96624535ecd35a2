//! `trylock`, `lock` and `getlock`: `VERB FAMILY FILE MODE [[end] START LENGTH]`.
//! With `end`, START counts from the end of the file.

use std::{fs::File, io};

use nix::{
    fcntl::{fcntl, FcntlArg},
    libc,
    sys::signal::{sigaction, SaFlags, SigAction, SigHandler, SigSet, Signal},
};
use rustix::fs::FlockOperation;

use crate::{
    files::Files,
    words::{bad, number, Outcome, Shown},
};

/// Makes SIGUSR1 end a wait with EINTR.
#[allow(unsafe_code)]
pub fn allow_interruption() -> io::Result<()> {
    extern "C" fn ignore(_: libc::c_int) {}
    let action = SigAction::new(SigHandler::Handler(ignore), SaFlags::empty(), SigSet::empty());
    // SAFETY: The handler does nothing.
    unsafe { sigaction(Signal::SIGUSR1, &action) }?;
    Ok(())
}

pub fn run(files: &mut Files, words: &[&str]) -> Outcome {
    let [verb @ ("trylock" | "lock" | "getlock"), family, name, mode, ref range @ ..] = *words
    else {
        return Ok(None);
    };
    let file = files.get(name)?;
    if family == "flock" {
        return Ok(Some(flock(file, verb, mode)?.shown()));
    }
    let mut lock = describe(mode, range)?;
    let request = match (verb, family) {
        ("trylock", "posix") => FcntlArg::F_SETLK(&lock),
        ("lock", "posix") => FcntlArg::F_SETLKW(&lock),
        ("getlock", "posix") => FcntlArg::F_GETLK(&mut lock),
        ("trylock", "ofd") => FcntlArg::F_OFD_SETLK(&lock),
        ("lock", "ofd") => FcntlArg::F_OFD_SETLKW(&lock),
        ("getlock", "ofd") => FcntlArg::F_OFD_GETLK(&mut lock),
        _ => return Err(bad(family)),
    };
    fcntl(file, request)?;
    Ok(Some(match lock.l_type.into() {
        libc::F_RDLCK => format!("shared {} {}", lock.l_start, lock.l_len),
        libc::F_WRLCK => format!("exclusive {} {}", lock.l_start, lock.l_len),
        _ => "none".into(),
    }))
}

fn flock(file: &File, verb: &str, mode: &str) -> io::Result<()> {
    let operation = match (verb, mode) {
        ("lock", "shared") => FlockOperation::LockShared,
        ("lock", "exclusive") => FlockOperation::LockExclusive,
        ("trylock", "shared") => FlockOperation::NonBlockingLockShared,
        ("trylock", "exclusive") => FlockOperation::NonBlockingLockExclusive,
        (_, "none") => FlockOperation::Unlock,
        _ => return Err(bad(mode)),
    };
    Ok(rustix::fs::flock(file, operation)?)
}

fn describe(mode: &str, range: &[&str]) -> io::Result<libc::flock> {
    let kind = match mode {
        "shared" => libc::F_RDLCK,
        "exclusive" => libc::F_WRLCK,
        "none" => libc::F_UNLCK,
        _ => return Err(bad(mode)),
    };
    let (whence, range) = match range {
        ["end", rest @ ..] => (libc::SEEK_END, rest),
        _ => (libc::SEEK_SET, range),
    };
    let (l_start, l_len) = match *range {
        [] => (0, 0),
        [start, length] => (number(start)?, number(length)?),
        _ => return Err(bad(&range.join(" "))),
    };
    Ok(libc::flock { l_type: kind as _, l_whence: whence as _, l_start, l_len, l_pid: 0 })
}
