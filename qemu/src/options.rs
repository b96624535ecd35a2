//! The command line of `qemu/cluster`.

use std::{ffi::OsString, ops::RangeInclusive, path::PathBuf};

use anyhow::{ensure, Result};
use clap::{value_parser, Parser, ValueEnum};

use crate::delay::Delay;

/// Each guest may take 2 GiB of the host's memory.
const MAX_CLIENTS: i64 = 16;
/// The most OSDs, and the most kinfs servers of each kind.
const MAX_SERVERS: i64 = 8;
/// The sizes of the server's disk, in MiB.
const DISK_SIZES: RangeInclusive<i64> = 64..=65_536;

/// Runs COMMAND on the host, beside a kinfs server and QEMU guests that mount it at /mnt/kinfs.
///
/// COMMAND reaches the guests with `on N 'SHELL TEXT'` and breaks things with `fault`.
#[derive(Parser)]
#[command(name = "qemu/cluster", bin_name = "qemu/cluster")]
pub struct Options {
    /// How many guests to boot
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = value_parser!(u8).range(1..=MAX_CLIENTS))]
    pub clients: u8,
    /// More options for mount, separated by commas
    #[arg(long, value_name = "O", default_value = "", hide_default_value = true)]
    pub mount_opts: String,
    /// More options for `kinfs serve`, separated by spaces
    #[arg(
        long,
        value_name = "O",
        default_value = "",
        hide_default_value = true,
        allow_hyphen_values = true
    )]
    pub serve_opts: String,
    /// Add this many milliseconds to each round trip between a guest and the server
    #[arg(long, value_name = "MS", value_parser = Delay::parse)]
    pub delay: Option<Delay>,
    /// Where the server keeps its data
    #[arg(long, value_enum, default_value = "local")]
    pub store: Store,
    /// Keep the local store on an ext4 of this size, which can lose power and fill up. Needs root
    #[arg(long, value_name = "MIB", value_parser = value_parser!(u32).range(DISK_SIZES))]
    pub server_disk: Option<u32>,
    /// How many OSDs Ceph has [default: 1]
    #[arg(long, value_name = "N", value_parser = value_parser!(u8).range(1..=MAX_SERVERS))]
    pub osds: Option<u8>,
    /// Give each metadata server a standby
    #[arg(long)]
    pub standby: bool,
    /// How many metadata servers are active
    #[arg(long, value_name = "N", value_parser = value_parser!(u8).range(1..=MAX_SERVERS))]
    pub ranks: Option<u8>,
    /// How many I/O servers there are
    #[arg(long, value_name = "N", value_parser = value_parser!(u8).range(1..=MAX_SERVERS))]
    pub io_servers: Option<u8>,
    /// The guests' kernel
    #[arg(long, value_enum, default_value = "stock")]
    pub kernel: Kernel,
    /// What the guests mount
    #[arg(long, value_enum, default_value = "kinfs")]
    pub fs: FileSystem,
    /// With --fs none, boot guest N from DIR/N.img, with DIR/vmlinuz and DIR/initrd.img
    #[arg(long, value_name = "DIR")]
    pub disks: Option<PathBuf>,
    /// The program to run, and its arguments
    #[arg(last = true, required = true)]
    pub command: Vec<OsString>,
}

impl Options {
    /// Whether ranks and shares have processes of their own. If not, one process serves both.
    pub fn has_separate_servers(&self) -> bool {
        self.standby || self.ranks.is_some() || self.io_servers.is_some()
    }

    pub fn check(&self) -> Result<()> {
        ensure!(
            self.store == Store::Rados || !(self.has_separate_servers() || self.osds.is_some()),
            "--osds, --standby, --ranks and --io-servers need --store rados"
        );
        ensure!(
            self.disks.is_none() || (self.fs == FileSystem::None && self.kernel == Kernel::Stock),
            "--disks needs --fs none, and takes no --kernel debug"
        );
        ensure!(
            self.server_disk.is_none()
                || (self.fs == FileSystem::Kinfs && self.store == Store::Local),
            "--server-disk needs --fs kinfs and --store local"
        );
        let plain =
            self.mount_opts.is_empty() && self.serve_opts.is_empty() && self.store == Store::Local;
        ensure!(
            self.fs.rival().is_none() || (plain && self.kernel == Kernel::Stock),
            "another file system takes no --mount-opts, --serve-opts, --store rados or --kernel debug"
        );
        Ok(())
    }
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Store {
    /// A scratch directory
    Local,
    /// A Ceph of the cluster's own
    Rados,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Kernel {
    /// Debian's
    Stock,
    /// With lockdep, KASAN and kmemleak
    Debug,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum FileSystem {
    /// A new, empty kinfs
    Kinfs,
    /// NFS 4.1, against NFS-Ganesha
    Nfs,
    /// CephFS, through the kernel's client
    Ceph,
    /// Gfarm, through FUSE
    Gfarm,
    /// MooseFS, through FUSE
    Moosefs,
    /// Nothing: no server, no module
    None,
}

impl FileSystem {
    /// Its name in `qemu/rivals`, if it is one of those.
    pub fn rival(self) -> Option<String> {
        let value = self.to_possible_value().filter(|_| ![Self::Kinfs, Self::None].contains(&self));
        value.map(|value| value.get_name().into())
    }
}
