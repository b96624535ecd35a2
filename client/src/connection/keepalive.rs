//! Noticing that a server has stopped answering.
//!
//! A request may rightly wait for long: for another host, or for a disk. So when nothing has been
//! heard for a while, the server is probed with something that it can answer at once. Only if that
//! goes unanswered is the server silent.

use core::time::Duration;
use kinfs_proto::Instant;

/// How long nothing is heard before the server is probed.
const PROBE_AFTER: Duration = Duration::from_secs(1);

/// What is known of the health of one or more connections.
#[derive(Clone, Copy, Debug, Default)]
pub struct Health {
    /// Since when a server has been silent.
    pub silent: Option<Instant>,
    /// Whether a connection is gone, or is to be ended now.
    pub dead: bool,
    /// The ranks or shares that are silent, one bit each.
    pub silent_shards: u16,
    /// The ranks or shares whose connections are hung and must be closed, one bit each.
    pub hung_shards: u16,
}

impl Health {
    /// The worse of the two.
    pub(super) fn or(self, other: Self) -> Self {
        Self {
            silent: [self.silent, other.silent].into_iter().flatten().min(),
            dead: self.dead || other.dead,
            silent_shards: self.silent_shards | other.silent_shards,
            hung_shards: self.hung_shards | other.hung_shards,
        }
    }
}

/// What a connection expects of its server.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Expecting {
    Nothing,
    Answer,
    Connection,
}

/// What one connection has heard lately.
#[derive(Default)]
pub(super) struct Keepalive {
    /// Since when something has been expected in vain.
    quiet: Option<Instant>,
    /// When a probe became due on the present connection.
    probed: Option<Instant>,
}

impl Keepalive {
    pub(super) fn heard(&mut self) {
        *self = Self::default();
    }

    /// Since when something has been expected in vain.
    pub(super) fn quiet_since(&self) -> Option<Instant> {
        self.quiet
    }

    pub(super) fn wants_probe(&self) -> bool {
        self.probed.is_some()
    }

    /// Judges the connection to `shard`. It is hung once a probe has gone unanswered for `limit`.
    pub(super) fn examine(
        &mut self,
        shard: u8,
        expecting: Expecting,
        now: Instant,
        limit: Duration,
    ) -> Health {
        let online = expecting != Expecting::Connection;
        self.quiet = (expecting != Expecting::Nothing).then(|| self.quiet.unwrap_or(now));
        let silent = self.quiet.map(|quiet| quiet + PROBE_AFTER).filter(|&since| since <= now);
        self.probed = silent.filter(|_| online).map(|_| self.probed.unwrap_or(now));
        let hung = self.probed.take_if(|probed| now.since(*probed) >= limit).is_some();
        Health {
            silent,
            dead: hung || !online,
            silent_shards: u16::from(silent.is_some()) << shard,
            hung_shards: u16::from(hung) << shard,
        }
    }
}
