// SPDX-License-Identifier: GPL-2.0

//! Reading from other mounts' page caches, and letting them read from this one's.
//!
//! A read for which the cache has [hints](kinfs_client::PeerHints) goes from one peer to the next,
//! and then to the I/O server with what it still lacks. [`client`] queues it in the slot of a peer,
//! and that slot's [`client_worker`] sends it over an [`outbound`] connection. At the other end the
//! [`listener`] gets each connection from the helper, [`server`] gives it a slot, and [`inbound`]
//! answers its requests.
//!
//! The listener and each slot are work items. A slot's item may wait, with a deadline, while it has
//! a request in hand, and returns when it has none. So an idle mount has no thread for its peers.
//!
//! Nothing here decides what may be trusted. Pages from a peer are checked like those from the I/O
//! server: see [`kinfs_client::ops::read`].

mod channel;
mod client;
mod client_worker;
mod context;
mod fifo;
mod inbound;
mod listener;
mod outbound;
mod read;
mod server;

pub(crate) use inbound::{CachedPages, PageCache};

use crate::net::{Client, Job};
use crate::options::Options;
use kinfs_client::PeerHints;
use kinfs_proto::{limits::MAX_PEERS, peer::Ip};
use sys::work::{Queue, Rescuer, Work};
use sys::{memory::GFP_NOFS, ops::Items, prelude::*, superblock::SuperBlock, FileSystem};
use {client::PeerClient, client_worker::ClientWorker, context::Context};
use {inbound::ServerWorker, listener::Listener, server::PeerServer};

/// The work queues for the peers of all mounts.
pub(crate) struct Queues {
    /// Reads hold folios locked, for which reclaim may wait when it evicts an inode.
    client: Arc<Queue>,
    /// These items wait for reads and for each other, so they must not share that rescuer.
    server: Arc<Queue>,
}

impl Queues {
    pub(crate) fn new() -> Result<Self> {
        Ok(Self {
            client: Queue::new(c_str!("kinfs-peer-client"), Rescuer::With)?,
            server: Queue::new(c_str!("kinfs-peer-server"), Rescuer::Without)?,
        })
    }
}

/// A mount's dealings with other mounts.
pub(crate) struct Peers {
    context: Arc<Context>,
    client: Arc<PeerClient>,
    server: Arc<PeerServer>,
    listener: Work,
}

impl Peers {
    /// Readers will find the mount at the address `local`.
    pub(crate) fn new(
        queues: &Queues,
        options: &Options,
        client: Arc<Client>,
        local: Ip,
    ) -> Result<Self> {
        let context = Arc::new(Context::new(options, client, local), GFP_NOFS)?;
        Ok(Self {
            client: PeerClient::new(context.clone(), &queues.client)?,
            server: PeerServer::new(context.clone(), &queues.server)?,
            listener: new_work!(&queues.server)?,
            context,
        })
    }

    /// Starts the work items, unless the mount uses no peers.
    pub(crate) fn start<F: FileSystem>(&self, items: &mut Items<'_, F>) -> Result
    where
        SuperBlock<F>: PageCache,
    {
        if self.context.is_closed() {
            return Ok(());
        }
        for slot in 0..MAX_PEERS {
            let mut worker = ClientWorker::new(self.client.clone(), slot)?;
            items.start(&worker.work(), move |_| worker.run())?;
            let mut worker = ServerWorker::new(self.server.clone(), slot)?;
            items.start(&worker.work(), move |sb| worker.run(sb))?;
        }
        let mut listener = Listener::new(self.server.clone(), self.listener.clone());
        items.start(&self.listener, move |_| listener.run())
    }

    /// Starts the read `job` of a file of `size` bytes, at the peers in `hints`.
    pub(crate) fn fetch(&self, job: Job, hints: PeerHints, size: u64) -> Result {
        self.client.fetch(job, hints, size)
    }

    /// Ends all connections, and all waits of the work items.
    pub(crate) fn close(&self) {
        self.context.close();
        self.client.close();
        self.server.close();
        self.listener.queue();
    }
}
