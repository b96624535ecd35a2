//! A mount's counters, from `/proc/self/mountstats`. Reading that asks nothing of a server.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

/// The counters of the kinfs mount at `point`, unless it has none or another mount covers it.
pub fn counters(table: &[u8], point: &Path) -> Option<Vec<(String, u64)>> {
    let mut lines = table.rsplit(|&byte| byte == b'\n');
    let rest = lines.find_map(|line| {
        let words: Vec<_> = line.split(|&byte| byte == b' ').collect();
        match &words[..] {
            [b"device" | b"no", _, b"mounted", b"on", at, b"with", b"fstype", rest @ ..] => {
                (unescape(at) == point).then(|| rest.to_vec())
            }
            _ => None,
        }
    })?;
    let [b"kinfs", pairs @ ..] = &rest[..] else { return None };
    Some(pairs.iter().filter_map(|pair| counter(pair)).collect())
}

fn counter(pair: &[u8]) -> Option<(String, u64)> {
    let (name, value) = str::from_utf8(pair).ok()?.trim().split_once('=')?;
    let plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
    plain.then_some((name.into(), value.parse().ok()?))
}

/// The kernel writes white space and backslashes as `\ooo`.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut path = Vec::new();
    loop {
        let (byte, rest) = match field {
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', rest @ ..] => {
                ((a - b'0') << 6 | (b - b'0') << 3 | (c - b'0'), rest)
            }
            [byte, rest @ ..] => (*byte, rest),
            [] => return OsString::from_vec(path).into(),
        };
        path.push(byte);
        field = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TABLE: &[u8] = b"device rootfs mounted on / with fstype rootfs
device server:/ mounted on /mnt/a\\040b with fstype kinfs hits=1
device server:/x mounted on /mnt/a\\040b with fstype kinfs hits=2 misses=3
device server:/ mounted on /mnt/covered with fstype kinfs hits=4
no device mounted on /mnt/covered with fstype tmpfs
";

    #[test]
    fn the_last_mount_at_an_escaped_path_wins() {
        let expected = Some(vec![("hits".into(), 2), ("misses".into(), 3)]);
        assert_eq!(counters(TABLE, Path::new("/mnt/a b")), expected);
        assert_eq!(counters(TABLE, Path::new("/mnt//a b/.")), expected);
    }

    #[test]
    fn other_file_systems_and_covered_mounts_have_no_counters() {
        for point in ["/", "/mnt/covered", "/mnt/a b/below"] {
            assert_eq!(counters(TABLE, Path::new(point)), None, "{point}");
        }
    }
}
