//! The command line of `mount.kinfs`.

use clap::Parser;
use std::{ffi::OsString, path::PathBuf};

const OPTIONS: &str = "\
Beside those of mount(8), -o takes:

suid, dev: let setuid programs and device nodes work. By default a mount is nosuid,nodev.

credential=FILE: from \"kinfs enroll\". Required, and read at each reconnection.

encrypt=all|metadata: whether contents are encrypted too. By default all.

ids=names|numbers: how owners travel between hosts. By default names.

peers=tcp|rdma|off: how pages pass between clients. By default tcp.

prefetch=on|off: whether names and small files are fetched ahead. By default on.

retry=SECONDS: how long to keep trying to reach a server. By default 0.

timeout=SECONDS: how long calls wait for a lost server. By default for ever.";

/// Mounts a kinfs file system. Usually run by "mount -t kinfs".
#[derive(Parser)]
#[command(name = "mount.kinfs", bin_name = "mount.kinfs", version, after_long_help = OPTIONS)]
pub struct Arguments {
    /// SERVER[:PORT][,SERVER[:PORT]...]:/PATH
    pub source: OsString,
    /// The mount point
    pub dir: PathBuf,
    /// credential=FILE and other options, separated by commas
    #[arg(short = 'o')]
    pub options: Vec<OsString>,
    /// Skip options that kinfs does not know
    #[arg(short = 's')]
    pub sloppy: bool,
    /// Check the options, and mount nothing
    #[arg(short = 'f')]
    pub fake: bool,
    /// Accepted for mount(8), and ignored
    #[arg(short = 'n')]
    pub no_mtab: bool,
    /// Say what was mounted
    #[arg(short = 'v')]
    pub verbose: bool,
    /// Accepted for mount(8), and ignored
    #[arg(short = 't', value_name = "TYPE")]
    pub kind: Option<OsString>,
}
