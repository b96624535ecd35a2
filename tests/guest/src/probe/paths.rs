//! Commands on paths.

use std::{
    env,
    fs::{self, File, Permissions},
    io::{self, Read, Write},
    os::unix::{
        self,
        ffi::OsStrExt,
        fs::PermissionsExt,
        net::{UnixListener, UnixStream},
    },
};

use nix::{
    mount::{mount, umount, MsFlags},
    unistd::{close, truncate},
};
use rustix::fs::{
    self as sys, AtFlags, RenameFlags, Statx, StatxFlags, StatxTimestamp, Timespec, Timestamps,
    XattrFlags, CWD,
};

use crate::words::{bad, bytes, number, octal, require, Outcome, Shown};

const MAX_XATTR: usize = 64 << 10;

pub fn names(words: &[&str]) -> Outcome {
    Ok(Some(match *words {
        ["put", path, text] => put(File::create(path)?, text)?.shown(),
        ["append", path, text] => put(File::options().append(true).open(path)?, text)?.shown(),
        ["cat", path] => contents(path)?.shown(),
        ["ls", path] => listing(path)?.join(" "),
        ["count", path] => listing(path)?.len().to_string(),
        ["absent", path] => require(!fs::exists(path)?, || "it exists".into())?.shown(),
        ["mkdir", path] => fs::create_dir(path)?.shown(),
        ["mkdirs", path] => fs::create_dir_all(path)?.shown(),
        ["rmdir", path] => fs::remove_dir(path)?.shown(),
        ["unlink", path] => fs::remove_file(path)?.shown(),
        ["link", from, to] => fs::hard_link(from, to)?.shown(),
        ["symlink", target, path] => unix::fs::symlink(target, path)?.shown(),
        ["readlink", path] => fs::read_link(path)?.as_os_str().as_bytes().shown(),
        ["rename", from, to] => fs::rename(from, to)?.shown(),
        ["rename", from, to, flag] => {
            let flag = RenameFlags::from_name(flag).ok_or_else(|| bad(flag))?;
            sys::renameat_with(CWD, from, CWD, to, flag)?.shown()
        }
        ["bind", path] => UnixListener::bind(path).map(drop)?.shown(),
        ["connect", path] => UnixStream::connect(path).map(drop)?.shown(),
        ["cd", path] => env::set_current_dir(path)?.shown(),
        ["tmpfs", path] => {
            mount(Some("tmpfs"), path, Some("tmpfs"), MsFlags::empty(), None::<&str>)?.shown()
        }
        ["unmount", path] => umount(path)?.shown(),
        ["free", path] => {
            sys::statvfs(path).map(|space| space.f_bavail * space.f_frsize)?.to_string()
        }
        ["pwd"] => env::current_dir()?.as_os_str().as_bytes().shown(),
        _ => return Ok(None),
    }))
}

pub fn attributes(words: &[&str]) -> Outcome {
    Ok(Some(match *words {
        ["stat", path, name] => {
            field(&sys::statx(CWD, path, AtFlags::SYMLINK_NOFOLLOW, StatxFlags::ALL)?, name)?
        }
        ["chmod", path, mode] => {
            fs::set_permissions(path, Permissions::from_mode(octal(mode)?))?.shown()
        }
        ["chown", path, user, group] => {
            unix::fs::chown(path, Some(number(user)?), Some(number(group)?))?.shown()
        }
        ["utimes", path, seconds, nanoseconds] => {
            set_times(path, number(seconds)?, number(nanoseconds)?)?.shown()
        }
        ["truncate", path, size] => truncate(path, bytes(size)? as i64)?.shown(),
        _ => return Ok(None),
    }))
}

pub fn xattrs(words: &[&str]) -> Outcome {
    Ok(Some(match *words {
        ["setxattr", path, name, value, ref flags @ ..] => {
            let flags = flags.iter().try_fold(XattrFlags::empty(), |all, flag| {
                XattrFlags::from_name(flag).map(|flag| all | flag).ok_or_else(|| bad(flag))
            })?;
            sys::setxattr(path, name, value.as_bytes(), flags)?.shown()
        }
        ["getxattr", path, name] => {
            let mut value = vec![0; MAX_XATTR];
            let length = sys::getxattr(path, name, &mut value[..])?;
            value[..length].shown()
        }
        ["listxattr", path] => {
            let mut list = vec![0; MAX_XATTR];
            let length = sys::listxattr(path, &mut list[..])?;
            let list = String::from_utf8_lossy(&list[..length]);
            let mut names: Vec<_> = list.split_terminator('\0').collect();
            names.sort_unstable();
            names.join(" ")
        }
        ["removexattr", path, name] => sys::removexattr(path, name)?.shown(),
        ["setacl", path, which, user] => {
            let name = format!("system.posix_acl_{which}");
            sys::setxattr(path, name, &acl(number(user)?), XattrFlags::empty())?.shown()
        }
        _ => return Ok(None),
    }))
}

/// Unlike dropping a file, this reports the error of `close`.
pub fn put(mut file: File, text: &str) -> io::Result<()> {
    file.write_all(text.as_bytes())?;
    Ok(close(file)?)
}

/// Only opens, reads and closes: `fs::read` would also ask for the size.
pub fn contents(path: &str) -> io::Result<Vec<u8>> {
    let mut all = Vec::new();
    File::open(path)?.take(u64::MAX).read_to_end(&mut all)?;
    Ok(all)
}

/// The names in a directory, sorted.
pub fn listing(path: &str) -> io::Result<Vec<String>> {
    let names = fs::read_dir(path)?.map(|entry| Ok(entry?.file_name().as_bytes().shown()));
    let mut names = names.collect::<io::Result<Vec<_>>>()?;
    names.sort_unstable();
    Ok(names)
}

pub fn set_times(path: &str, tv_sec: i64, tv_nsec: i64) -> io::Result<()> {
    let time = Timespec { tv_sec, tv_nsec };
    let times = Timestamps { last_access: time, last_modification: time };
    Ok(sys::utimensat(CWD, path, &times, AtFlags::empty())?)
}

pub fn field(status: &Statx, name: &str) -> io::Result<String> {
    let time = |time: StatxTimestamp| format!("{} {}", time.tv_sec, time.tv_nsec);
    Ok(match name {
        "size" => status.stx_size.to_string(),
        "blocks" => status.stx_blocks.to_string(),
        "ino" => status.stx_ino.to_string(),
        "links" => status.stx_nlink.to_string(),
        "mode" => format!("{:o}", status.stx_mode & 0o7777),
        "type" => format!("{:?}", sys::FileType::from_raw_mode(status.stx_mode.into())),
        "owner" => format!("{} {}", status.stx_uid, status.stx_gid),
        "device" => format!("{} {}", status.stx_rdev_major, status.stx_rdev_minor),
        "atime" => time(status.stx_atime),
        "mtime" => time(status.stx_mtime),
        "ctime" => time(status.stx_ctime),
        "btime" if status.stx_mask & StatxFlags::BTIME.bits() != 0 => time(status.stx_btime),
        "btime" => return Err(io::Error::other("no birth time")),
        _ => return Err(bad(name)),
    })
}

/// `u::rwx,u:USER:r-x,g::---,m::r-x,o::---`, as in `linux/posix_acl_xattr.h`.
pub fn acl(user: u32) -> Vec<u8> {
    const VERSION: u32 = 2;
    const NOBODY: u32 = u32::MAX;
    let entries: [(u16, u16, u32); 5] =
        [(1, 7, NOBODY), (2, 5, user), (4, 0, NOBODY), (16, 5, NOBODY), (32, 0, NOBODY)];
    let mut acl = VERSION.to_le_bytes().to_vec();
    for (tag, permissions, id) in entries {
        acl.extend(tag.to_le_bytes());
        acl.extend(permissions.to_le_bytes());
        acl.extend(id.to_le_bytes());
    }
    acl
}
