// SPDX-License-Identifier: GPL-2.0

//! Making a mount's first connections, and ending them all.

use super::client::{Client, Servers};
use super::connection::{Connection, Failure, Line, Protocol};
use super::dial::{Complain, Dialed, Dialer, Endpoint};
use super::watchdog::{Watchdog, REPORT_AFTER};
use super::workers::{Queues, Workers};
use super::{data::DataProtocol, meta::MetaProtocol, outage::Outages};
use crate::{block::Block, clock};
use core::time::Duration;
use kinfs_client::ops::call;
use kinfs_client::ops::driver::{Mount, Wait};
use kinfs_client::{Disconnect, Priority};
use kinfs_proto::limits::MAX_RANKS;
use kinfs_proto::meta::{Request, Session};
use kinfs_proto::{hello::Channel, peer::Ip, Rank};
use sys::errno::{ELOOP, ETIMEDOUT};
use sys::prelude::*;
use sys::{
    socket::Socket,
    wait::Sleep,
    work::{Queue, Rescuer, Running},
};

/// How long a server that has just welcomed a new mount may take to attach it.
const ATTACH_TIMEOUT: Duration = Duration::from_secs(5);
/// How long unmounting waits to say goodbye. Without that, other hosts may wait out the lease.
const DETACH_TIMEOUT: Duration = Duration::from_secs(2);
/// How long `umount -f` gives the servers to show that they answer.
const PROBE_TIMEOUT: Duration = Duration::from_secs(3);

/// What is mounted, and how.
pub(crate) struct Settings<'a> {
    /// One or more `HOST[:PORT]`.
    pub(crate) server: &'a str,
    pub(crate) path: &'a [u8],
    /// The channel for file contents.
    pub(crate) channel: Channel,
    pub(crate) timeout: Option<Duration>,
    pub(crate) prefetches: bool,
}

/// A client with its connections running. Dropping it ends them.
pub(crate) struct Link {
    pub(crate) client: Arc<Client>,
    /// The address from which the metadata server was first reached.
    pub(crate) local: Ip,
    /// The queue for the items that wait for the servers. A waiting item takes up one of its queue's few
    /// places, so on a shared queue the mounts of a dead server could hold up all others.
    pub(crate) upkeep: Arc<Queue>,
    items: KVec<Running>,
}

impl Link {
    /// Connects to the servers, and attaches the mount at whichever rank has its path.
    pub(crate) fn connect(
        dialer: Dialer,
        queues: &Queues,
        Settings { server, path, channel, timeout, prefetches }: Settings<'_>,
        complain: Complain<'_>,
    ) -> Result<(Self, Session)> {
        let address = || CString::try_from_fmt(fmt!("{server}"));
        let meta = Endpoint { address: address()?, channel: Channel::Meta };
        let Dialed { socket, iod, shares, local } = dialer.dial(&meta, 0, complain)?;
        let data = Endpoint { address: iod.map_or_else(address, Ok)?, channel };
        let data_socket = dialer.dial(&data, 0, complain)?.socket;

        let rank_lines = lines(queues, if shares > 0 { MAX_RANKS } else { 1 })?;
        let share_lines = lines(queues, shares.max(1).into())?;
        let servers = Servers { meta, data, shares, rank_lines, share_lines };
        let upkeep = Queue::new(c_str!("kinfs-upkeep"), Rescuer::Without)?;
        let (outages, workers) =
            (Outages::new(timeout), Workers::new(queues, &upkeep, shares > 0)?);
        let client = Client::new(dialer, outages, prefetches, servers, workers, path)?;
        let mut link = Self { client: client.clone(), local, upkeep, items: KVec::new() };
        // The other shares are connected to in the background.
        let mut data_socket = Some(data_socket);
        for share in 0..shares.max(1) {
            let protocol = DataProtocol::new(client.clone(), share, data_socket.take())?;
            link.start(protocol, |servers| &servers.share_lines)?;
        }
        for rank in (0..client.servers.rank_lines.len() as u8).filter_map(Rank::new) {
            link.start(MetaProtocol::new(client.clone(), rank), |servers| &servers.rank_lines)?;
        }
        let session = link.attach(socket, path, complain)?;
        let work = new_work!(&queues.network)?;
        let mut watchdog = Watchdog::new(client, work.clone());
        link.items.push(work.start(move || watchdog.run())?, GFP_KERNEL)?;
        Ok((link, session))
    }

    /// Starts the item of one of the `lines`.
    fn start(
        &mut self,
        protocol: impl Protocol + Send + 'static,
        lines: fn(&Servers) -> &[Line],
    ) -> Result {
        let (client, shard) = (self.client.clone(), usize::from(protocol.shard()));
        let mut connection = Connection::new(protocol);
        let running =
            lines(&self.client.servers).get(shard).ok_or(EINVAL)?.work.start(move || {
                if let Some(line) = lines(&client.servers).get(shard) {
                    connection.run(line);
                }
            })?;
        Ok(self.items.push(running, GFP_KERNEL)?)
    }

    /// Attaches to `path`. `socket` is connected to the root's rank.
    fn attach(&self, mut socket: Socket, path: &[u8], complain: Complain<'_>) -> Result<Session> {
        let (client, servers, mut rank) = (&*self.client, &self.client.servers, Rank::ROOT);
        // More than two steps are needed only while the path is being pinned.
        for _ in 0..MAX_RANKS {
            client.update_meta(|meta| meta.dialed = Some((rank, socket)));
            servers.rank_lines.iter().for_each(Line::wake);
            let deadline = Some(clock::now() + ATTACH_TIMEOUT);
            let ended =
                client.wait_meta(Wait { deadline, ..Wait::change(Priority::Owed) }, |meta| {
                    let session = meta.client.session().filter(|_| meta.client.is_online(rank));
                    meta.failure.take().map(Err).or(session.map(Ok))
                });
            let failure = match ended {
                Ok(Ok(session)) => return Ok(session),
                Ok(Err(failure)) => failure,
                Err(error) if error == ETIMEDOUT => Failure::Socket(error),
                Err(error) => return Err(error),
            };
            let Failure::Client(Disconnect::Elsewhere(next)) = failure else {
                return Err(failure.explain(&servers.meta.address, path, complain));
            };
            (rank, socket) =
                (next, client.dialer.dial(&servers.meta, next.number(), complain)?.socket);
        }
        Err(complain(ELOOP, fmt!("each metadata server says that another has the path")))
    }

    /// Whether the metadata server and every I/O server answer at once. An I/O server that has only had
    /// earlier requests to answer counts as answering.
    pub(crate) fn servers_answer(&self) -> bool {
        let (client, deadline) = (&*self.client, Some(clock::now() + PROBE_TIMEOUT));
        client.update_data(|data| data.probe());
        let renewal = call::submit(client, &Request::Renew, Priority::Writeback).block();
        if renewal.and_then(|renewal| renewal.wait(deadline).block()).is_err() {
            return false;
        }
        let probed =
            client.watch_data(Sleep::Killable, deadline, |it| (!it.is_probing()).then_some(()));
        let quiet = client.update_data(|data| data.quiet_since());
        probed.is_ok() || quiet.is_none_or(|since| clock::now().since(since) < REPORT_AFTER)
    }
}

fn lines(queues: &Queues, count: usize) -> Result<KVec<Line>> {
    let mut lines = KVec::with_capacity(count, GFP_KERNEL)?;
    for _ in 0..count {
        lines.push(Line::new(new_work!(&queues.network)?), GFP_KERNEL)?;
    }
    Ok(lines)
}

impl Drop for Link {
    fn drop(&mut self) {
        let (client, deadline) = (&*self.client, clock::now() + DETACH_TIMEOUT);
        for rank in client.peek(|cache| cache.links.ranks()).iter() {
            let _ = call::detach(client, rank, deadline).block();
        }
        client.close();
        if let lost @ 1.. = client.peek(|cache| cache.links.log_len()) {
            pr_err!("up to {lost} changes are lost: the mount ended before the server had them\n");
        }
    }
}
