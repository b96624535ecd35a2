// SPDX-License-Identifier: GPL-2.0

//! The thread that notices when a server has stopped answering.
//!
//! A request may rightly wait for long: for another host, or for a disk. So when nothing has been
//! heard for a while, the server is asked something that it can answer at once. Only if that goes
//! unanswered is it *silent*. It is *out* once the connection is gone as well.

use super::outage::Server;
use super::{Data, Endpoint, Meta};
use crate::clock;
use core::time::Duration;
use kinfs_proto::limits::{FAILOVER_SILENCE, MAX_SILENCE};
use kinfs_proto::{Instant, PerRank};
use sys::prelude::*;
use sys::{memory::GFP_NOFS, task::Thread};

const TICK: Duration = Duration::from_millis(500);
/// How long nothing is heard before the server is probed.
const PROBE_AFTER: Duration = Duration::from_secs(1);
/// A shorter silence is not worth a line in the log, unless programs get errors for it.
const REPORT_AFTER: Duration = Duration::from_secs(2);

/// What a connection has heard lately.
#[derive(Default)]
pub(super) struct Pulse {
    /// Since when something has been awaited in vain.
    quiet: Option<Instant>,
    /// When a probe became due on the present connection.
    probed: Option<Instant>,
    /// Whether the connection is to be ended.
    pub(super) hung: bool,
}

/// The watchdog's findings on some connections.
#[derive(Default)]
pub(super) struct Reading {
    /// Since when the server has been silent.
    pub(super) silent: Option<Instant>,
    /// Whether the connection is gone, or is to be ended now.
    pub(super) dead: bool,
}

impl Reading {
    /// The worse of the two.
    pub(super) fn or(self, other: Self) -> Self {
        let silent = [self.silent, other.silent].into_iter().flatten().min();
        Self { silent, dead: self.dead || other.dead }
    }
}

impl Pulse {
    pub(super) fn heard(&mut self) {
        *self = Self::default();
    }

    /// Whether an answer has been awaited in vain for longer than a server should take.
    pub(super) fn is_silent(&self) -> bool {
        self.quiet.is_some_and(|quiet| clock::now().since(quiet) >= REPORT_AFTER)
    }

    pub(super) fn wants_probe(&self) -> bool {
        self.probed.is_some()
    }

    /// A connection that is not `online` counts as `waiting`.
    pub(super) fn take(&mut self, endpoint: &Endpoint, online: bool, waiting: bool) -> Reading {
        let now = clock::now();
        self.quiet = (waiting || !online).then(|| self.quiet.unwrap_or(now));
        let silent = self.quiet.map(|quiet| quiet + PROBE_AFTER).filter(|&since| since <= now);
        self.probed = silent.filter(|_| online).map(|_| self.probed.unwrap_or(now));
        let most = if endpoint.shares > 0 { FAILOVER_SILENCE } else { MAX_SILENCE };
        let limit = endpoint.client.outages.timeout().unwrap_or(most).min(most);
        self.hung = self.probed.take_if(|probed| now.since(*probed) >= limit).is_some();
        Reading { silent, dead: self.hung || !online }
    }
}

/// What the log has said of one server.
#[derive(Default)]
struct Bulletin {
    reported: bool,
}

impl Bulletin {
    fn update(&mut self, endpoint: &Endpoint, silent: Option<Instant>) {
        let (server, timeout) = (&*endpoint.server, endpoint.client.outages.timeout());
        let after = timeout.unwrap_or(REPORT_AFTER).min(REPORT_AFTER);
        let overdue = silent.is_some_and(|since| clock::now().since(since) >= after);
        match (self.reported, silent) {
            (false, Some(_)) if overdue => pr_warn!("{server} does not answer; still trying\n"),
            (true, None) => pr_warn!("{server} answers again\n"),
            _ => return,
        }
        self.reported = !self.reported;
    }
}

/// Acts on `reading`, and says whether the server is out, or has been until now.
fn record(endpoint: &Endpoint, server: Server, reading: &Reading) -> bool {
    let outages = &endpoint.client.outages;
    // A new connection ends an outage only with its first answer.
    let out = reading.dead || outages.since(server).is_some();
    outages.set(server, reading.silent.filter(|_| out));
    out
}

/// Its thread also starts those of each rank that comes into use, and ends them.
pub(crate) fn spawn(meta: Arc<Meta>, data: Arc<Data>) -> Result<Thread> {
    let mut threads: KBox<PerRank<[Option<Thread>; 2]>> = KBox::new(PerRank::default(), GFP_NOFS)?;
    Thread::spawn(c_str!("kinfs-watchdog"), move || {
        let (mds, iod) = (&meta.endpoint, &data.endpoint);
        let (mut of_mds, mut of_iod) = (Bulletin::default(), Bulletin::default());
        loop {
            for rank in meta.ranks_to_start().iter() {
                // Without memory it is tried again at the next look.
                let _ = Meta::start(&meta, rank, None, &mut threads[rank]);
            }
            if mds.client.helper.pause(TICK, &mds.client.closed).is_err() {
                return;
            }
            let (names, contents) = (meta.examine(), data.examine());
            let out = record(mds, Server::Meta, &names) | record(iod, Server::Data, &contents);
            // Only now, since a receiver looks at the outage before it connects again.
            while let Some(socket) = meta.take_hung().or_else(|| data.take_hung()) {
                socket.shut_down();
            }
            if mds.server.as_bytes() == iod.server.as_bytes() {
                of_mds.update(mds, [names.silent, contents.silent].into_iter().flatten().min());
            } else {
                of_mds.update(mds, names.silent);
                of_iod.update(iod, contents.silent);
            }
            if out {
                meta.wake_all();
                data.release_pages();
            }
        }
    })
}
