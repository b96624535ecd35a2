//! Telling the administrator which files are damaged.

use kinfs_mds::{Damage, Engine};
use kinfs_proto::Instant;
use std::{collections::HashSet, time::Duration};

/// Each damage is logged once in this period, in which at most [`MAX_LINES`] are logged.
const PERIOD: Duration = Duration::from_secs(60);
const MAX_LINES: usize = 1024;

#[derive(Default)]
pub struct DamageLog {
    since: Instant,
    logged: HashSet<Damage>,
}

impl DamageLog {
    pub fn log(&mut self, engine: &Engine, damage: &Damage, now: Instant) {
        if now.since(self.since) >= PERIOD {
            *self = Self { since: now, logged: HashSet::new() };
        }
        let Damage { ino, what, .. } = damage;
        if self.logged.len() >= MAX_LINES || !self.logged.insert(damage.clone()) {
            return;
        }
        let path = engine.path_to(damage).map(|path| path.escape_ascii().to_string());
        let quoted = path.as_ref().map(|path| format!(" \"{path}\"")).unwrap_or_default();
        let file = ino.map(|ino| format!("inode {}{quoted}: ", ino.0)).unwrap_or_default();
        tracing::error!(inode = ino.map(|ino| ino.0), path = path.as_deref(), "{file}{what}");
    }
}
