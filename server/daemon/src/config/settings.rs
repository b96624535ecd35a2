//! `kinfs.toml`, and the flags that override it.

use super::{values, Budget, Encrypt, RoleSet};
use anyhow::ensure;
use clap::Args;
use kinfs_program::log::{parse_log_format, parse_log_level, LogFormat};
use kinfs_proto::limits::{DEFAULT_LEASE, MAX_HOST_MOUNTS};
use kinfs_proto::{Policy, Rank};
use serde::{Deserialize, Serialize};
use std::num::{NonZeroU8, NonZeroUsize};
use std::time::Duration;
use tracing::Level;

/// A server's settings. Each is a key of `kinfs.toml`, and most are flags of `kinfs serve` too, whose
/// help is the field's comment. A setting that is not given has its default.
#[derive(Args, Clone, Debug, Default, Deserialize, PartialEq)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// Where to listen [default: 127.0.0.1:7433]
    #[arg(long, value_name = "ADDR[:PORT]")]
    #[serde(deserialize_with = "values::address")]
    pub listen: Option<String>,
    /// The least that a mount must encrypt [default: metadata]
    #[arg(long, value_name = "all|metadata", value_parser = values::parse_encrypt)]
    #[serde(deserialize_with = "values::encrypt")]
    pub encrypt: Option<Encrypt>,
    /// Run only the metadata server, or only the I/O server [default: both]
    #[arg(long, value_name = "mds|iod|both", value_parser = values::parse_role_set)]
    #[serde(deserialize_with = "values::role")]
    pub role: Option<RoleSet>,
    /// On RADOS, where others reach this server [default: where it listens]
    #[arg(long, value_name = "HOST[:PORT]")]
    #[serde(deserialize_with = "values::address")]
    pub advertise: Option<String>,
    /// On RADOS, the rank to serve, or to stand by for [default: 0]
    #[arg(long, value_name = "N", value_parser = values::parse_rank)]
    #[serde(deserialize_with = "values::rank")]
    pub rank: Option<Rank>,
    /// On RADOS, this server's own share of the contents [default: 0]
    #[arg(long, value_name = "N", value_parser = values::parse_share)]
    #[serde(deserialize_with = "values::share")]
    pub share: Option<u8>,
    /// adaptive, notify or revalidate [default: adaptive]
    #[arg(long, value_name = "POLICY", value_parser = values::parse_policy)]
    #[serde(deserialize_with = "values::policy")]
    pub policy: Option<Policy>,
    /// How long others wait for a silent client [default: 10]
    #[arg(long, value_name = "SECONDS", value_parser = values::parse_lease)]
    #[serde(deserialize_with = "values::lease")]
    pub lease: Option<Duration>,
    /// Memory for metadata, such as 256M [default: a quarter of all]
    #[arg(long, value_name = "SIZE", value_parser = values::parse_cache)]
    #[serde(deserialize_with = "values::cache")]
    pub cache: Option<u64>,
    /// Memory for blocks of the store [default: a quarter of --cache, or of all]
    #[arg(long, value_name = "SIZE", value_parser = values::parse_size)]
    #[serde(deserialize_with = "values::size")]
    pub store_cache: Option<u64>,
    /// Inodes and names to track for clients [default: one for each KiB of --cache]
    #[arg(long, value_name = "N")]
    #[serde(deserialize_with = "values::count")]
    pub max_holds: Option<NonZeroUsize>,
    /// Let the sole user of a directory change it without waiting [default: on]
    #[arg(long, value_name = "on|off", value_parser = values::parse_switch)]
    #[serde(deserialize_with = "values::switch")]
    pub directory_grants: Option<bool>,
    /// Store small files with their metadata [default: on]
    #[arg(long, value_name = "on|off", value_parser = values::parse_switch)]
    #[serde(deserialize_with = "values::switch")]
    pub inline_files: Option<bool>,
    /// Give Prometheus metrics over HTTP there [default: nowhere]
    #[arg(long, value_name = "ADDR[:PORT]")]
    #[serde(deserialize_with = "values::address")]
    pub metrics: Option<String>,
    /// What the lines of the log look like [default: text]
    #[arg(long, value_name = "text|json", value_parser = parse_log_format)]
    #[serde(deserialize_with = "values::log_format")]
    pub log_format: Option<LogFormat>,
    /// error, warn, info or debug [default: info]
    #[arg(long, value_name = "LEVEL", value_parser = parse_log_level)]
    #[serde(deserialize_with = "values::log_level")]
    pub log_level: Option<Level>,
    /// Where a separate I/O server is: `HOST:PORT`.
    #[arg(skip)]
    #[serde(deserialize_with = "values::address")]
    pub iod: Option<String>,
    /// The most mounts that one host may have.
    #[arg(skip)]
    #[serde(deserialize_with = "values::count")]
    pub max_host_mounts: Option<NonZeroUsize>,
    /// The TLS records in either direction after which a connection is replaced.
    #[arg(skip)]
    #[serde(deserialize_with = "values::records")]
    pub max_tls_records: Option<u64>,
    /// The cap on the bytes of file contents.
    #[arg(skip)]
    #[serde(deserialize_with = "values::size")]
    pub size: Option<u64>,
    /// On RADOS, the number of shares.
    #[arg(skip)]
    #[serde(deserialize_with = "values::io_servers")]
    pub io_servers: Option<NonZeroU8>,
    /// Where the stores are, if not in the cluster's directory.
    #[arg(skip)]
    pub rados: Option<Rados>,
}

/// A place in Ceph, and how to get there. Paths start at the cluster's directory.
#[derive(Clone, Debug, Deserialize, Serialize, PartialEq)]
#[serde(deny_unknown_fields)]
pub struct Rados {
    /// The path of a `ceph.conf`.
    pub conf: String,
    /// The cephx user, without `client.`.
    pub user: String,
    /// The path of the user's keyring, if that is not where the configuration says.
    pub keyring: Option<String>,
    /// The pool for metadata, which must be replicated.
    pub meta_pool: String,
    /// The pool for file contents.
    pub data_pool: String,
    /// The namespace within both pools.
    #[serde(default)]
    pub namespace: String,
}

/// Where in RADOS a new cluster goes.
#[derive(Clone, Debug)]
pub struct Placement {
    /// The place in Ceph, with absolute paths.
    pub rados: Rados,
    /// The number of shares.
    pub io_servers: Option<NonZeroU8>,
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
            encrypt: self.encrypt.or(other.encrypt),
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

    /// Checks that the settings fit each other, and a server with this `role`.
    pub(crate) fn check(&self, role: RoleSet) -> anyhow::Result<()> {
        let (rank, share, shares) =
            (self.rank.unwrap_or_default(), self.share.unwrap_or(0), self.shares());
        ensure!(role != RoleSet::Iod || self.rank.is_none(), "--role iod takes no --rank");
        ensure!(role != RoleSet::Mds || self.share.is_none(), "--role mds takes no --share");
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
                role != RoleSet::Mds || self.iod.is_some(),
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

    /// The address of the I/O server, for a metadata server that has a separate one.
    pub(crate) fn separate_iod(&self, roles: RoleSet) -> Option<String> {
        self.iod.clone().filter(|_| roles == RoleSet::Mds)
    }

    pub(crate) fn host_mounts(&self) -> usize {
        self.max_host_mounts.map_or(MAX_HOST_MOUNTS, NonZeroUsize::get)
    }
}
