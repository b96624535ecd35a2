//! The command line of `kinfs`.

use clap::{ArgGroup, Args, Parser, Subcommand};
use kinfs_auth::expiry::parse_validity;
use kinfs_proto::{Policy, Rank};
use kinfs_server::{parse_io_servers, parse_policy, parse_rank, parse_share, parse_size};
use kinfs_server::{Placement, Rados, Settings};
use std::num::{NonZeroU64, NonZeroU8};
use std::{ffi::OsString, path::PathBuf, time::Duration};

/// A shared POSIX file system for Linux clusters.
#[derive(Parser)]
#[command(name = "kinfs", version)]
pub enum Command {
    /// Create a cluster: its CA, settings and store
    Init {
        /// A new or empty directory
        dir: PathBuf,
        /// Cap the contents of files, as in 256M, "256 MiB" or 1g
        #[arg(long, value_parser = parse_size, conflicts_with = "ceph_conf")]
        size: Option<u64>,
        #[command(flatten)]
        ceph: Ceph,
    },
    /// Run the servers in the foreground
    Serve(Serve),
    /// Show servers, clients, space and health
    #[command(after_help = "It exits with 0 if all is well, 3 for warnings, and 4 for failures.")]
    Status {
        /// Print one JSON object
        #[arg(long)]
        json: bool,
        /// What to look at [default: /var/lib/kinfs and this host's mounts]
        #[arg(value_name = "DIR|MOUNTPOINT")]
        path: Option<PathBuf>,
    },
    /// Watch operations, hit rates, and the busiest clients and files
    Top(Top),
    /// Show a file's policy and why, what is cached here, and who uses it
    Explain {
        /// Print one JSON object
        #[arg(long)]
        json: bool,
        /// A file or a directory on a kinfs mount
        path: PathBuf,
    },
    /// Check that this host can mount, and say how to fix what is wrong
    #[command(after_help = "It exits with 1 if it finds a problem. A warning alone gives 0.")]
    Doctor {
        /// Print one JSON object
        #[arg(long)]
        json: bool,
        /// The server to try [default: those that are mounted, or in /etc/fstab]
        #[arg(value_name = "SERVER[:PORT]", requires = "credential")]
        server: Option<String>,
        /// The credential to try the server with
        #[arg(long, value_name = "FILE", requires = "server")]
        credential: Option<PathBuf>,
    },
    /// List the servers that hold the ranks and shares of a cluster in RADOS
    Servers {
        /// Print one JSON array
        #[arg(long)]
        json: bool,
        /// The cluster's directory
        dir: PathBuf,
    },
    /// Print a new credential for a host
    Enroll(Enroll),
    /// List the mounts that a running server knows
    Clients {
        /// Print one JSON array
        #[arg(long)]
        json: bool,
        /// The cluster's directory
        dir: PathBuf,
    },
    /// End a mount's session, which frees its grants and locks
    Evict {
        /// Print one JSON array
        #[arg(long)]
        json: bool,
        /// The cluster's directory
        dir: PathBuf,
        /// A host's name, for all its mounts, or a mount's number from "kinfs clients"
        #[arg(value_name = "HOST|MOUNT")]
        target: String,
    },
    /// Refuse a host's credentials for good, and end its connections
    Revoke(Revoke),
    /// Copy the file system and its keys, as they are at this instant, into a file
    Backup {
        /// The cluster's directory
        dir: PathBuf,
        /// A new file, or - for standard output
        file: PathBuf,
        /// Pass the backup through this shell command, such as zstd; if either fails, the backup
        /// does
        #[arg(long, value_name = "COMMAND")]
        filter: Option<String>,
        #[command(flatten)]
        shown: Shown,
    },
    /// Make a cluster from a backup
    Restore {
        /// The backup, or - for standard input
        file: PathBuf,
        /// A new or empty directory
        dir: PathBuf,
        #[command(flatten)]
        shown: Shown,
        #[command(flatten)]
        ceph: Ceph,
    },
    /// Show the counters of a mount, or of a running server
    Stats(Stats),
    /// Verify the links, sizes, orphans and checksums of a store that is not being served
    Check {
        /// The cluster's directory
        dir: PathBuf,
        /// Put right what can be, and write off what cannot
        #[arg(long)]
        repair: bool,
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
    /// Show or pin how a file's caches are kept coherent
    Policy {
        /// Print one JSON object
        #[arg(long)]
        json: bool,
        /// A file or a directory on a kinfs mount
        path: PathBuf,
        /// adaptive, notify or revalidate
        #[arg(value_parser = parse_policy)]
        policy: Option<Policy>,
    },
    /// Show the names of users and groups that are stored, or rename one
    Ids(Ids),
    /// Show which metadata server has a directory, or give its subtree to one
    Pin {
        /// Print one JSON object
        #[arg(long)]
        json: bool,
        /// A directory on a kinfs mount
        path: PathBuf,
        /// The server's rank. 0 undoes a pin
        #[arg(value_parser = parse_rank)]
        rank: Option<Rank>,
    },
}

#[derive(Args)]
#[command(next_help_heading = "A store in Ceph RADOS")]
pub struct Ceph {
    /// Ceph's configuration, which names the monitors
    #[arg(long, value_name = "FILE", value_parser = parse_path)]
    #[arg(requires_all = ["ceph_user", "meta_pool", "data_pool"])]
    ceph_conf: Option<String>,
    /// The cephx user, without "client."
    #[arg(long, value_name = "USER", requires = "ceph_conf")]
    ceph_user: Option<String>,
    /// The user's key [default: where the configuration says]
    #[arg(long, value_name = "FILE", value_parser = parse_path, requires = "ceph_conf")]
    keyring: Option<String>,
    /// A replicated pool for the metadata
    #[arg(long, value_name = "POOL", requires = "ceph_conf")]
    meta_pool: Option<String>,
    /// A pool for the contents of files
    #[arg(long, value_name = "POOL", requires = "ceph_conf")]
    data_pool: Option<String>,
    /// A namespace that is empty in both [default: none]
    #[arg(long, value_name = "NAME", requires = "ceph_conf")]
    namespace: Option<String>,
    /// The number of shares that contents are spread over [default: 1]
    #[arg(long, value_name = "N", value_parser = parse_io_servers, requires = "ceph_conf")]
    io_servers: Option<NonZeroU8>,
}

impl Ceph {
    pub fn placement(self) -> Option<Placement> {
        let rados = Rados {
            conf: self.ceph_conf?,
            user: self.ceph_user?,
            keyring: self.keyring,
            meta_pool: self.meta_pool?,
            data_pool: self.data_pool?,
            namespace: self.namespace.unwrap_or_default(),
        };
        Some(Placement { rados, io_servers: self.io_servers })
    }
}

#[derive(Args)]
pub struct Serve {
    /// The cluster's directory
    pub dir: PathBuf,
    #[command(flatten)]
    pub settings: Settings,
    /// Log every connection, as --log-level debug does
    #[arg(short, long, conflicts_with = "log_level")]
    pub verbose: bool,
}

#[derive(Args)]
pub struct Stats {
    /// Print one JSON object
    #[arg(long)]
    pub json: bool,
    /// Print Prometheus metrics; without a path, of every mount
    #[arg(long, conflicts_with_all = ["json", "rank", "share"])]
    pub prometheus: bool,
    /// A mount point, or a cluster's directory
    #[arg(value_name = "MOUNTPOINT|DIR", required_unless_present = "prometheus")]
    pub path: Option<PathBuf>,
    /// Only the counters of the metadata server that has this rank
    #[arg(long, value_name = "N", value_parser = parse_rank)]
    pub rank: Option<Rank>,
    /// Only the counters of the I/O server that has this share
    #[arg(long, value_name = "N", value_parser = parse_share)]
    pub share: Option<u8>,
}

#[derive(Args)]
#[command(args_conflicts_with_subcommands = true, subcommand_negates_reqs = true)]
#[command(disable_help_subcommand = true)]
pub struct Ids {
    /// Print one JSON object
    #[arg(long)]
    pub json: bool,
    /// A file or a directory on a kinfs mount
    #[arg(required = true)]
    pub path: Option<PathBuf>,
    #[command(subcommand)]
    pub change: Option<IdsChange>,
}

#[derive(Subcommand)]
pub enum IdsChange {
    /// Give all that a user or a group has in the file system to another name
    #[command(group = ArgGroup::new("kind").required(true))]
    Rename {
        /// Any file or directory of that file system
        path: PathBuf,
        /// Rename a user
        #[arg(long, group = "kind")]
        user: bool,
        /// Rename a group
        #[arg(long, group = "kind")]
        group: bool,
        /// The name that is stored
        old: OsString,
        /// The name that takes its place
        #[arg(value_parser = parse_account_name)]
        new: String,
    },
}

#[derive(Args)]
pub struct Top {
    /// Print each frame as one line of JSON
    #[arg(long)]
    pub json: bool,
    /// What to look at [default: /var/lib/kinfs and this host's mounts]
    #[arg(value_name = "DIR|MOUNTPOINT")]
    pub path: Option<PathBuf>,
    /// The time between two frames
    #[arg(long, value_name = "SECONDS", value_parser = parse_interval, default_value = "1")]
    pub interval: Duration,
    /// Stop after so many frames [default: at Ctrl-C]
    #[arg(long, value_name = "N")]
    pub count: Option<NonZeroU64>,
}

#[derive(Args, Clone, Copy)]
pub struct Shown {
    /// Print the summary as one JSON object
    #[arg(long)]
    pub json: bool,
    /// Show no progress, and no summary but that of --json
    #[arg(short, long)]
    pub quiet: bool,
}

#[derive(Args)]
pub struct Enroll {
    /// The cluster's directory
    pub dir: PathBuf,
    /// A name for the host, which appears in logs
    pub host: String,
    /// The only directory that the host can see
    #[arg(long, value_name = "PATH", default_value = "/")]
    pub subtree: OsString,
    /// Let the host change nothing
    #[arg(long)]
    pub read_only: bool,
    /// Treat the host's root as nobody
    #[arg(long)]
    pub root_squash: bool,
    /// How long the credential is good for, as in 12h, 90d or 1y [default: 10y]
    #[arg(long, value_name = "TIME", value_parser = parse_validity)]
    pub valid_for: Option<Duration>,
}

#[derive(Args)]
pub struct Revoke {
    /// Print one JSON object
    #[arg(long)]
    pub json: bool,
    /// The cluster's directory
    pub dir: PathBuf,
    /// The host, for every credential that it has been given so far
    #[arg(required_unless_present = "serial", conflicts_with = "serial")]
    pub host: Option<String>,
    /// Only the credential with this serial, from its file or from "kinfs clients"
    #[arg(long, value_parser = parse_serial)]
    pub serial: Option<u64>,
    /// Revoke even if this directory has no record of enrolling it
    #[arg(long)]
    pub force: bool,
}

fn parse_account_name(text: &str) -> Result<String, &'static str> {
    let possible = text.trim() == text && !text.contains(|c: char| c == ':' || c.is_control());
    let rule = "no account has a name with a colon, a control character, or a space at either end";
    possible.then(|| text.into()).ok_or(rule)
}

fn parse_serial(text: &str) -> Result<u64, &'static str> {
    let serial = u64::from_str_radix(text, 16).ok().filter(|_| text.len() == 16);
    serial.ok_or("a serial has 16 hexadecimal digits")
}

/// Makes a path absolute, since it goes into `kinfs.toml`.
fn parse_path(text: &str) -> Result<String, String> {
    let path = std::path::absolute(text).map_err(|error| error.to_string())?;
    path.into_os_string().into_string().map_err(|_| "the path is not UTF-8".into())
}

fn parse_interval(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.strip_suffix('s').unwrap_or(text).parse::<f64>().ok();
    let seconds = seconds.filter(|seconds| (0.1..=3600.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("an interval is 0.1 to 3600 seconds")
}
