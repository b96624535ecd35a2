//! The log of a program that keeps running.

use std::{env, io};
use tracing::Level;

/// What the lines of the log look like.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum LogFormat {
    /// A message, and then `name=value` for each field.
    Text,
    /// One JSON object for each line.
    Json,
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

/// Logs to standard error, from `level` upwards.
pub fn start(format: LogFormat, level: Level) {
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

/// The variable is inherited, so it counts only if the device and the inode in it are those of
/// standard error.
fn goes_to_journal() -> bool {
    let stream = rustix::fs::fstat(io::stderr()).map(|it| format!("{}:{}", it.st_dev, it.st_ino));
    stream.is_ok_and(|stream| env::var("JOURNAL_STREAM") == Ok(stream))
}
