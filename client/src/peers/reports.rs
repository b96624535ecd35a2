//! Telling a server which files this mount reads, and how well its peers have served them.

use crate::base::{drain, ListWriter, Map, Memory};
use core::time::Duration;
use kinfs_proto::peer::{Opened, PeerHint, PeerStats};
use kinfs_proto::{limits::MAX_PEER_FILES, meta::Request, ClientId, Generation, Ino, Instant};

/// The most items of each kind in one `Report`. This many are worth a message of their own.
pub const REPORT_BATCH: usize = 128;
/// How long a report waits before it goes along with another message.
const DELAY: Duration = Duration::from_secs(1);

/// What one rank has yet to be told.
pub(crate) struct Reports<M: Memory> {
    opened: M::Map<Ino, Generation>,
    stats: M::Map<(Ino, ClientId), PeerStats>,
    /// Whether other mounts may be starting on a large file too, and so had better hear of us now.
    urgent: bool,
    /// When [`Self::take`] first found something here.
    since: Option<Instant>,
}

impl<M: Memory> Reports<M> {
    pub(crate) fn new() -> Self {
        Self { opened: Default::default(), stats: Default::default(), urgent: false, since: None }
    }

    pub(super) fn opened(&mut self, ino: Ino, generation: Generation, urgent: bool) {
        if self.opened.count() < MAX_PEER_FILES {
            let _ = self.opened.insert(ino, generation);
        }
        self.urgent |= urgent;
    }

    pub(crate) fn forget(&mut self, ino: Ino) {
        self.opened.remove(&ino);
    }

    pub(crate) fn count_pages(&mut self, hint: &PeerHint, asked: u32, got: u32) {
        let file = Opened { ino: hint.ticket.ino, generation: hint.ticket.generation };
        let (holder, key) = (hint.peer.client, (file.ino, hint.peer.client));
        if let Some(stats) = self.stats.get_mut(&key).filter(|stats| stats.file == file) {
            stats.asked = stats.asked.saturating_add(asked);
            stats.got = stats.got.saturating_add(got);
        } else if self.stats.count() < MAX_PEER_FILES {
            let _ = self.stats.insert(key, PeerStats { file, holder, asked, got });
        }
    }

    fn largest(&self) -> usize {
        self.opened.count().max(self.stats.count())
    }

    /// Whether a report is to be sent at once.
    pub(crate) fn is_due(&self) -> bool {
        self.urgent || self.largest() >= REPORT_BATCH
    }

    /// A `Report`, if one is due. `piggyback` says that another message is about to be sent, and
    /// `renewing` that a `Renew` is under way, after which the connection may be quiet for long.
    pub(crate) fn take<'a>(
        &mut self,
        now: Instant,
        piggyback: bool,
        renewing: bool,
        room: &'a mut [u8],
    ) -> Option<Request<'a>> {
        if self.largest() == 0 {
            (self.since, self.urgent) = (None, false);
            return None;
        }
        let ripe = renewing || *self.since.get_or_insert(now) + DELAY <= now;
        if !(self.is_due() || (piggyback && ripe)) {
            return None;
        }
        let [opened, stats] = ListWriter::split(room);
        let opened = drain(&mut self.opened, REPORT_BATCH, opened, |ino, generation| Opened {
            ino,
            generation,
        });
        let peer_stats = drain(&mut self.stats, REPORT_BATCH, stats, |_, stats| stats);
        self.urgent &= self.opened.count() > 0;
        self.since = self.since.filter(|_| self.largest() > 0);
        Some(Request::Report { opened, peer_stats })
    }
}
