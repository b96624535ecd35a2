// SPDX-License-Identifier: GPL-2.0

//! The work item that notices when a server has stopped answering.
//!
//! The client says when a server is silent. It is out of reach once its connection is gone as well.

use super::client::Client;
use super::{connection::Line, data::release_pages, outage::Server};
use crate::clock;
use core::time::Duration;
use kinfs_client::{ops::driver::Mount, Health};
use kinfs_proto::limits::{FAILOVER_SILENCE, MAX_SILENCE};
use kinfs_proto::{Instant, Ranks};
use sys::{prelude::*, work::Work};

const TICK: Duration = Duration::from_millis(500);
/// A shorter silence is not worth a line in the log, unless programs get errors for it.
pub(super) const REPORT_AFTER: Duration = Duration::from_secs(2);

pub(super) struct Watchdog {
    client: Arc<Client>,
    work: Work,
    /// Whether the log has said that the metadata server, or the I/O server, does not answer.
    meta_reported: bool,
    data_reported: bool,
}

impl Watchdog {
    pub(super) fn new(client: Arc<Client>, work: Work) -> Self {
        Self { client, work, meta_reported: false, data_reported: false }
    }

    /// One run of the item.
    pub(super) fn run(&mut self) {
        let (client, servers) = (&*self.client, &self.client.servers);
        if client.is_closed() {
            return;
        }
        self.work.queue_after(TICK);
        let most = if servers.shares > 0 { FAILOVER_SILENCE } else { MAX_SILENCE };
        let limit = client.outages.timeout().unwrap_or(most).min(most);
        let meta = client.update_client(|meta| meta.examine(limit, client));
        let data = client.update_data(|data| data.examine(limit, client));
        client.outages.set_ranks(Ranks(meta.silent_shards));
        let out = record(client, Server::Meta, &meta) | record(client, Server::Data, &data);
        // This follows the record of the outage, which a connection looks at when it ends.
        hang_up(&servers.rank_lines, meta.hung_shards);
        hang_up(&servers.share_lines, data.hung_shards);
        if meta.dead {
            // A rank may have come into use.
            servers.rank_lines.iter().for_each(Line::wake);
        }
        let (mds, iod) = (&*servers.meta.address, &*servers.data.address);
        if mds.as_bytes() == iod.as_bytes() {
            let silent = [meta.silent, data.silent].into_iter().flatten().min();
            report(client, mds, silent, &mut self.meta_reported);
        } else {
            report(client, mds, meta.silent, &mut self.meta_reported);
            report(client, iod, data.silent, &mut self.data_reported);
        }
        if out {
            release_pages(client);
            client.wake_all();
        }
    }
}

/// Records the `health` of `server`, and says whether that is out of reach, or has been until now.
fn record(client: &Client, server: Server, health: &Health) -> bool {
    // A new connection ends an outage only with its first answer.
    let out = health.dead || client.outages.since(server).is_some();
    client.outages.set(server, health.silent.filter(|_| out));
    out
}

fn hang_up(lines: &[Line], hung: u16) {
    for (shard, line) in lines.iter().enumerate() {
        if hung & (1 << shard) != 0 {
            line.hang_up();
        }
    }
}

/// Logs when `server` has fallen `silent`, and when it answers again.
fn report(client: &Client, server: &CStr, silent: Option<Instant>, reported: &mut bool) {
    let after = client.outages.timeout().unwrap_or(REPORT_AFTER).min(REPORT_AFTER);
    let overdue = silent.is_some_and(|since| clock::now().since(since) >= after);
    match (*reported, silent) {
        (false, Some(_)) if overdue => pr_warn!("{server} does not answer; still trying\n"),
        (true, None) => pr_warn!("{server} answers again\n"),
        _ => return,
    }
    *reported = !*reported;
}
