//! The text of a new cluster's `kinfs.toml`.

use super::{Placement, Settings};
use crate::limits::DEFAULT_METRICS_PORT;
use anyhow::{Context, Result};
use kinfs_auth::files;
use kinfs_proto::limits::{DEFAULT_LEASE, DEFAULT_PORT, MAX_LEASE, MIN_LEASE};
use kinfs_proto::limits::{MAX_HOST_MOUNTS, MAX_SHARES, MAX_TLS_RECORDS};
use serde_json::{Map, Value};

/// Settings by name. For texts, numbers and switches, JSON is TOML.
pub type Values = Map<String, Value>;

/// Every setting that the store has, as a comment unless it is among the `values`.
pub fn fill(mut values: Values, placement: Option<&Placement>) -> Result<Vec<u8>> {
    let own = match placement {
        Some(placement) => {
            values.extend(placement.io_servers.map(|it| ("io_servers".into(), it.get().into())));
            for_rados(placement)?
        }
        None => FOR_LOCAL.into(),
    };
    let line = |line: &str| {
        let key = line.strip_prefix('#').and_then(|line| line.split_once(" = "));
        match key.and_then(|(key, _)| values.get_key_value(key)) {
            Some((key, value)) => format!("{key} = {value}\n"),
            None => format!("{line}\n"),
        }
    };
    Ok((common() + &own).lines().map(line).collect::<String>().into())
}

/// The settings in a backup's `text`, for a cluster that has this `placement`.
pub fn relocate(text: &[u8], placement: Option<&Placement>) -> Result<Vec<u8>> {
    let on_rados = files::parse_toml(text).is_ok_and(|old: Settings| old.rados.is_some());
    if !on_rados && placement.is_none() {
        return Ok(text.into());
    }
    let mut values: Values = files::parse_toml(text).context("its kinfs.toml is unreadable")?;
    // These settings were one machine's part among servers that are no more.
    values.retain(|key, _| !["role", "rank", "share", "advertise"].contains(&key.as_str()));
    fill(values, placement)
}

fn common() -> String {
    let [lease, min, max] = [DEFAULT_LEASE, MIN_LEASE, MAX_LEASE].map(|lease| lease.as_secs());
    format!(
        "\
# The settings of \"kinfs serve\", which reads them when it starts. Its flags override them.

# Where to listen: ADDR or ADDR:PORT. \"0.0.0.0\" or \"::\" lets other hosts in.
#listen = \"127.0.0.1:{DEFAULT_PORT}\"

# The least that a mount must encrypt: metadata, or all. Set it on every server of the cluster.
#encrypt = \"metadata\"

# Where Prometheus gets /metrics, in plain HTTP with no password. By default nowhere.
#metrics = \"127.0.0.1:{DEFAULT_METRICS_PORT}\"

# The log on standard error: text or json, and from error, warn, info or debug upwards.
#log_format = \"text\"
#log_level = \"info\"

# Run only the metadata server (mds), or only the I/O server (iod). By default both.
#role = \"mds\"

# How clients learn of changes to files with no pinned policy: adaptive, notify or revalidate.
#policy = \"adaptive\"

# Seconds that others wait for a client that has gone silent, from {min} to {max}.
#lease = {lease}

# Memory for metadata entries, and for tracking what clients hold. By default a quarter of all.
#cache = \"4 GiB\"

# Memory for blocks of the store. By default a quarter of \"cache\" if that is set, or else of all.
#store_cache = \"4 GiB\"

# Inodes and names that the server tracks for all its clients before it asks for some back. By
# default one for each KiB of \"cache\".
#max_holds = 4194304

# Mounts that one host may have. Hosts that share a credential count as one.
#max_host_mounts = {MAX_HOST_MOUNTS}

# TLS records after which a connection is replaced, for new keys. It can only be lowered.
#max_tls_records = {MAX_TLS_RECORDS}

# Whether the sole user of a directory may change it without waiting for the server: on or off.
#directory_grants = \"on\"

# Whether new files are stored with their metadata for as long as they are small: on or off.
#inline_files = \"on\"

"
    )
}

const FOR_LOCAL: &str = "\
# The cap on file contents: bytes, or a text such as \"256M\". Without it, the disk is the limit.
#size = \"100 GiB\"

# Only for --role mds and --role iod: where clients and the metadata server reach the I/O server.
#iod = \"HOST:PORT\"
";

fn for_rados(placement: &Placement) -> Result<String> {
    let table: Values = serde_json::from_value(serde_json::to_value(&placement.rados)?)?;
    let given = table.iter().filter(|(_, value)| !value.is_null());
    let table = String::from_iter(given.map(|(key, value)| format!("{key} = {value}\n")));
    Ok(format!(
        "\
# Where clients and commands reach this machine's server. By default, where it listens.
#advertise = \"HOST:PORT\"

# The shares that file contents are spread over, from 1 to {MAX_SHARES}. The same on every machine.
#io_servers = 1

# The rank that this machine's server has or stands by for, and its own share.
#rank = 0
#share = 0

# Where the file system is in Ceph. Every key from here on belongs to this table.
[rados]
{table}"
    ))
}
