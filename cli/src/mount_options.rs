//! Sorts the options of `mount -o` into those of the mount, those of the file system, and those
//! that only user space cares about.

use anyhow::{bail, ensure, Context, Result};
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
    "helper",
    "iversion",
    "loud",
    "noauto",
    "nofail",
    "noiversion",
    "nouser",
    "silent",
    "uhelper",
];

/// The options that the module parses.
pub const MODULE_OPTIONS: &[&str] =
    &["credential", "encrypt", "ids", "peers", "prefetch", "timeout"];

/// The flags that a new mount has unless it is asked not to. Without them, root on any host could
/// plant a setuid program or a device node that works on this one.
const RESTRICTIONS: MountFlags = MountFlags::NOSUID.union(MountFlags::NODEV);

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

/// The longest `retry`, in seconds.
const MAX_RETRY: u64 = 86_400;

/// The options that `-o` gives.
#[derive(Debug, PartialEq)]
pub struct Options {
    /// Whether to change a mount instead of making one.
    pub remount: bool,
    /// For how long to try again while no server can be reached.
    pub retry: Duration,
    /// The generic flags that the options set.
    flags: MountFlags,
    /// The generic flags that the options clear.
    cleared: MountFlags,
    /// Whether `user=NAME` has been seen. mount(8) of util-linux 2.38 adds `suid,dev` after that
    /// unasked, so they are no request.
    after_user_name: bool,
    /// The parameters that go to `fsconfig`, in order.
    pub parameters: Vec<(OsString, Option<OsString>)>,
}

impl Options {
    /// Parses comma-separated lists. Of two options that disagree, the later wins.
    pub fn parse(lists: &[OsString]) -> Result<Self> {
        let mut options = Self {
            remount: false,
            retry: Duration::ZERO,
            flags: MountFlags::empty(),
            cleared: MountFlags::empty(),
            after_user_name: false,
            parameters: vec![],
        };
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

    /// The flags of a new mount, as `fsmount` takes them.
    pub fn attributes(&self) -> Attr {
        let flags = self.flags_over(RESTRICTIONS);
        let set = FLAGS.iter().filter(|&&(.., flag)| flags.contains(flag));
        set.map(|&(_, _, attribute, _)| attribute).collect()
    }

    /// The flags for a mount that has `current`. It keeps `nosuid` and `nodev`, or their absence,
    /// unless the options name them.
    pub fn flags_over(&self, current: MountFlags) -> MountFlags {
        self.flags | (current & RESTRICTIONS).difference(self.cleared)
    }

    /// Gives each parameter to `set`. If `sloppy`, it may refuse those that kinfs does not know.
    pub fn apply(
        &self,
        sloppy: bool,
        set: impl Fn(&OsStr, Option<&OsStr>) -> Result<()>,
    ) -> Result<()> {
        for (key, value) in &self.parameters {
            match set(key, value.as_deref()) {
                Err(error) if !sloppy || is_known(key) => return Err(error),
                Err(_) | Ok(()) => {}
            }
        }
        Ok(())
    }

    fn add(&mut self, key: &OsStr, value: Option<&OsStr>) -> Result<()> {
        let name = key.to_string_lossy();
        if IGNORED.contains(&&*name) || name.starts_with("x-") || name.starts_with("X-") {
            return Ok(());
        }
        let generic = FLAGS.iter().find(|&&(on, off, ..)| name == on || name == off);
        match (&*name, value, generic) {
            ("remount", None, _) => self.remount = true,
            ("remount", Some(_), _) | (_, Some(_), Some(_)) => bail!("{name} takes no value"),
            ("user", Some(_), _) => self.after_user_name = true,
            ("user" | "users", ..) => self.flags.insert(RESTRICTIONS | MountFlags::NOEXEC),
            ("owner" | "group", ..) => self.flags.insert(RESTRICTIONS),
            ("suid" | "dev", ..) if self.after_user_name => {}
            (_, None, Some(&(on, _, _, flag))) => {
                if name == on && ATIME.contains(flag) {
                    self.flags.remove(ATIME);
                }
                self.flags.set(flag, name == on);
                self.cleared.set(flag, name != on);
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

/// Whether a parameter with this `key` means something to kinfs.
fn is_known(key: &OsStr) -> bool {
    let generic = SUPERBLOCK.iter().map(|(name, _)| name);
    MODULE_OPTIONS.iter().chain(generic).any(|&name| key == name)
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOSUID: Attr = Attr::MOUNT_ATTR_NOSUID;
    const NODEV: Attr = Attr::MOUNT_ATTR_NODEV;
    const NOEXEC: Attr = Attr::MOUNT_ATTR_NOEXEC;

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
        assert_eq!(options.attributes(), NOSUID | NODEV | Attr::MOUNT_ATTR_RDONLY);
    }

    #[test]
    fn a_mount_is_nosuid_and_nodev_unless_it_is_asked_not_to_be() {
        for (list, expected) in [
            ("", NOSUID | NODEV),
            ("defaults", NOSUID | NODEV),
            ("suid", NODEV),
            ("dev,defaults", NOSUID),
            ("nosuid,nodev,suid,dev", Attr::empty()),
            ("suid,dev,nosuid", NOSUID),
        ] {
            assert_eq!(parse(list).attributes(), expected, "{list}");
        }
    }

    #[test]
    fn the_options_for_users_are_as_strict_as_in_mount() {
        for (list, expected) in [
            ("suid,dev,exec,user", NOSUID | NODEV | NOEXEC),
            ("suid,dev,users", NOSUID | NODEV | NOEXEC),
            ("suid,dev,owner", NOSUID | NODEV),
            ("suid,dev,group", NOSUID | NODEV),
            // What util-linux 2.38 makes of "user,suid", and of "user=ann".
            ("rw,noexec,nodev,user,suid", NODEV | NOEXEC),
            ("rw,user=ann,exec,suid,dev", NOSUID | NODEV),
        ] {
            assert_eq!(parse(list).attributes(), expected, "{list}");
        }
    }

    #[test]
    fn a_remount_keeps_nosuid_and_nodev_as_they_are_unless_it_names_them() {
        let (nosuid, nodev) = (MountFlags::NOSUID, MountFlags::NODEV);
        for current in [MountFlags::empty(), nosuid, nodev, nosuid | nodev] {
            assert_eq!(parse("remount,defaults").flags_over(current), current);
            assert_eq!(parse("remount,nosuid").flags_over(current), current | nosuid);
            assert_eq!(parse("remount,suid").flags_over(current), current - nosuid);
            assert_eq!(parse("remount,dev").flags_over(current), current - nodev);
        }
    }

    #[test]
    fn a_sloppy_mount_skips_unknown_options_but_no_bad_value() {
        let apply = |list: &str, sloppy| {
            Options::parse(&[list.into()])?.apply(sloppy, |key, _| {
                ensure!(key == "rw", "refused");
                Ok(())
            })
        };
        assert!(apply("odd,vers=4", true).is_ok() && apply("odd", false).is_err());
        for list in ["peers=of", "odd,timeout=1m", "ids=1", "encrypt", "noexec=1", "dev=no"] {
            assert!(apply(list, true).is_err(), "{list}");
        }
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
        let attributes = |list| parse(list).attributes() - NOSUID - NODEV;
        assert_eq!(attributes("ro,noexec,rw,exec"), Attr::empty());
        assert_eq!(attributes("noatime,strictatime"), Attr::MOUNT_ATTR_STRICTATIME);
        assert_eq!(attributes("noatime,relatime"), Attr::empty());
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
