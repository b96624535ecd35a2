//! The values of settings. Each is read by one function, whether from a flag or from the file.

use super::memory::MIN_CACHE;
use kinfs_program::log::{parse_log_format, parse_log_level, LogFormat};
use kinfs_proto::limits::{MAX_LEASE, MAX_RANKS, MAX_SHARES, MAX_TLS_RECORDS, MIN_LEASE};
use kinfs_proto::{Policy, Rank};
use serde::de::{Deserializer, Error};
use serde::Deserialize;
use std::num::{NonZeroU8, NonZeroUsize};
use std::time::Duration;
use tracing::Level;

/// The smallest cap on contents. Anything less is more likely a forgotten unit.
const MIN_SIZE: u64 = 1 << 20;
/// The fewest records for a connection. With less, a mount might never get through its greeting.
const MIN_TLS_RECORDS: u64 = 4096;

/// The kinds of role that a process takes, as in the flag `--role`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RoleSet {
    /// Both kinds.
    All,
    /// The metadata server.
    Mds,
    /// The I/O server.
    Iod,
}

/// What a mount encrypts, as in its option `encrypt`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Encrypt {
    /// Names, attributes and inline files.
    #[default]
    Metadata,
    /// The contents of all files too.
    All,
}

/// Parses a size such as `256M`, `256 MiB` or `1g`. Units count in powers of 1024.
pub fn parse_size(text: &str) -> Result<u64, String> {
    match parse_size::Config::new().with_binary().parse_size(text.trim()) {
        Ok(bytes) if bytes >= MIN_SIZE => Ok(bytes),
        Ok(_) => Err(format!("a size of {text:?} is below the least, 1M")),
        Err(_) => Err(format!("{text:?} is not a size; write it like 256M, \"256 MiB\" or 1g")),
    }
}

/// Parses the size of the metadata server's cache.
pub fn parse_cache(text: &str) -> Result<u64, String> {
    match parse_size(text)? {
        ..MIN_CACHE => Err(format!("a cache of {text:?} is below the least, {}M", MIN_CACHE >> 20)),
        bytes => Ok(bytes),
    }
}

/// Parses a lease in seconds.
pub fn parse_lease(text: &str) -> Result<Duration, String> {
    let seconds = text.strip_suffix('s').unwrap_or(text).trim().parse().ok();
    let lease = seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    lease.filter(|lease| (MIN_LEASE..=MAX_LEASE).contains(lease)).ok_or_else(|| {
        let (min, max) = (MIN_LEASE.as_secs(), MAX_LEASE.as_secs());
        format!("a lease is {min} to {max} seconds, not {text:?}")
    })
}

/// Parses a policy's name.
pub fn parse_policy(text: &str) -> Result<Policy, String> {
    Policy::parse(text.as_bytes())
        .ok_or_else(|| format!("{text:?} is not a policy; use adaptive, notify or revalidate"))
}

/// Parses a number of shares.
pub fn parse_io_servers(text: &str) -> Result<NonZeroU8, String> {
    let count =
        text.parse().ok().filter(|count: &NonZeroU8| usize::from(count.get()) <= MAX_SHARES);
    count.ok_or_else(|| format!("there can be 1 to {MAX_SHARES} I/O servers, not {text:?}"))
}

/// Parses the number of a rank.
pub fn parse_rank(text: &str) -> Result<Rank, String> {
    let rank = text.parse().ok().and_then(Rank::new);
    rank.ok_or_else(|| format!("a rank is 0 to {}, not {text:?}", MAX_RANKS - 1))
}

/// Parses the number of a share.
pub fn parse_share(text: &str) -> Result<u8, String> {
    let share = text.parse().ok().filter(|&share| usize::from(share) < MAX_SHARES);
    share.ok_or_else(|| format!("a share is 0 to {}, not {text:?}", MAX_SHARES - 1))
}

/// Parses the name of one of the servers, or `both`.
pub fn parse_role_set(text: &str) -> Result<RoleSet, String> {
    match text {
        "mds" => Ok(RoleSet::Mds),
        "iod" => Ok(RoleSet::Iod),
        "both" => Ok(RoleSet::All),
        _ => Err("use mds, iod or both".into()),
    }
}

/// Parses `all` or `metadata`.
pub fn parse_encrypt(text: &str) -> Result<Encrypt, String> {
    match text {
        "all" => Ok(Encrypt::All),
        "metadata" => Ok(Encrypt::Metadata),
        _ => Err(format!("{text:?} is neither all nor metadata")),
    }
}

/// Parses `on` or `off`.
pub fn parse_switch(text: &str) -> Result<bool, String> {
    match text {
        "on" => Ok(true),
        "off" => Ok(false),
        _ => Err(format!("{text:?} is neither on nor off")),
    }
}

fn parse_address(text: &str) -> Result<String, String> {
    kinfs_auth::split_address(text).map(|_| text.into()).map_err(|failure| failure.reason)
}

fn parse_count(text: &str) -> Result<NonZeroUsize, String> {
    text.parse().map_err(|_| format!("{text:?} is not a number above zero"))
}

fn parse_records(text: &str) -> Result<u64, String> {
    let allowed = |records: &u64| (MIN_TLS_RECORDS..=MAX_TLS_RECORDS).contains(records);
    text.parse().ok().filter(allowed).ok_or_else(|| {
        format!("{text:?} is not a number from {MIN_TLS_RECORDS} to {MAX_TLS_RECORDS}")
    })
}

/// A value in the file, which is then read like the same words in a flag.
#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a text in quotes or a number")]
enum Value {
    Text(String),
    Integer(i64),
    Float(f64),
}

fn parsed<'de, D: Deserializer<'de>, T>(
    input: D,
    parse: fn(&str) -> Result<T, String>,
) -> Result<Option<T>, D::Error> {
    let text = match Value::deserialize(input)? {
        Value::Text(text) => text,
        Value::Integer(number) => number.to_string(),
        Value::Float(number) => number.to_string(),
    };
    parse(text.trim()).map(Some).map_err(D::Error::custom)
}

/// Declares the functions that serde is told of by name.
macro_rules! readers {
    ($($name:ident: $type:ty = $parse:ident,)*) => {$(
        pub fn $name<'de, D: Deserializer<'de>>(input: D) -> Result<Option<$type>, D::Error> {
            parsed(input, $parse)
        }
    )*};
}

readers! {
    address: String = parse_address,
    cache: u64 = parse_cache,
    count: NonZeroUsize = parse_count,
    encrypt: Encrypt = parse_encrypt,
    io_servers: NonZeroU8 = parse_io_servers,
    lease: Duration = parse_lease,
    log_format: LogFormat = parse_log_format,
    log_level: Level = parse_log_level,
    policy: Policy = parse_policy,
    rank: Rank = parse_rank,
    records: u64 = parse_records,
    role: RoleSet = parse_role_set,
    share: u8 = parse_share,
    size: u64 = parse_size,
}

pub fn switch<'de, D: Deserializer<'de>>(input: D) -> Result<Option<bool>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "expected \"on\" or \"off\"")]
    enum Switch {
        Boolean(bool),
        Text(String),
    }
    match Switch::deserialize(input)? {
        Switch::Boolean(on) => Ok(Some(on)),
        Switch::Text(text) => parse_switch(text.trim()).map(Some).map_err(D::Error::custom),
    }
}
