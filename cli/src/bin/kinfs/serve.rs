//! `kinfs serve`.

use anyhow::Result;
use kinfs_cli::arguments::Serve;
use kinfs_program::log::{self, LogFormat};
use kinfs_server::{Cluster, RoleSet, Server};
use tracing::Level;

pub fn run(Serve { dir, settings: mut flags, verbose }: Serve) -> Result<()> {
    crate::owner::become_owner(&dir)?;
    let cluster = Cluster::open(&dir)?;
    flags.log_level = flags.log_level.or(verbose.then_some(Level::DEBUG));
    let file = cluster.settings()?;
    log::start(
        flags.log_format.or(file.log_format).unwrap_or(LogFormat::Text),
        flags.log_level.or(file.log_level).unwrap_or(Level::INFO),
    );
    Server::start(&cluster, RoleSet::All, flags)?.run()
}
