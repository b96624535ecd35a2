// SPDX-License-Identifier: GPL-2.0

//! Reading from other mounts' page caches, and letting them read from this one's.
//!
//! A read that has [leads](kinfs_client::PeerHints) becomes an [`errand`], which goes from one holder to
//! the next and then to the I/O server with what it still lacks. [`callers`] has the threads that
//! take errands from their [`seats`] to holders, each over one [`link`]. At the other end,
//! [`lenders`] has those that take readers in, a [`visit`] answers one, and [`loan`] finds the pages.
//!
//! Nothing here decides what may be trusted. Pages from a holder are checked like those from the
//! I/O server: see `read.rs`.

pub(crate) mod callers;
mod errand;
pub(crate) mod lenders;
mod link;
mod loan;
mod seats;
mod visit;

pub(crate) use errand::fetch;

use crate::{helper::Helper, net::Meta, options::Options};
use core::{sync::atomic::AtomicBool, time::Duration};
use kinfs_proto::{encode_frame, peer::Ip, HashKey, RequestId, Wire};
use lenders::Lenders;
use seats::Seats;
use sys::memory::{self, GFP_NOFS};
use sys::prelude::*;
use sys::{rdma, socket::Socket};

/// No message that is sent to a peer is larger than this, with its header.
const MAX_MESSAGE: usize = 128;
/// How long setting RDMA up may take. A holder that waits this long in vain is not yet given up on.
const RDMA_TIMEOUT: Duration = Duration::from_secs(2);

/// A mount's dealings with other mounts.
pub(crate) struct Peers {
    /// Signs the tickets that readers bring. Only the metadata server is told.
    key: HashKey,
    /// Where readers find this mount.
    local: Ip,
    /// Whether pages may travel in the clear, and whether by RDMA.
    clear: bool,
    rdma: bool,
    /// Set for good when the mount is ending.
    closed: AtomicBool,
    seats: Pin<KBox<Seats>>,
    lenders: Pin<KBox<Lenders>>,
}

impl Peers {
    pub(crate) fn new(options: &Options, meta: &Meta, local: Ip) -> Result<Self> {
        let key = HashKey { k0: memory::random(), k1: memory::random() };
        if options.uses_peers() {
            meta.update(|cache| cache.peers.offer(key, 0, options.clear_data()));
        }
        if options.uses_rdma() && !rdma::load() {
            pr_warn!("peers=rdma uses TCP until the module kinfs-rdma is loaded\n");
        }
        Ok(Self {
            key,
            local,
            clear: options.clear_data(),
            rdma: options.uses_rdma(),
            closed: AtomicBool::new(false),
            seats: KBox::pin_init(Seats::new()?, GFP_NOFS)?,
            lenders: KBox::pin_init(Lenders::new(), GFP_NOFS)?,
        })
    }

    /// Ends all connections, and has the threads return.
    pub(crate) fn close(&self, helper: &Helper) {
        helper.cancel(&self.closed);
        self.seats.close();
        self.lenders.close();
    }
}

/// Sends a message that `payload` bytes are to follow.
fn send<'a>(socket: &Socket, id: RequestId, message: &impl Wire<'a>, payload: usize) -> Result {
    let mut frame = [0; MAX_MESSAGE];
    let len = encode_frame(id, message, payload, &mut frame).map_err(|_| E2BIG)?;
    socket.send(frame.get(..len).ok_or(E2BIG)?, payload > 0)
}
