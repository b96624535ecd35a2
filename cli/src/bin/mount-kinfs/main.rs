//! `mount.kinfs`, which mount(8) runs. It exists so that a failed mount says why.

mod context;
mod flags;
mod persist;
mod withheld;

use anyhow::{bail, Context as _, Result};
use context::Context;
use kinfs_auth::{expiry, files, printable, split_servers, Credential};
use kinfs_cli::{mount_arguments::Arguments, mount_options::Options};
use kinfs_program::report;
use rustix::fs::{stat, FileType};
use rustix::io::Errno;
use rustix::mount::{mount_remount, MountFlags};
use std::ffi::OsStr;
use std::io::Write;
use std::path::Path;

const PROGRAM: &str = "mount.kinfs";
/// mount(8)'s status for a failed mount.
const FAILED: i32 = 32;

fn main() {
    report::exit_on_panic(PROGRAM, FAILED);
    if let Err(error) = run(&report::parse_arguments(PROGRAM, FAILED)) {
        report::fail(PROGRAM, &format!("{error:#}"), FAILED);
    }
}

fn run(arguments: &Arguments) -> Result<()> {
    let Arguments { source, dir, fake, .. } = arguments;
    let options =
        Options::parse(&[withheld::options(source, dir), arguments.options.clone()].concat())?;
    if *fake {
        return prepare(arguments, &options).map(drop);
    } else if options.remount {
        let context = prepare(arguments, &options)?;
        let current = flags::restrictions(dir)
            .with_context(|| format!("cannot tell the flags of {}", dir.display()))?;
        context.reconfigure()?;
        mount_remount(dir, options.flags_over(current) | MountFlags::BIND, "")
            .with_context(|| format!("cannot change the flags of {}", dir.display()))?;
    } else {
        let attempt = || prepare(arguments, &options)?.mount(options.attributes(), dir);
        persist::persist(options.retry, attempt)?;
    }
    if arguments.verbose {
        let done = format!("{} mounted on {}", source.display(), dir.display());
        // The mount stands whether or not anybody reads this.
        let _ = writeln!(std::io::stdout(), "{PROGRAM}: {}", printable(&done));
    }
    let credential = options.parameters.iter().rfind(|(key, _)| key == "credential");
    if let Some((_, Some(path))) = credential {
        advise(path.as_ref());
    }
    Ok(())
}

/// A context that has all the options. It is good for one attempt.
fn prepare(
    Arguments { source, dir, sloppy, .. }: &Arguments,
    options: &Options,
) -> Result<Context> {
    let context = if options.remount {
        Context::of_mount(dir)?
    } else {
        check_servers(source)?;
        check_mount_point(dir)?;
        let context = Context::new()?;
        context.set("source".as_ref(), Some(source))?;
        context
    };
    options.apply(*sloppy, |key, value| context.set(key, value))?;
    Ok(context)
}

/// Says what is wrong with a credential that has just worked.
fn advise(path: &Path) {
    let warn = |text: &str| report::warn(PROGRAM, &format!("credential {} {text}", path.display()));
    if files::is_exposed(path).unwrap_or(false) {
        warn("is open to other users, who can pose as this host; run \"chmod 600\" on it");
    }
    let terms = Credential::load(path).map(|credential| *credential.terms());
    if let Some(warning) = terms.ok().and_then(|terms| expiry::warning(&terms, expiry::now())) {
        warn(&warning);
    }
}

/// Checks a list of servers. The module names any other mistake in the source.
fn check_servers(source: &OsStr) -> Result<()> {
    match source.to_string_lossy().split_once(":/") {
        Some((servers, _)) if servers.contains(',') => Ok(split_servers(servers).map(drop)?),
        _ => Ok(()),
    }
}

fn check_mount_point(dir: &Path) -> Result<()> {
    let shown = dir.display();
    match stat(dir) {
        Ok(stat) if FileType::from_raw_mode(stat.st_mode) == FileType::Directory => Ok(()),
        Ok(_) | Err(Errno::NOTDIR) => bail!("mount point {shown} is not a directory"),
        Err(Errno::NOENT) => bail!("mount point {shown} does not exist; make it with mkdir"),
        Err(errno) => bail!("cannot use mount point {shown}: {errno}"),
    }
}
