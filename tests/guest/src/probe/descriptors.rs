//! Calls on open files that the VFS decides from the cached inode, without walking a path.

use std::{
    fs::Permissions,
    os::unix::{self, fs::PermissionsExt},
};

use rustix::fs::{self as sys, IFlags, Timespec, Timestamps, XattrFlags};

use crate::{
    files::Files,
    paths::acl,
    words::{bad, number, octal, Outcome, Shown},
};

pub fn run(files: &mut Files, words: &[&str]) -> Outcome {
    Ok(Some(match *words {
        ["fchmod", name, mode] => {
            files.get(name)?.set_permissions(Permissions::from_mode(octal(mode)?))?.shown()
        }
        ["fchown", name, user, group] => {
            unix::fs::fchown(files.get(name)?, Some(number(user)?), Some(number(group)?))?.shown()
        }
        ["futimens", name, seconds] => {
            let time = match seconds {
                "now" => Timespec { tv_sec: 0, tv_nsec: sys::UTIME_NOW },
                _ => Timespec { tv_sec: number(seconds)?, tv_nsec: 0 },
            };
            let times = Timestamps { last_access: time, last_modification: time };
            sys::futimens(files.get(name)?, &times)?.shown()
        }
        ["fsetxattr", name, attribute, value] => {
            let file = files.get(name)?;
            sys::fsetxattr(file, attribute, value.as_bytes(), XattrFlags::empty())?.shown()
        }
        ["fsetacl", name, user] => {
            let (file, acl) = (files.get(name)?, acl(number(user)?));
            sys::fsetxattr(file, "system.posix_acl_access", &acl, XattrFlags::empty())?.shown()
        }
        // Replaces all of the flags. Unlike chattr, it does not read them first.
        ["setflags", name, ref flags @ ..] => {
            let flags = flags.iter().try_fold(IFlags::empty(), |all, flag| {
                IFlags::from_name(flag).map(|one| all | one).ok_or_else(|| bad(flag))
            })?;
            sys::ioctl_setflags(files.get(name)?, flags)?.shown()
        }
        ["fionread", name] => rustix::io::ioctl_fionread(files.get(name)?)?.to_string(),
        // One `copy_file_range`, and the number of bytes that it copied.
        ["copy_once", from, to] => {
            let (from, to) = (files.get(from)?, files.get(to)?);
            sys::copy_file_range(from, None, to, None, 1 << 30)?.to_string()
        }
        _ => return Ok(None),
    }))
}
