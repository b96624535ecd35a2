// SPDX-License-Identifier: GPL-2.0

//! Getting a connection from the helper.

use super::{inbox::Inbox, Outages, Priority, Server};
use crate::helper::Helper;
use crate::vfs::stats::{Count, Stats};
use core::sync::atomic::{AtomicBool, Ordering};
use core::{fmt::Arguments, time::Duration};
use kinfs_proto::limits::MAX_SHARES;
use kinfs_proto::upcall::{Answer, Question};
use kinfs_proto::{hello::Channel, peer::Ip, ClientId};
use sys::errno::{self, is_of_network, ENOTCONN, EPROTO, ETIMEDOUT};
use sys::memory::{Bytes, GFP_NOFS};
use sys::prelude::*;
use sys::socket::Socket;

const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// What a mount's connections share.
pub(crate) struct Client {
    pub(crate) id: ClientId,
    pub(crate) helper: Arc<Helper>,
    pub(crate) credential: Bytes,
    pub(crate) stats: Stats,
    pub(crate) outages: Outages,
    /// Set for good when the mount is ending, or has been forced to.
    pub(crate) closed: AtomicBool,
}

/// The servers of one kind, as one mount reaches them.
pub(crate) struct Endpoint {
    pub(crate) client: Arc<Client>,
    /// One or more `HOST[:PORT]`.
    pub(crate) server: CString,
    pub(crate) channel: Channel,
    /// See [`Dialed::shares`].
    pub(crate) shares: u8,
}

/// A new connection.
pub(crate) struct Dialed {
    pub(crate) socket: Arc<Socket>,
    /// The I/O server's address, if that is another.
    pub(crate) iod: Option<CString>,
    /// Of the contents, or zero if no server can take over from another.
    pub(crate) shares: u8,
    /// This end's address.
    pub(crate) local: Ip,
}

/// Tells someone why a connection could not be made, and gives the error back.
pub(crate) type Complain<'a> = &'a dyn Fn(Error, Arguments<'_>) -> Error;

impl Endpoint {
    pub(super) fn is_closed(&self) -> bool {
        self.client.closed.load(Ordering::Relaxed)
    }

    /// Fails with `ETIMEDOUT` if a request of `priority` is not even worth queueing.
    pub(super) fn check_reach(&self, server: Server, priority: Priority) -> Result {
        match self.is_closed() {
            // The queue refuses it for good.
            true => Ok(()),
            false => self.client.outages.patience(server, priority).check(),
        }
    }

    /// Connects to the server that has the rank, or the share, `shard`.
    pub(crate) fn dial(&self, shard: u8, complain: Complain<'_>) -> Result<Dialed> {
        let Client { id, helper, credential, stats, closed, .. } = &*self.client;
        if !helper.is_running() {
            return Err(complain(ENOTCONN, fmt!("kinfs-helperd is not running; start it as root")));
        }
        stats.count(Count::Upcalls);
        let server = self.server.to_str()?;
        let question =
            Question::Connect { server, credential, channel: self.channel, client: *id, shard };
        let mut answered =
            helper.ask(question, closed).map_err(|error| match error == ETIMEDOUT {
                true => complain(error, fmt!("kinfs-helperd does not answer; restart it")),
                false => error,
            })?;
        match (answered.socket.take(), answered.answer()?) {
            (Some(socket), Answer::Connected { iod, shares, local, .. })
                if usize::from(shares) <= MAX_SHARES =>
            {
                let iod = (!iod.is_empty()).then(|| CString::try_from_fmt(fmt!("{iod}")));
                Ok(Dialed {
                    socket: Arc::new(socket, GFP_NOFS)?,
                    iod: iod.transpose()?,
                    shares,
                    local,
                })
            }
            (_, Answer::Failed { errno, reason }) => {
                Err(complain(errno::from_number(errno.into()), fmt!("{reason}")))
            }
            _ => Err(EPROTO),
        }
    }

    /// A connection has been broken by `cause`. Fails only when the mount is closed.
    pub(super) fn broken(&self, cause: Error) -> Result {
        let (server, client) = (&*self.server, &self.client);
        client.helper.pause(FIRST_PAUSE, &client.closed)?;
        if cause == EPROTO && client.stats.is_news(Count::Breaches) {
            pr_warn!("{server} has broken the protocol; connecting again\n");
        }
        Ok(())
    }

    /// Makes connections to `shard`, while it is `wanted`, until `greet` accepts one. Each may bring
    /// messages of up to `room` bytes. Fails only when the mount is closed.
    pub(super) fn redial(
        &self,
        (shard, room): (u8, usize),
        inbox: &mut Option<Inbox>,
        wanted: impl Fn() -> bool,
        greet: impl Fn(&mut Inbox, Complain<'_>) -> Result,
    ) -> Result {
        let (client, again) = (&self.client, inbox.is_some());
        // The watchdog reports a server that is out of reach. Any other reason is logged once.
        let last = core::cell::Cell::new(None);
        let complain = |error: Error, reason: Arguments<'_>| {
            if !is_of_network(error) && last.replace(Some(error)) != Some(error) {
                pr_warn!("{reason}\n");
            }
            error
        };
        let mut pause = FIRST_PAUSE;
        loop {
            if let Some(Ok(Dialed { socket, .. })) = wanted().then(|| self.dial(shard, &complain)) {
                let opened = Inbox::renew(inbox, socket.clone(), room);
                if opened.and_then(|inbox| greet(inbox, &complain)).is_ok() {
                    client.stats.add(Count::Reconnects, again.into());
                    return Ok(());
                }
                socket.shut_down();
            }
            client.helper.pause(pause, &client.closed)?;
            pause = LONGEST_PAUSE.min(pause.saturating_mul(2));
        }
    }
}
