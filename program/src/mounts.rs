//! The lines of `/etc/fstab`, and of the kernel's table of mounts.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;

/// The kernel's table. Reading it asks nothing of a server.
pub const MOUNTED: &str = "/proc/self/mounts";

/// One line of a table of mounts.
#[derive(Debug)]
pub struct Entry {
    /// What is mounted: `SERVERS:/PATH`.
    pub source: String,
    /// The mount point.
    pub point: PathBuf,
    options: Vec<OsString>,
}

impl Entry {
    /// Whether the mount has `option`, with no value.
    pub fn has(&self, option: &str) -> bool {
        self.options.iter().any(|it| it == option)
    }

    /// The path of the mount's credential.
    pub fn credential(&self) -> Option<PathBuf> {
        let path =
            self.options.iter().rev().find_map(|it| it.as_bytes().strip_prefix(b"credential="));
        path.map(|path| OsString::from_vec(path.into()).into())
    }
}

/// The lines of `table` that are for kinfs.
pub fn of_kinfs(table: &[u8]) -> Vec<Entry> {
    let entry = |line: &[u8]| {
        let fields =
            Vec::from_iter(line.split(u8::is_ascii_whitespace).filter(|it| !it.is_empty()));
        let [source, point, b"kinfs", options, ..] = fields[..] else { return None };
        (!source.starts_with(b"#")).then(|| Entry {
            source: unescape(source).to_string_lossy().into(),
            point: unescape(point).into(),
            options: split_options(options).0.iter().map(|option| unescape(option)).collect(),
        })
    };
    table.split(|&byte| byte == b'\n').filter_map(entry).collect()
}

/// Splits at the commas that are not between double quotes, and drops the quotes. Also says whether
/// the last of those is left open.
pub fn split_options(list: &[u8]) -> (Vec<Vec<u8>>, bool) {
    let (mut options, mut option, mut quoted) = (Vec::new(), Vec::new(), false);
    for &byte in list {
        match byte {
            b'"' => quoted = !quoted,
            b',' if !quoted => options.push(std::mem::take(&mut option)),
            _ => option.push(byte),
        }
    }
    options.push(option);
    (options, quoted)
}

/// These tables write white space and backslashes as `\ooo`, and the kernel's a value's commas too.
pub fn unescape(mut field: &[u8]) -> OsString {
    let mut bytes = Vec::new();
    loop {
        let (byte, rest) = match field {
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', rest @ ..] => {
                ((a - b'0') << 6 | (b - b'0') << 3 | (c - b'0'), rest)
            }
            [byte, rest @ ..] => (*byte, rest),
            [] => return OsString::from_vec(bytes),
        };
        bytes.push(byte);
        field = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_are_read_as_people_and_the_kernel_write_them() {
        let entries = of_kinfs(
            b"#old:/ /old kinfs credential=/old 0 0
/dev/vda / ext4 defaults 0 1

  a,b:/x\t/mnt/a\\040b   kinfs  _netdev,credential=\"/etc/a,b\"\r
server:/ /mnt kinfs rw,credential=/etc/a\\054b 0 0",
        );
        let [typed, kernels] = &entries[..] else { panic!("{entries:?}") };
        assert_eq!((&*typed.source, typed.point.to_str()), ("a,b:/x", Some("/mnt/a b")));
        assert!(typed.has("_netdev") && !kernels.has("_netdev"));
        assert!(entries.iter().all(|entry| entry.credential() == Some("/etc/a,b".into())));
    }
}
