//! `kinfs serve`, and its log.

use crate::arguments::Serve;
use anyhow::Result;
use kinfs_server::{Cluster, LogFormat, Role, Server, Settings};
use std::{env, io};
use tracing::Level;

pub fn run(arguments: Serve) -> Result<()> {
    let cluster = Cluster::open(&arguments.dir)?;
    let flags = Settings {
        listen: arguments.listen,
        metrics: arguments.metrics,
        log_format: arguments.log_format,
        log_level: arguments.log_level.or(arguments.verbose.then_some(Level::DEBUG)),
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
    start_logging(
        flags.log_format.or(file.log_format).unwrap_or(LogFormat::Text),
        flags.log_level.or(file.log_level).unwrap_or(Level::INFO),
    );
    Server::start(&cluster, arguments.role.unwrap_or(Role::All), flags)?.run()
}

fn start_logging(format: LogFormat, level: Level) {
    let log = tracing_subscriber::fmt()
        .with_writer(io::stderr)
        .with_target(false)
        .with_max_level(level)
        .log_internal_errors(false);
    // The journal stamps each line itself.
    match (format, goes_to_journal()) {
        (LogFormat::Text, false) => log.init(),
        (LogFormat::Text, true) => log.without_time().init(),
        (LogFormat::Json, false) => log.json().flatten_event(true).init(),
        (LogFormat::Json, true) => log.json().flatten_event(true).without_time().init(),
    }
}

/// The variable is inherited, so only the device and the inode in it tell.
fn goes_to_journal() -> bool {
    let stream = rustix::fs::fstat(io::stderr()).map(|it| format!("{}:{}", it.st_dev, it.st_ino));
    stream.is_ok_and(|stream| env::var("JOURNAL_STREAM") == Ok(stream))
}
