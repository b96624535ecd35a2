//! Which boot of which machine this is.

use kinfs_proto::{hello::Boot, peer::Ip};
use ring::digest::{digest, SHA256};
use std::fs;

/// The present boot, or None without `/proc`. Each connection fills in its own address.
pub fn this_boot() -> Option<Boot> {
    let digest_of = |name: &str| {
        let text = fs::read(format!("/proc/sys/kernel/{name}")).ok()?;
        digest(&SHA256, &text).as_ref().first_chunk().copied()
    };
    let (id, host_name) = (digest_of("random/boot_id")?, digest_of("hostname")?);
    Some(Boot { id, host_name, address: Ip::default() })
}
