//! Warns of the credentials of this host's mounts before they expire.

use crate::log;
use kinfs_auth::expiry::{self, REMINDER};
use kinfs_proto::limits::CONNECT_TIMEOUT;
use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::ffi::OsStringExt;
use std::{ffi::OsString, path::PathBuf};
use tokio::time::{sleep, Instant};

const MOUNTS: &str = "/proc/self/mounts";

/// When each credential was last warned of, in seconds since 1970.
#[derive(Default)]
pub struct Warned(BTreeMap<PathBuf, u64>);

/// Looks at the files, since those are what the next connection will use.
pub async fn watch() {
    let mut warned = Warned::default();
    loop {
        let table = std::fs::read(MOUNTS).unwrap_or_default();
        warned.due(&table, expiry::now()).await.iter().for_each(|line| log(line));
        sleep(REMINDER).await;
    }
}

impl Warned {
    /// What there is to say at `now` of the mounts in `table`.
    pub async fn due(&mut self, table: &[u8], now: u64) -> Vec<String> {
        self.0.retain(|_, last| now.abs_diff(*last) < REMINDER.as_secs());
        let mut lines = Vec::new();
        for path in credentials(table) {
            if self.0.contains_key(&path) {
                continue;
            }
            let line = match kinfs_auth::load(&path, Instant::now() + CONNECT_TIMEOUT).await {
                Ok(credential) => expiry::warning(credential.terms(), now)
                    .map(|warning| format!("warning: credential {} {warning}", path.display())),
                Err(failure) => Some(format!("warning: a mount could not reconnect: {failure}")),
            };
            if let Some(line) = line {
                lines.push(line);
                self.0.insert(path, now);
            }
        }
        lines
    }
}

fn credentials(table: &[u8]) -> BTreeSet<PathBuf> {
    let of_mount = |line: &[u8]| {
        let fields: Vec<_> = line.split(|&byte| byte == b' ').collect();
        let [_, _, b"kinfs", options, ..] = fields[..] else { return None };
        let mut options = options.split(|&byte| byte == b',');
        options.find_map(|option| option.strip_prefix(b"credential=")).map(unescape)
    };
    table.split(|&byte| byte == b'\n').filter_map(of_mount).collect()
}

/// The kernel writes white space, commas and backslashes as `\ooo`.
fn unescape(field: &[u8]) -> PathBuf {
    let mut parts = field.split(|&byte| byte == b'\\');
    let mut path = parts.next().unwrap_or_default().to_vec();
    for (digits, rest) in parts.filter_map(|part| part.split_at_checked(3)) {
        path.extend(u8::from_str_radix(&String::from_utf8_lossy(digits), 8));
        path.extend(rest);
    }
    OsString::from_vec(path).into()
}
