//! `kinfs serve`.

use anyhow::Result;
use kinfs_cli::arguments::Serve;
use kinfs_program::log::{self, LogFormat};
use kinfs_server::{Cluster, RoleSet, Server, Settings};
use tracing::Level;

pub fn run(arguments: Serve) -> Result<()> {
    crate::owner::become_owner(&arguments.dir)?;
    let cluster = Cluster::open(&arguments.dir)?;
    let flags = Settings {
        listen: arguments.listen,
        encrypt: arguments.encrypt,
        metrics: arguments.metrics,
        log_format: arguments.log_format,
        log_level: arguments.log_level.or(arguments.verbose.then_some(Level::DEBUG)),
        role: arguments.role,
        advertise: arguments.advertise,
        rank: arguments.rank,
        share: arguments.share,
        policy: arguments.policy,
        lease: arguments.lease,
        cache: arguments.cache,
        store_cache: arguments.store_cache,
        max_holds: arguments.max_holds,
        directory_grants: arguments.directory_grants,
        inline_files: arguments.inline_files,
        ..Settings::default()
    };
    let file = cluster.settings()?;
    log::start(
        flags.log_format.or(file.log_format).unwrap_or(LogFormat::Text),
        flags.log_level.or(file.log_level).unwrap_or(Level::INFO),
    );
    Server::start(&cluster, RoleSet::All, flags)?.run()
}
