//! The command that a backup passes through on its way to a file.
//!
//! In a shell's pipe the last program makes the file, for all to read, and decides the exit status.
//! Here `kinfs backup` does both.

use anyhow::{bail, ensure, Context, Result};
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::process::Command;

/// Runs its first argument. That fails if any program in it does, or if it leaves input unread, and
/// the files that it makes are private.
const SCRIPT: &str = r#"umask 077
(set -e -o pipefail; eval "$1"); status=$?
[ $status = 0 ] || exit $status
[ "$(head -c 1 | wc -c)" = 0 ] || { echo "kinfs: the filter has left input unread" >&2; exit 1; }"#;

/// Has `write` fill the input of `command`, whose output goes to `out`.
pub fn through<T>(command: &str, out: &File, write: impl FnOnce(&File) -> Result<T>) -> Result<T> {
    let (reader, writer) = io::pipe()?;
    let mut filter = Command::new("bash")
        .args(["-c", SCRIPT, "kinfs", command])
        .stdin(reader)
        .stdout(out.try_clone()?)
        .spawn()
        .context("cannot start bash for the filter")?;
    let written = write(&File::from(OwnedFd::from(writer)));
    let status = filter.wait()?;
    let is_broken_pipe = |error: &anyhow::Error| {
        error.downcast_ref::<io::Error>().is_some_and(|it| it.kind() == ErrorKind::BrokenPipe)
    };
    // A backup that fails by itself is the cause of whatever the filter makes of that.
    match written {
        Err(error) if status.success() || !is_broken_pipe(&error) => Err(error),
        Err(_) => bail!("the filter {command:?} has stopped reading ({status})"),
        Ok(result) => {
            ensure!(status.success(), "the filter {command:?} has failed ({status})");
            Ok(result)
        }
    }
}
