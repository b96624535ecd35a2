// SPDX-License-Identifier: GPL-2.0

//! Getting a socket to a server from the helper.

use crate::helper::{Answered, Helper, Submitted};
use crate::stats::{Count, Stats};
use core::fmt::Arguments;
use core::sync::atomic::{AtomicBool, Ordering};
use kinfs_proto::limits::MAX_SHARES;
use kinfs_proto::upcall::{Answer, Question};
use kinfs_proto::{hello::Channel, peer::Ip, ClientId};
use sys::errno::{self, ENOTCONN, EPROTO, ETIMEDOUT};
use sys::memory::{self, Bytes};
use sys::prelude::*;
use sys::{socket::Socket, work::Work};

/// The servers of one kind.
pub(super) struct Endpoint {
    /// One or more `HOST[:PORT]`.
    pub(super) address: CString,
    pub(super) channel: Channel,
}

/// A new connection.
pub(super) struct Dialed {
    pub(super) socket: Socket,
    /// The I/O server's address, if that is another.
    pub(super) iod: Option<CString>,
    /// The number of shares, or zero if no server can take over from another.
    pub(super) shares: u8,
    /// This end's address.
    pub(super) local: Ip,
}

/// Tells someone why a connection could not be made, and gives the error back.
pub(super) type Complain<'a> = &'a dyn Fn(Error, Arguments<'_>) -> Error;

/// Who a mount is, and the helper that makes its sockets.
pub(crate) struct Dialer {
    pub(crate) id: ClientId,
    pub(crate) helper: Arc<Helper>,
    /// The path of the credential's file.
    pub(crate) credential: Bytes,
    pub(super) stats: Stats,
    /// Set for good when the mount is ending, or has been forced to.
    closed: AtomicBool,
}

impl Dialer {
    pub(crate) fn new(helper: Arc<Helper>, credential: &[u8]) -> Result<Self> {
        let (id, credential) = (ClientId(memory::random()), memory::copied(credential)?);
        Ok(Self { id, helper, credential, stats: Stats::new()?, closed: AtomicBool::new(false) })
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.closed.load(Ordering::Relaxed)
    }

    pub(super) fn close(&self) {
        self.helper.cancel(&self.closed);
    }

    /// Asks the helper, and waits for its answer for as long as the mount is open.
    pub(crate) fn ask(&self, question: Question<'_>) -> Result<Answered> {
        self.helper.ask(question, &self.closed)
    }

    fn question<'a>(
        &'a self,
        to: &'a Endpoint,
        shard: u8,
        complain: Complain<'_>,
    ) -> Result<Question<'a>> {
        if !self.helper.is_running() {
            return Err(complain(ENOTCONN, fmt!("kinfs-helperd is not running; start it as root")));
        }
        self.stats.count(Count::Upcalls);
        let (server, credential) = (to.address.to_str()?, &*self.credential);
        Ok(Question::Connect { server, credential, channel: to.channel, client: self.id, shard })
    }

    /// Connects to the server that has the rank or share `shard`, and waits for that.
    pub(super) fn dial(&self, to: &Endpoint, shard: u8, complain: Complain<'_>) -> Result<Dialed> {
        Dialed::from(self.ask(self.question(to, shard, complain)?), complain)
    }

    /// Like [`Self::dial`], but `work` is queued when there is an answer for [`Dialed::from`].
    pub(super) fn start(
        &self,
        to: &Endpoint,
        shard: u8,
        work: &Work,
        complain: Complain<'_>,
    ) -> Result<Submitted> {
        self.helper.submit(self.question(to, shard, complain)?, work)
    }
}

impl Dialed {
    pub(super) fn from(answered: Result<Answered>, complain: Complain<'_>) -> Result<Self> {
        let mut answered = answered.map_err(|error| match error == ETIMEDOUT {
            true => complain(error, fmt!("kinfs-helperd does not answer; restart it")),
            false => error,
        })?;
        match (answered.socket.take(), answered.answer()?) {
            (Some(socket), Answer::Connected { iod, shares, local, .. })
                if usize::from(shares) <= MAX_SHARES =>
            {
                let iod = (!iod.is_empty()).then(|| CString::try_from_fmt(fmt!("{iod}")));
                Ok(Self { socket, iod: iod.transpose()?, shares, local })
            }
            (_, Answer::Failed { errno, reason }) => {
                Err(complain(errno::from_number(errno.into()), fmt!("{reason}")))
            }
            _ => Err(EPROTO),
        }
    }
}
