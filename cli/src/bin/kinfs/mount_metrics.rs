//! The counters of mounts as Prometheus wants them. They are made in `kmod/vfs/stats.rs`.

use kinfs_cli::mountstats::Mounted;
use kinfs_server::metrics::{Catalog, Sample};

pub const MOUNT: Catalog = Catalog {
    prefix: "kinfs_mount",
    counters: &[
        ("requests", "Requests to metadata servers, without renewals"),
        ("renewals", "Renewals of the lease"),
        ("data_requests", "Requests to I/O servers"),
        ("hits", "Uses of an inode's status or contents that needed no message"),
        ("revalidations", "Questions about whether an inode is current"),
        ("invalidations", "Notices that something cached has become untrue"),
        ("recalls", "Notices that ask for a grant back"),
        ("revocations", "Grants that were taken away"),
        ("policy_changes", "Changes between notify and revalidate on inodes that are cached"),
        ("reconnects", "Connections to servers that were made again"),
        ("breaches", "Connections that were ended because a server said something impossible"),
        ("prefetches", "Requests for fragments of directories ahead of time"),
        ("prefetched", "Inodes that prefetches brought"),
        ("walks", "Requests for several components of a path"),
        ("deferred", "Changes that were logged instead of waited for"),
        ("batches", "Messages that carried logged changes"),
        ("yields", "Times that delegations were returned"),
        ("bytes_read", "Bytes of contents from the servers"),
        ("bytes_written", "Bytes of contents to the servers"),
        ("peer_pages_asked", "Pages of 4 KiB that other clients were asked for"),
        ("peer_pages_got", "Pages of 4 KiB that other clients sent"),
        ("peer_pages_rdma", "Pages of 4 KiB that came by RDMA"),
        ("peer_pages_served", "Pages of 4 KiB that were sent to other clients"),
        ("peer_connections", "Connections to other clients"),
        ("peer_rdma_fallbacks", "Connections to other clients that use TCP instead of RDMA"),
        ("peer_failures", "Times that another client was given up on"),
        ("peer_refusals", "Requests from other clients that had no valid ticket"),
        ("upcalls", "Questions to the helper, but for those about peers"),
        ("name_failures", "Questions about users and groups that the name service did not answer"),
        ("slow_walks", "Components of paths that could not be checked within an RCU walk"),
    ],
    gauges: &[
        ("cached_inodes", "Inodes that are cached"),
        ("cached_names", "Names that are cached"),
        ("unreachable", "1 while a server does not answer"),
    ],
};

pub fn expose(mounts: &[Mounted]) -> String {
    let mut samples = Vec::new();
    for Mounted { source, point, counters } in mounts {
        let (source, point) = (source.to_string_lossy(), point.to_string_lossy());
        let labels = [("mountpoint", &*point), ("source", &*source)];
        samples.extend(counters.iter().map(|(name, n)| Sample::new(name, &labels, *n as f64)));
    }
    MOUNT.expose(&samples)
}
