//! `kinfs backup` and `kinfs restore`.

use crate::{filter, owner::as_owner, progress::Progress, screen::PROGRAM};
use anyhow::{ensure, Context, Result};
use indicatif::HumanBytes;
use kinfs_cli::arguments::Shown;
use kinfs_program::report;
use kinfs_server::backup::{self, Copied};
use kinfs_server::{Cluster, Placement};
use rustix::fs::{linkat, AtFlags, OFlags, CWD};
use std::fs::{File, Permissions};
use std::io::{self, IsTerminal, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;

const PRIVATE: u32 = 0o600;
const PIPE: &str = "a pipe hides a failed backup, and its file may show the keys to others; \
                    unless it leads to \"kinfs restore\", name a file and use --filter";

pub fn take(dir: &Path, file: &Path, filter: Option<&str>, shown: Shown) -> Result<String> {
    let (cluster, mut progress) = (Cluster::open(dir)?, Progress::new(shown.quiet));
    // With no server running, the backup opens the store as a start does, and has no log.
    if let Ok(Some(report)) = as_owner(dir, || cluster.bad_last_flush()) {
        report::warn(PROGRAM, &report);
    }
    let mut copy =
        |out: &File| as_owner(dir, || backup::take(cluster.dir(), out, |it| progress.show(it)));
    let write = |out: &File| match filter {
        Some(command) => filter::through(command, out, copy),
        None => copy(out),
    };
    if file != Path::new("-") {
        return to_new_file(file, write).map(|copied| summary("backed up", copied, shown));
    }
    let copied = to_standard_output(shown, write)?;
    drop(progress);
    if shown.json || !shown.quiet {
        let _ = io::stderr().write_all(summary("backed up", copied, shown).as_bytes());
    }
    Ok(String::new())
}

pub fn restore(
    file: &Path,
    dir: &Path,
    placement: Option<Placement>,
    shown: Shown,
) -> Result<String> {
    let input = match file == Path::new("-") {
        true => io::stdin().as_fd().try_clone_to_owned().map(File::from),
        false => File::open(file),
    };
    let input = input.with_context(|| format!("cannot open {}", file.display()))?;
    ensure!(
        !input.is_terminal(),
        "a backup cannot come from a terminal; name a file, or use a pipe"
    );
    ensure!(
        !input.metadata()?.is_dir(),
        "{} is a directory; name the backup first",
        file.display()
    );
    let mut progress = Progress::new(shown.quiet);
    let copied =
        as_owner(dir, || backup::restore(input, dir, placement.as_ref(), |it| progress.show(it)))?;
    Ok(summary("restored", copied, shown))
}

/// Writes a backup to a new file, which gets its name only once it is whole and on stable storage.
fn to_new_file(path: &Path, write: impl FnOnce(&File) -> Result<Copied>) -> Result<Copied> {
    let shown = path.display();
    ensure!(path.symlink_metadata().is_err(), "{shown} exists already; name a new file");
    let named = path.file_name().is_some() && !path.as_os_str().as_encoded_bytes().ends_with(b"/");
    ensure!(named, "\"{shown}\" is not the name of a file");
    let cannot = || format!("cannot write {shown}");
    let dir = path.parent().filter(|dir| !dir.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let fill = |file: &File| {
        let copied = write(file)?;
        file.sync_all().with_context(cannot).map(|()| copied)
    };
    let flags = OFlags::TMPFILE.bits() as i32;
    // A file without a name is gone however this process ends, but not every file system has them.
    let copied = match File::options().write(true).mode(PRIVATE).custom_flags(flags).open(dir) {
        Ok(file) => {
            let (copied, open) = (fill(&file)?, format!("/proc/self/fd/{}", file.as_raw_fd()));
            linkat(CWD, open, CWD, path, AtFlags::SYMLINK_FOLLOW).with_context(cannot)?;
            copied
        }
        Err(_) => {
            let file = tempfile::Builder::new().prefix("kinfs-partial-").tempfile_in(dir);
            let file = file.with_context(cannot)?;
            let copied = fill(file.as_file())?;
            file.persist_noclobber(path).with_context(cannot)?;
            copied
        }
    };
    File::open(dir).and_then(|dir| dir.sync_all()).with_context(cannot).map(|()| copied)
}

fn to_standard_output(shown: Shown, write: impl FnOnce(&File) -> Result<Copied>) -> Result<Copied> {
    let out = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    ensure!(!out.is_terminal(), "a backup cannot go to a terminal; name a file, or use a pipe");
    let kind = out.metadata()?.file_type();
    if kind.is_fifo() && !shown.quiet && !shown.json {
        report::warn(PROGRAM, PIPE);
    }
    if !kind.is_file() {
        return write(&out);
    }
    // The shell has made the file, most likely for all to read, and the keys are to go in it.
    let private = out.set_permissions(Permissions::from_mode(PRIVATE));
    private.context("cannot make the backup's file private")?;
    let copied = write(&out)?;
    out.sync_all().context("cannot write the backup").map(|()| copied)
}

fn summary(verb: &str, Copied { taken, inodes, bytes, .. }: Copied, shown: Shown) -> String {
    match shown {
        Shown { json: true, .. } => {
            format!("{{\"taken\":{},\"inodes\":{inodes},\"bytes\":{bytes}}}\n", taken.secs)
        }
        Shown { quiet: true, .. } => String::new(),
        _ => format!("{verb} {inodes} inodes and {} of contents\n", HumanBytes(bytes)),
    }
}
