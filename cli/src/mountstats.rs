//! A mount's counters, from `/proc/self/mountstats`. Reading that asks nothing of a server.

use kinfs_program::mounts::unescape;
use std::path::{Path, PathBuf};

/// A kinfs mount.
#[derive(Clone, Debug, PartialEq)]
pub struct Mounted {
    /// The mount's servers and path, as they were given to `mount`.
    pub source: PathBuf,
    /// The mount point.
    pub point: PathBuf,
    /// The counters, in the module's order.
    pub counters: Vec<(String, u64)>,
}

impl Mounted {
    /// The counter `name`, or zero if the module has none.
    pub fn counter(&self, name: &str) -> u64 {
        self.counters.iter().find(|counter| counter.0 == name).map_or(0, |counter| counter.1)
    }
}

/// The kinfs mounts that no other mount has taken the place of.
pub fn mounts(table: &[u8]) -> Vec<Mounted> {
    let mut mounts: Vec<Mounted> = Vec::new();
    for line in table.split(|&byte| byte == b'\n') {
        let words: Vec<_> = line.split(|&byte| byte == b' ').collect();
        let [b"device" | b"no", source, b"mounted", b"on", at, b"with", b"fstype", rest @ ..] =
            &words[..]
        else {
            continue;
        };
        let point = PathBuf::from(unescape(at));
        mounts.retain(|covered| covered.point != point);
        if let [b"kinfs", pairs @ ..] = rest {
            let counters = pairs.iter().filter_map(|pair| counter(pair)).collect();
            mounts.push(Mounted { source: unescape(source).into(), point, counters });
        }
    }
    mounts
}

/// The counters of the mount at `point`, if there is one.
pub fn counters(table: &[u8], point: &Path) -> Option<Vec<(String, u64)>> {
    mounts(table).into_iter().find(|mount| mount.point == point).map(|mount| mount.counters)
}

fn counter(pair: &[u8]) -> Option<(String, u64)> {
    let (name, value) = str::from_utf8(pair).ok()?.trim().split_once('=')?;
    let plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
    plain.then_some((name.into(), value.parse().ok()?))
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
    fn each_mount_that_can_be_reached_is_listed_once_with_its_source() {
        let [mount] = &mounts(TABLE)[..] else { panic!("{:?}", mounts(TABLE)) };
        assert_eq!(
            [mount.source.as_path(), mount.point.as_path()],
            [Path::new("server:/x"), Path::new("/mnt/a b")]
        );
        assert_eq!(["misses", "absent"].map(|name| mount.counter(name)), [3, 0]);
    }

    #[test]
    fn other_file_systems_and_covered_mounts_have_no_counters() {
        for point in ["/", "/mnt/covered", "/mnt/a b/below"] {
            assert_eq!(counters(TABLE, Path::new(point)), None, "{point}");
        }
    }
}
