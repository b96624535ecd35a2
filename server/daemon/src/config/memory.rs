//! How much memory the server may use, and giving some up when the host or its cgroup runs short.

use std::fs::read_to_string;
use std::path::Path;

/// The part of the host's or a cgroup's memory that the caches leave free.
const RESERVE: u64 = 10;
/// The bytes that the process takes beside its caches.
const FIXED: u64 = 64 << 20;
/// The part of their budgets that the caches keep, however short memory is.
const FLOOR: u64 = 16;
/// The bytes that a held inode or name takes, on average.
const HOLD: u64 = 256;
/// The least `cache`.
pub const MIN_CACHE: u64 = 4 << 20;

/// The host's memory, or that of the cgroup which has least to spare.
#[derive(Clone, Copy, Debug, PartialEq)]
struct FreeMemory {
    total: u64,
    /// The bytes that can be taken without touching the reserve. Negative if that is in use.
    spare: i64,
}

impl FreeMemory {
    fn new(total: u64, available: u64) -> Self {
        Self { total, spare: available as i64 - (total / RESERVE) as i64 }
    }

    /// `root` is `/`, other than in tests.
    fn measure(root: &Path) -> Option<Self> {
        let host = read_to_string(root.join("proc/meminfo")).ok()?;
        let mut memory =
            Self::new(field(&host, "MemTotal:")? << 10, field(&host, "MemAvailable:")? << 10);
        for line in read_to_string(root.join("proc/self/cgroup")).unwrap_or_default().lines() {
            let (mount, path, names) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
                [_, "", path] => ("sys/fs/cgroup", path, &VERSION_2),
                [_, "memory", path] => ("sys/fs/cgroup/memory", path, &VERSION_1),
                _ => continue,
            };
            for group in Path::new(path.trim_start_matches('/')).ancestors() {
                let dir = root.join(mount).join(group);
                if let Some(own) = names.measure(&dir) {
                    memory = Self {
                        total: memory.total.min(own.total),
                        spare: memory.spare.min(own.spare),
                    };
                }
            }
        }
        Some(memory)
    }
}

/// The files of a cgroup's memory controller.
struct Controller {
    limits: &'static [&'static str],
    usage: &'static str,
    /// The fields of `memory.stat` that count the page cache, which the kernel can take back.
    reclaimable: [&'static str; 2],
}

const VERSION_1: Controller = Controller {
    limits: &["memory.limit_in_bytes"],
    usage: "memory.usage_in_bytes",
    reclaimable: ["total_active_file", "total_inactive_file"],
};
const VERSION_2: Controller = Controller {
    limits: &["memory.max", "memory.high"],
    usage: "memory.current",
    reclaimable: ["active_file", "inactive_file"],
};

impl Controller {
    /// The free memory of the cgroup in `dir`. None if it has no limit.
    fn measure(&self, dir: &Path) -> Option<FreeMemory> {
        let number = |name: &str| read_to_string(dir.join(name)).ok()?.trim().parse::<u64>().ok();
        let limit = self.limits.iter().filter_map(|name| number(name)).min()?;
        let stat = read_to_string(dir.join("memory.stat")).ok()?;
        let reclaimable = self.reclaimable.iter().filter_map(|name| field(&stat, name)).sum();
        let used = number(self.usage)?.saturating_sub(reclaimable);
        Some(FreeMemory::new(limit, limit.saturating_sub(used)))
    }
}

/// The number after `name`, on the line that starts with it.
fn field(text: &str, name: &str) -> Option<u64> {
    let mut lines = text.lines().map(str::split_whitespace);
    lines.find_map(|mut words| (words.next() == Some(name)).then(|| words.next()?.parse().ok())?)
}

/// The bytes for each cache.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Budget {
    pub entries: u64,
    pub holds: u64,
    pub store: u64,
}

impl Budget {
    /// Makes the budget from the settings `cache` and `store_cache`.
    pub fn new(cache: Option<u64>, store_cache: Option<u64>) -> Self {
        let quarter =
            || FreeMemory::measure(Path::new("/")).map_or(1 << 30, |memory| memory.total / 4);
        let store = store_cache.or(cache.map(|cache| cache / 4)).unwrap_or_else(quarter);
        let cache = cache.unwrap_or_else(quarter).max(MIN_CACHE);
        Self { entries: cache - cache / 4, holds: cache / 4, store }
    }

    pub fn max_holds(self) -> usize {
        (self.holds / HOLD) as usize
    }

    /// As much of the budget as memory allows now. Holds stay, since clients have files open by
    /// them.
    pub fn now(self) -> Self {
        self.within(Path::new("/")).unwrap_or(self)
    }

    fn within(self, root: &Path) -> Option<Self> {
        let resident = field(&read_to_string(root.join("proc/self/status")).ok()?, "VmRSS:")? << 10;
        let allowed =
            resident.saturating_add_signed(FreeMemory::measure(root)?.spare).saturating_sub(FIXED);
        let wanted = self.entries.saturating_add(self.holds).saturating_add(self.store);
        let allowed = allowed.clamp(wanted / FLOOR, wanted);
        let part = |bytes: u64| {
            (u128::from(bytes) * u128::from(allowed) / u128::from(wanted.max(1))) as u64
        };
        Some(Self { entries: part(self.entries), store: part(self.store), ..self })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::fs;

    const MIB: u64 = 1 << 20;
    const BUDGET: Budget = Budget { entries: 600 * MIB, holds: 200 * MIB, store: 200 * MIB };

    /// The entries' budget in MiB, for a process of 564 on a host of 10,000 with that many available.
    fn entries(available: u64, files: &[(&str, String)]) -> u64 {
        let root = tempfile::tempdir().unwrap();
        let host = format!("MemTotal: {} kB\nMemAvailable: {} kB\n", 10_000 << 10, available << 10);
        let always =
            [("proc/meminfo", host), ("proc/self/status", format!("VmRSS:\t{} kB", 564 << 10))];
        for (path, text) in always.iter().chain(files) {
            let path = root.path().join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        BUDGET.within(root.path()).unwrap().entries / MIB
    }

    #[test]
    fn the_budget_shrinks_as_the_host_runs_short_but_not_to_nothing() {
        assert_eq!(
            [9000, 1500, 1000, 750, 0].map(|free| entries(free, &[])),
            [600, 600, 300, 150, 37]
        );
    }

    #[test]
    fn the_tightest_cgroup_above_the_process_counts_without_its_page_cache() {
        let bytes = |mib: u64| (mib * MIB).to_string();
        let version_2 = [
            ("proc/self/cgroup", "0::/a/b\n".into()),
            ("sys/fs/cgroup/a/b/memory.max", "max".into()),
            ("sys/fs/cgroup/a/memory.max", bytes(2000)),
            ("sys/fs/cgroup/a/memory.high", bytes(1000)),
            ("sys/fs/cgroup/a/memory.current", bytes(1000)),
            ("sys/fs/cgroup/a/memory.stat", format!("anon 1\ninactive_file {}\n", bytes(100))),
        ];
        let version_1 = [
            ("proc/self/cgroup", "5:cpu:/\n4:memory:/a\n".into()),
            ("sys/fs/cgroup/memory/a/memory.limit_in_bytes", bytes(1000)),
            ("sys/fs/cgroup/memory/a/memory.usage_in_bytes", bytes(1000)),
            ("sys/fs/cgroup/memory/a/memory.stat", format!("total_active_file {}\n", bytes(100))),
        ];
        assert_eq!([entries(9000, &version_2), entries(9000, &version_1)], [300, 300]);
    }
}
