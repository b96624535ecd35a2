// SPDX-License-Identifier: GPL-2.0

//! The mount as its peer client and peer server see it: its options, its helper and its servers.

use crate::helper::{Answered, Submitted};
use crate::net::{Client, Dialer, Job};
use crate::{clock, options::Options, stats::Stats};
use core::sync::atomic::{AtomicBool, Ordering};
use core::time::Duration;
use kinfs_proto::peer::{Ip, Peer, PeerHint};
use kinfs_proto::{upcall::Question, HashKey};
use sys::{errno::ENOTCONN, memory, prelude::*, rdma, work::Work};

const QUEUE_TIMEOUT: Duration = Duration::from_secs(1);

pub(super) struct Context {
    client: Arc<Client>,
    /// The key that signs the tickets of readers. Only the metadata server is told it.
    key: HashKey,
    /// The address at which readers find this mount.
    local: Ip,
    /// Whether pages may travel in the clear.
    clear: bool,
    rdma: bool,
    /// Set for good when the mount is ending, or from the start if it uses no peers.
    closed: AtomicBool,
}

impl Context {
    pub(super) fn new(options: &Options, client: Arc<Client>, local: Ip) -> Self {
        let key = HashKey { k0: memory::random(), k1: memory::random() };
        let (clear, rdma) = (options.clear_data(), options.uses_rdma());
        let closed = AtomicBool::new(!options.uses_peers());
        let context = Self { client, key, local, clear, rdma, closed };
        if options.uses_peers() {
            context.offer(0);
        }
        if rdma && !rdma::load() {
            pr_warn!("peers=rdma uses TCP until the module kinfs-rdma is loaded\n");
        }
        context
    }

    pub(super) fn uses_rdma(&self) -> bool {
        self.rdma
    }

    pub(super) fn is_closed(&self) -> bool {
        self.closed.load(Ordering::Relaxed)
    }

    pub(super) fn close(&self) {
        self.client.dialer.helper.cancel(&self.closed);
    }

    pub(super) fn stats(&self) -> &Stats {
        self.client.stats()
    }

    /// Has the helper connect to `peer`, and waits for that.
    pub(super) fn connect(&self, peer: Peer) -> Result<Answered> {
        let Dialer { helper, credential, id, .. } = &self.client.dialer;
        helper.is_running().then_some(()).ok_or(ENOTCONN)?;
        helper
            .ask(Question::Call { peer, credential, clear: self.clear, client: *id }, &self.closed)
    }

    /// Asks the helper to listen for this mount's readers.
    pub(super) fn listen(&self, work: &Work) -> Result<Submitted> {
        let Dialer { helper, credential, id, .. } = &self.client.dialer;
        let question =
            Question::Listen { ip: self.local, credential, clear: self.clear, client: *id };
        helper.submit(question, work)
    }

    /// Asks the helper for the next reader.
    pub(super) fn accept(&self, work: &Work) -> Result<Submitted> {
        self.client.dialer.helper.submit(Question::Accept { client: self.client.dialer.id }, work)
    }

    /// Tells the helper that the mount takes no more readers.
    pub(super) fn leave(&self) {
        // Without memory for this, the helper forgets the mount when a reader next comes for it.
        let _ = self.client.dialer.helper.tell(Question::Leave { client: self.client.dialer.id });
    }

    /// Tells the metadata server the `port` at which readers are accepted, or zero if none are.
    pub(super) fn offer(&self, port: u16) {
        self.client.update(|cache| cache.peers.offer(self.key, port, self.clear));
    }

    /// The key with which a reader's ticket must be signed.
    pub(super) fn ticket_key(&self) -> HashKey {
        self.client.peek(|cache| cache.peers.serving_key(self.key))
    }

    /// Notes for the metadata server that the peer of `hint` has sent `got` of `asked` pages.
    pub(super) fn count_pages(&self, hint: &PeerHint, asked: u32, got: u32) {
        self.client.update(|cache| cache.count_peer_pages(hint, asked, got));
    }

    /// Hands a read to the I/O server.
    pub(super) fn start(&self, job: Job) -> Result {
        self.client.start(job)
    }

    /// Like [`Self::start`], for a work item. That may be running on the rescuer of all mounts' peer reads,
    /// so it drops the read if the I/O server's queue stays full.
    pub(super) fn start_soon(&self, job: Job) -> Result {
        self.client.start_by(job, clock::now() + QUEUE_TIMEOUT)
    }

    /// Wakes those who wait for a read whose pages have just been unlocked.
    pub(super) fn read_ended(&self) {
        self.client.read_ended();
    }
}
