//! The cluster's network: a bridge with the server's address, and a tap for each guest.

use std::{fmt::Write, fs, net::Ipv4Addr, path::Path, process::Command};

use anyhow::{Context, Result};
use nix::{
    mount::{mount, MsFlags},
    unistd::sethostname,
};

use crate::{layout::State, process::output};

/// Hosts are numbered: guests from 1, and this one.
pub const SERVER: u8 = 254;
pub const PREFIX_LENGTH: u8 = 24;
pub const BRIDGE: &str = "br0";

pub fn address(host: u8) -> Ipv4Addr {
    Ipv4Addr::new(192, 168, 77, host)
}

pub fn hardware_address(host: u8) -> String {
    format!("52:54:00:00:00:{host:02x}")
}

pub fn tap(guest: u8) -> String {
    format!("tap{guest}")
}

pub fn ip(arguments: &str) -> Result<()> {
    output(Command::new("/bin/ip").args(arguments.split(' ')))
        .with_context(|| format!("ip {arguments}"))
        .map(drop)
}

/// Builds the network. It uses neither IPv6 nor ARP, so that it is silent when idle, and so that
/// a cut loses packets without either end being told.
pub fn create(state: &State, guests: u8) -> Result<()> {
    let no_ipv6 = Path::new("/proc/sys/net/ipv6/conf/default/disable_ipv6");
    if no_ipv6.exists() {
        fs::write(no_ipv6, "1")?;
    }
    ip("link set lo up")?;
    ip(&format!(
        "link add {BRIDGE} address {} up type bridge mcast_snooping 0",
        hardware_address(SERVER)
    ))?;
    ip(&format!("address add {}/{PREFIX_LENGTH} dev {BRIDGE}", address(SERVER)))?;
    for guest in 1..=guests {
        ip(&format!("tuntap add {} mode tap vnet_hdr", tap(guest)))
            .context("/dev/net/tun must be writable")?;
        ip(&format!("link set {} master {BRIDGE} up", tap(guest)))?;
        ip(&format!(
            "neighbour add {} lladdr {} dev {BRIDGE}",
            address(guest),
            hardware_address(guest)
        ))?;
    }
    publish_names(state, guests)
}

/// Writes the tables that guest-init reads, and gives this host the same names.
fn publish_names(state: &State, guests: u8) -> Result<()> {
    let mut hosts = format!("127.0.0.1 localhost\n{} server\n", address(SERVER));
    let mut neighbours = format!("{} {}\n", address(SERVER), hardware_address(SERVER));
    for guest in 1..=guests {
        writeln!(hosts, "{} client{guest}", address(guest))?;
        writeln!(neighbours, "{} {}", address(guest), hardware_address(guest))?;
    }
    fs::write(state.file("hosts"), hosts)?;
    fs::write(state.file("neighbours"), neighbours)?;
    mount(Some(&state.file("hosts")), "/etc/hosts", None::<&str>, MsFlags::MS_BIND, None::<&str>)
        .context("cannot replace /etc/hosts")?;
    Ok(sethostname("server")?)
}
