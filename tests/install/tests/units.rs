//! The order of the systemd units.

const HELPER: &str = include_str!("../../../packaging/systemd/kinfs-helperd.service");
const SYNC: &str = include_str!("../../../packaging/systemd/kinfs-sync.service");

fn is_after(unit: &str, other: &str) -> bool {
    let lists = unit.lines().filter_map(|line| line.strip_prefix("After="));
    lists.flat_map(str::split_whitespace).any(|name| name == other)
}

/// With a name service that is after `remote-fs.target`, the same order for the sync is a cycle.
#[test]
fn the_helper_waits_for_the_name_service_and_the_sync_does_not() {
    assert!(is_after(HELPER, "nss-user-lookup.target"));
    assert!(!is_after(SYNC, "nss-user-lookup.target") && !is_after(SYNC, "kinfs-helperd.service"));
}
