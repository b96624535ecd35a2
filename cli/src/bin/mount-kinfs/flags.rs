//! The flags that a mount has now.

use anyhow::{Context, Result};
use rustix::fs::{statx, AtFlags, StatxFlags, CWD};
use rustix::mount::MountFlags;
use std::{fs, path::Path};

const MOUNTINFO: &str = "/proc/self/mountinfo";

/// Which of `nosuid` and `nodev` the mount on `dir` has. Unlike `statvfs`, this needs no server.
pub fn restrictions(dir: &Path) -> Result<MountFlags> {
    let id = statx(CWD, dir, AtFlags::STATX_DONT_SYNC, StatxFlags::MNT_ID)?.stx_mnt_id;
    let table = fs::read(MOUNTINFO).with_context(|| format!("cannot read {MOUNTINFO}"))?;
    let (table, start) = (String::from_utf8_lossy(&table), format!("{id} "));
    let options = table.lines().find_map(|line| line.strip_prefix(&start)?.split(' ').nth(4));
    let options = options.with_context(|| format!("it is not in {MOUNTINFO}"))?;
    let flag = |option| match option {
        "nosuid" => MountFlags::NOSUID,
        "nodev" => MountFlags::NODEV,
        _ => MountFlags::empty(),
    };
    Ok(options.split(',').map(flag).collect())
}
