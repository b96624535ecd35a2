//! `kinfs.toml`, and the flags that override it.

use crate::memory::{Budget, MIN_CACHE};
use crate::Role;
use anyhow::ensure;
use kinfs_proto::limits::{DEFAULT_LEASE, MAX_LEASE, MIN_LEASE};
use kinfs_proto::limits::{MAX_HOST_MOUNTS, MAX_RANKS, MAX_SHARES, MAX_TLS_RECORDS};
use kinfs_proto::{Policy, Rank};
use serde::de::{Deserializer, Error};
use serde::{Deserialize, Serialize};
use std::num::{NonZeroU8, NonZeroUsize};
use std::time::Duration;
use tracing::Level;

/// The smallest cap on contents. Anything less is more likely a forgotten unit.
const MIN_SIZE: u64 = 1 << 20;
/// The fewest records for a connection. With less, a mount might never get through its greeting.
const MIN_TLS_RECORDS: u64 = 4096;

/// A server's settings. What is not set has its default.
#[derive(Clone, Debug, Default, Deserialize, PartialEq)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// Where to listen: `ADDR` or `ADDR:PORT`.
    #[serde(deserialize_with = "address")]
    pub listen: Option<String>,
    /// Where to give metrics: `ADDR` or `ADDR:PORT`. By default nowhere.
    #[serde(deserialize_with = "address")]
    pub metrics: Option<String>,
    /// What the lines of the log look like. The program sets that up, and the next.
    #[serde(deserialize_with = "log_format")]
    pub log_format: Option<LogFormat>,
    /// The least that is logged.
    #[serde(deserialize_with = "log_level")]
    pub log_level: Option<Level>,
    /// The one server to run, where both are asked for.
    #[serde(deserialize_with = "role")]
    pub role: Option<Role>,
    /// Where a separate I/O server is: `HOST:PORT`.
    #[serde(deserialize_with = "address")]
    pub iod: Option<String>,
    /// The policy of files that have none pinned.
    #[serde(deserialize_with = "policy")]
    pub policy: Option<Policy>,
    /// How long a client may trust its cache without hearing from the server.
    #[serde(deserialize_with = "lease")]
    pub lease: Option<Duration>,
    /// The bytes for the metadata server's entries, and for tracking what clients hold.
    #[serde(deserialize_with = "cache")]
    pub cache: Option<u64>,
    /// The bytes for the store's blocks of metadata and of contents.
    #[serde(deserialize_with = "size")]
    pub store_cache: Option<u64>,
    /// Inodes and names that the server tracks for its clients before it asks for some back.
    #[serde(deserialize_with = "count")]
    pub max_holds: Option<NonZeroUsize>,
    /// Mounts that one host may have.
    #[serde(deserialize_with = "count")]
    pub max_host_mounts: Option<NonZeroUsize>,
    /// TLS records in either direction, after which a connection is replaced.
    #[serde(deserialize_with = "records")]
    pub max_tls_records: Option<u64>,
    /// Whether a sole user of a directory may defer its changes.
    #[serde(deserialize_with = "switch")]
    pub directory_grants: Option<bool>,
    /// Whether small files are stored with their metadata.
    #[serde(deserialize_with = "switch")]
    pub inline_files: Option<bool>,
    /// The cap on the bytes of file contents.
    #[serde(deserialize_with = "size")]
    pub size: Option<u64>,
    /// Where the stores are, if not in the cluster's directory. The rest is only for that.
    pub rados: Option<Rados>,
    /// The number of shares.
    #[serde(deserialize_with = "io_servers")]
    pub io_servers: Option<NonZeroU8>,
    /// Where others reach this server: `HOST` or `HOST:PORT`.
    #[serde(deserialize_with = "address")]
    pub advertise: Option<String>,
    /// The rank that it wants.
    #[serde(deserialize_with = "rank")]
    pub rank: Option<Rank>,
    /// Its own share.
    #[serde(deserialize_with = "share")]
    pub share: Option<u8>,
}

/// What the lines of the log look like.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum LogFormat {
    /// A message, and then `name=value` for each field.
    Text,
    /// One object each.
    Json,
}

/// A place in Ceph, and how to get there. Paths start at the cluster's directory.
#[derive(Clone, Debug, Deserialize, Serialize, PartialEq)]
#[serde(deny_unknown_fields)]
pub struct Rados {
    /// The path of a `ceph.conf`.
    pub conf: String,
    /// The cephx user, without `client.`.
    pub user: String,
    /// The path of its keyring, if that is not where the configuration says.
    pub keyring: Option<String>,
    /// The pool for metadata, which must be replicated.
    pub meta_pool: String,
    /// The pool for file contents.
    pub data_pool: String,
    /// Within both.
    #[serde(default)]
    pub namespace: String,
}

impl Settings {
    /// These settings, and `other`'s where they have none.
    pub(crate) fn or(self, other: Self) -> Self {
        Self {
            listen: self.listen.or(other.listen),
            metrics: self.metrics.or(other.metrics),
            log_format: self.log_format.or(other.log_format),
            log_level: self.log_level.or(other.log_level),
            role: self.role.or(other.role),
            iod: self.iod.or(other.iod),
            policy: self.policy.or(other.policy),
            lease: self.lease.or(other.lease),
            cache: self.cache.or(other.cache),
            store_cache: self.store_cache.or(other.store_cache),
            max_holds: self.max_holds.or(other.max_holds),
            max_host_mounts: self.max_host_mounts.or(other.max_host_mounts),
            max_tls_records: self.max_tls_records.or(other.max_tls_records),
            directory_grants: self.directory_grants.or(other.directory_grants),
            inline_files: self.inline_files.or(other.inline_files),
            size: self.size.or(other.size),
            rados: self.rados.or(other.rados),
            io_servers: self.io_servers.or(other.io_servers),
            advertise: self.advertise.or(other.advertise),
            rank: self.rank.or(other.rank),
            share: self.share.or(other.share),
        }
    }

    /// Whether they fit each other, and a server with this `role`.
    pub(crate) fn check(&self, role: Role) -> anyhow::Result<()> {
        let (rank, share, shares) =
            (self.rank.unwrap_or_default(), self.share.unwrap_or(0), self.shares());
        ensure!(role != Role::Iod || self.rank.is_none(), "--role iod takes no --rank");
        ensure!(role != Role::Mds || self.share.is_none(), "--role mds takes no --share");
        if self.rados.is_some() {
            ensure!(
                self.iod.is_none(),
                "on RADOS servers find each other; remove iod from kinfs.toml"
            );
            ensure!(
                self.size.is_none(),
                "on RADOS the pool's quota is the cap; remove size from kinfs.toml"
            );
            ensure!(
                share < shares,
                "there is no share {share}: io_servers is {shares} in kinfs.toml"
            );
        } else {
            ensure!(
                (rank, share, shares, &self.advertise) == (Rank::ROOT, 0, 1, &None),
                "ranks, shares and advertise need a store in RADOS; \"kinfs restore\" moves a backup there"
            );
            ensure!(
                role != Role::Mds || self.iod.is_some(),
                "--role mds needs the I/O server's address; set iod = \"HOST:PORT\" in kinfs.toml"
            );
        }
        Ok(())
    }

    pub(crate) fn shares(&self) -> u8 {
        self.io_servers.map_or(1, NonZeroU8::get)
    }

    pub(crate) fn engine(&self, budget: Budget) -> kinfs_mds::Config {
        kinfs_mds::Config {
            rank: self.rank.unwrap_or_default(),
            policy: self.policy.unwrap_or(Policy::Adaptive),
            lease: self.lease.unwrap_or(DEFAULT_LEASE),
            max_holds: self.max_holds.map_or(budget.max_holds(), NonZeroUsize::get),
            directory_grants: self.directory_grants.unwrap_or(true),
            inline_files: self.inline_files.unwrap_or(true),
            max_host_mounts: self.host_mounts(),
        }
    }

    pub(crate) fn host_mounts(&self) -> usize {
        self.max_host_mounts.map_or(MAX_HOST_MOUNTS, NonZeroUsize::get)
    }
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

/// Parses the name of one of the servers.
pub fn parse_role(text: &str) -> Result<Role, String> {
    match text {
        "mds" => Ok(Role::Mds),
        "iod" => Ok(Role::Iod),
        _ => Err("use mds or iod, or leave it out to run both".into()),
    }
}

/// Parses `text` or `json`.
pub fn parse_log_format(text: &str) -> Result<LogFormat, String> {
    match text {
        "text" => Ok(LogFormat::Text),
        "json" => Ok(LogFormat::Json),
        _ => Err(format!("{text:?} is neither text nor json")),
    }
}

/// Parses the name of a level of the log.
pub fn parse_log_level(text: &str) -> Result<Level, String> {
    text.parse().map_err(|_| format!("{text:?} is not a level; use error, warn, info or debug"))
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
        fn $name<'de, D: Deserializer<'de>>(input: D) -> Result<Option<$type>, D::Error> {
            parsed(input, $parse)
        }
    )*};
}

readers! {
    address: String = parse_address,
    cache: u64 = parse_cache,
    count: NonZeroUsize = parse_count,
    io_servers: NonZeroU8 = parse_io_servers,
    lease: Duration = parse_lease,
    log_format: LogFormat = parse_log_format,
    log_level: Level = parse_log_level,
    policy: Policy = parse_policy,
    rank: Rank = parse_rank,
    records: u64 = parse_records,
    role: Role = parse_role,
    share: u8 = parse_share,
    size: u64 = parse_size,
}

fn switch<'de, D: Deserializer<'de>>(input: D) -> Result<Option<bool>, D::Error> {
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
