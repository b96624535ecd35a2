//! The address that a server puts in the cluster map.

use anyhow::{Context, Result};
use std::net::SocketAddr;

/// The `HOST:PORT` for others, from the setting, the listener, or the address that Ceph sees.
pub fn advertised(setting: Option<&str>, bound: SocketAddr, client: &str) -> Result<String> {
    let Some(text) = setting else {
        let seen = || {
            let (address, _nonce) = client.split_once('/')?;
            Some(SocketAddr::new(address.parse::<SocketAddr>().ok()?.ip(), bound.port()))
        };
        let address = if bound.ip().is_unspecified() { seen() } else { Some(bound) };
        return Ok(address.context("say with --advertise where others reach it")?.to_string());
    };
    Ok(match kinfs_auth::split_address(text)? {
        (host, _) if host != text.trim_matches(['[', ']']) => text.into(),
        (host, _) if host.contains(':') => format!("[{host}]:{}", bound.port()),
        (host, _) => format!("{host}:{}", bound.port()),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_advertised_address_has_a_host_and_a_port_that_others_can_use() {
        for (setting, bound, expected) in [
            (None, "127.0.0.2:9", "127.0.0.2:9"),
            (None, "0.0.0.0:9", "192.0.2.1:9"),
            (Some("name"), "0.0.0.0:9", "name:9"),
            (Some("name:8"), "0.0.0.0:9", "name:8"),
            (Some("::1"), "[::]:9", "[::1]:9"),
            (Some("[::1]"), "[::]:9", "[::1]:9"),
            (Some("[::1]:8"), "[::]:9", "[::1]:8"),
        ] {
            let address = advertised(setting, bound.parse().unwrap(), "192.0.2.1:0/77");
            assert_eq!(address.unwrap(), expected);
        }
    }
}
