//! The metrics of a server.

use super::{Catalog, Sample};
use crate::admin::{MissingRole, Report};

/// The metrics of a server. Nearly all have the names of `kinfs stats`.
pub const SERVER: Catalog = Catalog {
    prefix: "kinfs_server",
    counters: &[
        ("cpu_seconds", "Processor time of the process"),
        ("operations", "Requests and deferred changes of mounts, by kind, without renewals"),
        ("requests", "Messages to the metadata server that expect a reply"),
        ("messages_in", "Messages to the metadata server"),
        ("messages_out", "Replies and notices from the metadata server"),
        ("revalidations", "Answers to whether an inode is current"),
        ("invalidations", "Notices that something cached has become untrue"),
        ("recalls", "Notices that ask for a grant back"),
        ("revocations", "Grants that were taken away"),
        ("replays", "Changes that came again, and were not applied again"),
        ("policy_changes", "Changes that the adaptive policy has made, either way"),
        ("throttles", "Changes that waited for room in the journal"),
        ("fragment_splits", "Fragments of directories that were split"),
        ("fragment_merges", "Fragments of directories that were merged"),
        ("prefetches", "Replies that brought fragments ahead of time"),
        ("walks", "Answers for several components of a path"),
        ("deferred", "Changes from the logs of mounts that were applied"),
        ("reclaims", "Notices that recall delegations"),
        ("forfeits", "Delegations that were revoked"),
        ("evictions", "Sessions that were ended against the will of their mounts"),
        ("metadata_errors", "Records that were found damaged or missing"),
        ("leads", "Peer hints that were given to readers"),
        ("peer_pages_asked", "Pages of 4 KiB that readers say they asked other clients for"),
        ("peer_pages_got", "Pages of 4 KiB that readers say they got from other clients"),
        ("journal_commits", "Flushes of the journal"),
        ("cache_hits", "Entries that were found in the metadata server's cache"),
        ("cache_misses", "Entries that were not in the metadata server's cache"),
        ("cache_stalls", "Misses that were read in place, which holds everybody up"),
        ("store_metadata_hits", "Blocks of metadata that were found in the store cache"),
        ("store_metadata_misses", "Blocks of metadata that were not in the store cache"),
        ("store_data_hits", "Blocks of contents that were found in the store cache"),
        ("store_data_misses", "Blocks of contents that were not in the store cache"),
        ("data_connections", "Connections to the I/O server"),
        ("data_requests", "Requests to the I/O server"),
        ("data_reads", "Reads of contents"),
        ("data_writes", "Writes of contents"),
        ("data_syncs", "Requests to take contents to stable storage"),
        ("data_cuts", "Truncations and fences"),
        ("data_removes", "Removals of contents"),
        ("data_puts", "Inline files that the I/O server has taken over"),
        ("data_refusals", "Bad tickets and ranges, fenced writers, and lack of space"),
        ("data_errors", "Failures of the store of contents, and damage"),
        ("bytes_read", "Bytes of contents that were sent"),
        ("bytes_written", "Bytes of contents that were stored"),
        ("bytes_copied", "Bytes of contents that were copied within the server"),
    ],
    gauges: &[
        ("up", "1 if clients of the role get answers"),
        ("uptime_seconds", "Time since the process started"),
        ("clients", "Mounts that are connected"),
        ("sessions", "Mounts that are known, connected or not"),
        ("inodes", "Inodes of the rank"),
        ("holds", "Inodes and names that mounts hold"),
        ("locks", "Locked ranges"),
        ("parked", "Requests that are waiting"),
        ("files_revalidating", "Files that the adaptive policy has under revalidate"),
        ("transfers", "The number of the last move of a subtree to or from the rank"),
        ("holders", "Mounts that may have the pages of a file, over all files"),
        ("inline_bytes", "Space that inline files take up"),
        ("metadata_full", "1 if new names are refused for lack of space"),
        ("space_bytes", "Space for contents, when empty"),
        ("space_free_bytes", "Space for contents that is free"),
        ("cache_bytes", "Memory of the metadata server's cache"),
        (
            "cache_dirty_bytes",
            "Memory of the metadata server's cache that has yet to be written back",
        ),
        ("cache_budget_bytes", "Bytes that the metadata server's cache may take now"),
        ("store_metadata_bytes", "Memory of the store cache for blocks of metadata"),
        ("store_data_bytes", "Memory of the store cache for blocks of contents"),
    ],
};

/// The text for these `reports`, and for the roles that have none.
pub fn of_servers(reports: &[Report], missing: &[MissingRole]) -> String {
    let mut samples = Vec::new();
    for report in reports {
        let server = ("server", report.address.as_str());
        samples.push(Sample::new("uptime_seconds", &[server], report.uptime_seconds as f64));
        samples.extend(report.counters.iter().map(|(name, &value)| sample(name, server, value)));
        for role_report in &report.roles {
            let label = role_report.role.to_string();
            let role = ("office", label.as_str());
            samples.push(sample("up", role, role_report.state.is_up().into()));
            samples.extend(
                role_report.counters.iter().map(|(name, &value)| sample(name, role, value)),
            );
        }
    }
    for MissingRole { role, .. } in missing {
        samples.push(sample("up", ("office", role.to_string().as_str()), 0));
    }
    SERVER.expose(&samples)
}

fn sample(name: &str, label: (&'static str, &str), value: u64) -> Sample {
    match name.strip_prefix("ops_") {
        Some(kind) => Sample::new("operations", &[label, ("kind", kind)], value as f64),
        None if name == "cpu_micros" => Sample::new("cpu_seconds", &[label], value as f64 / 1e6),
        None => Sample::new(name, &[label], value as f64),
    }
}
