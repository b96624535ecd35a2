//! The kernel's `fs_context`, whose log has the module's own words for a failure.

use anyhow::{anyhow, Result};
use rustix::fs::CWD;
use rustix::io::Errno;
use rustix::mount::{
    fsconfig_create, fsconfig_reconfigure, fsconfig_set_flag, fsconfig_set_string, fsmount, fsopen,
    fspick, move_mount, FsMountFlags, FsOpenFlags, FsPickFlags, MountAttrFlags, MoveMountFlags,
};
use std::{ffi::OsStr, fmt, os::fd::OwnedFd, path::Path};

/// The most that `fsconfig` takes of a key or a value.
const MAX_STRING: usize = 255;
/// Room for any line of the log.
const MAX_MESSAGE: usize = 8 << 10;
const NOT_ROOT: &str = "only root may mount; run it as root";

/// Why the kernel has refused.
#[derive(Debug)]
pub struct Refusal {
    pub errno: Errno,
    text: String,
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

/// A mount that is being made or changed.
pub struct Context(OwnedFd);

impl Context {
    pub fn new() -> Result<Self> {
        fsopen("kinfs", FsOpenFlags::FSOPEN_CLOEXEC).map(Self).map_err(|errno| match errno {
            // The kernel has tried to load it.
            Errno::NODEV => anyhow!(
                "the kinfs module is not loaded, and \"modprobe kinfs\" fails; \
                 \"kinfs doctor\" says why"
            ),
            Errno::PERM => anyhow!(NOT_ROOT),
            _ => anyhow!("cannot start a mount: {errno}"),
        })
    }

    pub fn of_mount(dir: &Path) -> Result<Self> {
        fspick(CWD, dir, FsPickFlags::FSPICK_CLOEXEC).map(Self).map_err(|errno| match errno {
            Errno::PERM => anyhow!(NOT_ROOT),
            Errno::INVAL | Errno::NOENT => anyhow!("nothing is mounted on {}", dir.display()),
            _ => anyhow!("cannot remount {}: {errno}", dir.display()),
        })
    }

    pub fn set(&self, key: &OsStr, value: Option<&OsStr>) -> Result<()> {
        let name = key.display();
        match value {
            Some(value) if value.len() > MAX_STRING => {
                return Err(anyhow!(
                    "{name} is longer than the kernel's limit of {MAX_STRING} bytes"
                ))
            }
            Some(value) => fsconfig_set_string(&self.0, key, value),
            None => fsconfig_set_flag(&self.0, key),
        }
        .map_err(|errno| self.explain(&format!("bad mount option \"{name}\""), errno))
    }

    pub fn mount(self, attributes: MountAttrFlags, dir: &Path) -> Result<()> {
        let flags = MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH | MoveMountFlags::MOVE_MOUNT_T_SYMLINKS;
        fsconfig_create(&self.0)
            .and_then(|()| fsmount(&self.0, FsMountFlags::FSMOUNT_CLOEXEC, attributes))
            .and_then(|mount| move_mount(mount, "", CWD, dir, flags))
            .map_err(|errno| self.explain(&format!("cannot mount on {}", dir.display()), errno))
    }

    pub fn reconfigure(self) -> Result<()> {
        fsconfig_reconfigure(&self.0).map_err(|errno| self.explain("cannot remount", errno))
    }

    /// The first error in the log, which is the cause of any later ones, or else `what` failed.
    fn explain(&self, what: &str, errno: Errno) -> anyhow::Error {
        let mut buffer = vec![0; MAX_MESSAGE];
        let mut cause = None;
        while let Ok(len @ 1..) = rustix::io::read(&self.0, &mut buffer[..]) {
            if let (None, Some(text)) = (&cause, buffer[..len].strip_prefix(b"e ")) {
                let text = text.strip_prefix(b"kinfs: ").unwrap_or(text);
                cause = Some(String::from_utf8_lossy(text).into_owned());
            }
        }
        anyhow!(Refusal { errno, text: cause.unwrap_or_else(|| format!("{what}: {errno}")) })
    }
}
