//! Warns of the credentials of this host's mounts before they expire.

use kinfs_auth::expiry::{self, REMINDER};
use kinfs_auth::printable;
use kinfs_program::mounts::{self, Entry};
use kinfs_proto::limits::CONNECT_TIMEOUT;
use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use tokio::time::{sleep, Instant};

/// When each credential was last warned of, in seconds since 1970.
#[derive(Default)]
pub struct Warned(BTreeMap<PathBuf, u64>);

/// Checks the credential files, since those are what the next connection will use.
pub async fn watch() {
    let mut warned = Warned::default();
    loop {
        let table = std::fs::read(mounts::MOUNTED).unwrap_or_default();
        for line in warned.due(&table, expiry::now()).await {
            tracing::warn!("{}", printable(&line));
        }
        sleep(REMINDER).await;
    }
}

impl Warned {
    /// The warnings that are due at `now` for the mounts in `table`.
    pub async fn due(&mut self, table: &[u8], now: u64) -> Vec<String> {
        self.0.retain(|_, last| now.abs_diff(*last) < REMINDER.as_secs());
        let mut lines = Vec::new();
        for path in
            BTreeSet::from_iter(mounts::of_kinfs(table).iter().filter_map(Entry::credential))
        {
            if self.0.contains_key(&path) {
                continue;
            }
            let line = match kinfs_auth::load(&path, Instant::now() + CONNECT_TIMEOUT).await {
                Ok(credential) => expiry::warning(credential.terms(), now)
                    .map(|warning| format!("credential {} {warning}", path.display())),
                Err(failure) => Some(format!("a mount could not reconnect: {failure}")),
            };
            if let Some(line) = line {
                lines.push(line);
                self.0.insert(path, now);
            }
        }
        lines
    }
}
