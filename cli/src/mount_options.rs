//! Sorts the options of `mount -o` into those of the mount, those of the file system, and those
//! that only user space cares about.

use anyhow::{ensure, Context, Result};
use kinfs_program::mounts::split_options;
use rustix::mount::{MountAttrFlags as Attr, MountFlags};
use std::ffi::{OsStr, OsString};
use std::{os::unix::ffi::OsStrExt, time::Duration};

/// Options for mount(8), systemd or older kernels, which need nothing done here.
const IGNORED: &[&str] = &[
    "",
    "_netdev",
    "auto",
    "comment",
    "defaults",
    "group",
    "helper",
    "iversion",
    "loud",
    "noauto",
    "nofail",
    "noiversion",
    "nouser",
    "owner",
    "silent",
    "uhelper",
    "user",
    "users",
];

/// The flags of a mount point: the option that sets each, the one that clears it, and its two
/// spellings in system calls.
const FLAGS: &[(&str, &str, Attr, MountFlags)] = &[
    ("ro", "rw", Attr::MOUNT_ATTR_RDONLY, MountFlags::RDONLY),
    ("nosuid", "suid", Attr::MOUNT_ATTR_NOSUID, MountFlags::NOSUID),
    ("nodev", "dev", Attr::MOUNT_ATTR_NODEV, MountFlags::NODEV),
    ("noexec", "exec", Attr::MOUNT_ATTR_NOEXEC, MountFlags::NOEXEC),
    ("nodiratime", "diratime", Attr::MOUNT_ATTR_NODIRATIME, MountFlags::NODIRATIME),
    ("nosymfollow", "symfollow", Attr::MOUNT_ATTR_NOSYMFOLLOW, MountFlags::NOSYMFOLLOW),
    ("noatime", "atime", Attr::MOUNT_ATTR_NOATIME, MountFlags::NOATIME),
    ("strictatime", "nostrictatime", Attr::MOUNT_ATTR_STRICTATIME, MountFlags::STRICTATIME),
    ("relatime", "norelatime", Attr::MOUNT_ATTR_RELATIME, MountFlags::RELATIME),
];
const ATIME: MountFlags =
    MountFlags::NOATIME.union(MountFlags::STRICTATIME).union(MountFlags::RELATIME);

/// The flags of a superblock, which the kernel takes by name.
const SUPERBLOCK: &[(&str, MountFlags)] = &[
    ("sync", MountFlags::SYNCHRONOUS),
    ("dirsync", MountFlags::DIRSYNC),
    ("lazytime", MountFlags::LAZYTIME),
];

/// Seconds.
const MAX_RETRY: u64 = 86_400;

/// What `-o` asks for.
#[derive(Debug, PartialEq)]
pub struct Options {
    /// Whether to change a mount instead of making one.
    pub remount: bool,
    /// For how long to try again while no server can be reached.
    pub retry: Duration,
    /// The generic flags.
    pub flags: MountFlags,
    /// What goes to `fsconfig`, in order.
    pub parameters: Vec<(OsString, Option<OsString>)>,
}

impl Options {
    /// Parses comma-separated lists. Of two options that disagree, the later wins.
    pub fn parse(lists: &[OsString]) -> Result<Self> {
        let (retry, flags) = (Duration::ZERO, MountFlags::empty());
        let mut options = Self { remount: false, retry, flags, parameters: vec![] };
        for list in lists {
            let (list, open) = split_options(list.as_bytes());
            ensure!(!open, "a double quote in the options is not closed");
            for option in list {
                let mut parts = option.splitn(2, |&byte| byte == b'=').map(OsStr::from_bytes);
                options.add(parts.next().unwrap_or_default(), parts.next())?;
            }
        }
        if options.remount {
            // mount(8) asks for a flag to be cleared by leaving it out.
            options.parameters.splice(..0, ["async", "nolazytime"].map(|key| (key.into(), None)));
        }
        let read_only = options.flags.contains(MountFlags::RDONLY);
        options.parameters.push((if read_only { "ro" } else { "rw" }.into(), None));
        Ok(options)
    }

    /// The flags as `fsmount` takes them.
    pub fn attributes(&self) -> Attr {
        let set = FLAGS.iter().filter(|&&(.., flag)| self.flags.contains(flag));
        set.map(|&(_, _, attribute, _)| attribute).collect()
    }

    fn add(&mut self, key: &OsStr, value: Option<&OsStr>) -> Result<()> {
        let name = key.to_string_lossy();
        if IGNORED.contains(&&*name) || name.starts_with("x-") || name.starts_with("X-") {
            return Ok(());
        }
        let generic = FLAGS.iter().find(|&&(on, off, ..)| name == on || name == off);
        match (&*name, value, generic) {
            ("remount", None, _) => self.remount = true,
            (_, None, Some(&(on, _, _, flag))) => {
                if name == on && ATIME.contains(flag) {
                    self.flags.remove(ATIME);
                }
                self.flags.set(flag, name == on);
            }
            ("retry", value, _) => {
                let seconds = value.and_then(|value| value.to_str()?.parse().ok());
                let seconds = seconds.filter(|&seconds| seconds <= MAX_RETRY);
                let wrong = || format!("retry= takes 0 to {MAX_RETRY} seconds");
                self.retry = Duration::from_secs(seconds.with_context(wrong)?);
            }
            ("credential", value, _) => {
                // The helper, which opens it, has another working directory.
                let path = std::path::absolute(value.unwrap_or_default()).ok();
                let path = path.context("credential= needs the path of a file")?;
                self.parameters.push((key.into(), Some(path.into())));
            }
            _ => {
                self.flags
                    .extend(SUPERBLOCK.iter().filter(|flag| flag.0 == name).map(|flag| flag.1));
                self.parameters.push((key.into(), value.map(Into::into)));
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(list: &str) -> Options {
        Options::parse(&[list.into()]).unwrap()
    }

    fn parameter(key: &str, value: Option<&str>) -> (OsString, Option<OsString>) {
        (key.into(), value.map(Into::into))
    }

    #[test]
    fn only_the_file_systems_options_reach_the_kernel() {
        let options =
            parse("defaults,_netdev,nofail,x-systemd.a=b,nosuid,sync,,prefetch=off,odd,ro");
        let expected = [("sync", None), ("prefetch", Some("off")), ("odd", None), ("ro", None)];
        assert_eq!(options.parameters, expected.map(|(key, value)| parameter(key, value)));
        assert_eq!(options.attributes(), Attr::MOUNT_ATTR_NOSUID | Attr::MOUNT_ATTR_RDONLY);
    }

    #[test]
    fn a_time_to_retry_stays_in_user_space() {
        let options = parse("retry=60");
        assert_eq!(
            (options.retry.as_secs(), options.parameters),
            (60, vec![parameter("rw", None)])
        );
        for list in ["retry", "retry=", "retry=-1", "retry=1m", "retry=86401"] {
            assert!(Options::parse(&[list.into()]).is_err(), "{list}");
        }
    }

    #[test]
    fn a_remount_clears_the_flags_that_it_does_not_name() {
        let expected = ["async", "nolazytime", "lazytime", "rw"].map(|key| parameter(key, None));
        assert_eq!(parse("remount,lazytime").parameters, expected);
    }

    #[test]
    fn the_later_of_two_options_wins() {
        assert_eq!(parse("ro,noexec,rw,exec").attributes(), Attr::empty());
        assert_eq!(parse("noatime,strictatime").attributes(), Attr::MOUNT_ATTR_STRICTATIME);
        assert_eq!(parse("noatime,relatime").attributes(), Attr::empty());
    }

    #[test]
    fn a_credentials_path_becomes_absolute_and_may_have_a_quoted_comma() {
        let expected = std::env::current_dir().unwrap().join("a,b=c");
        let options = parse("credential=\"a,b=c\"");
        assert_eq!(options.parameters[0], parameter("credential", expected.to_str()));
    }

    #[test]
    fn an_empty_credential_and_an_open_quote_are_refused() {
        for list in ["credential=", "credential", "credential=\"a"] {
            assert!(Options::parse(&[list.into()]).is_err(), "{list}");
        }
    }
}
