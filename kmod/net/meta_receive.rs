// SPDX-License-Identifier: GPL-2.0

//! The thread that takes in the stream of one metadata server.

use super::meta::{Meta, State};
use super::{dial::Complain, inbox::Inbox, meta_call::Progress};
use crate::clock;
use crate::vfs::stats::Count;
use kinfs_client::Broken;
use kinfs_proto::limits::MAX_BODY;
use kinfs_proto::meta::{Fact, Notice, Outcome, Reply, Request};
use kinfs_proto::{decode, Header, Rank, RequestId};
use sys::errno::EPROTO;
use sys::prelude::*;
use sys::{memory, socket::Socket, task::Thread};

fn breakage(broken: Broken) -> Error {
    match broken {
        Broken::Protocol => EPROTO,
        Broken::Memory => ENOMEM,
    }
}

impl Meta {
    /// Starts those of the `threads` for `rank` that are lacking, on a `greeted` connection or on
    /// none. They end when the mount is closed.
    pub(crate) fn start(
        this: &Arc<Self>,
        rank: Rank,
        mut greeted: Option<Inbox>,
        [sender, receiver]: &mut [Option<Thread>; 2],
    ) -> Result {
        if sender.is_none() {
            *sender = Some(Self::spawn_sender(this.clone(), rank)?);
        }
        let meta = this.clone();
        let work = move || while meta.converse(rank, &mut greeted).is_ok() {};
        *receiver = Some(Thread::spawn(c_str!("kinfs-meta-rx"), work)?);
        let mut state = this.state.lock();
        state.started = state.started.with(rank);
        this.announce(&mut state);
        Ok(())
    }

    /// Follows the connection, if there is one, to its end, and makes the next.
    fn converse(&self, rank: Rank, last: &mut Option<Inbox>) -> Result {
        if let Some(inbox) = last {
            let cause = self.receive(rank, inbox);
            inbox.socket.shut_down();
            self.go_offline(&mut self.state.lock(), rank);
            self.endpoint.broken(cause)?;
        }
        let greet = |inbox: &mut Inbox, complain: Complain<'_>| {
            self.greet(rank, inbox, b"", complain)?.map(drop).map_err(|_| EPROTO)
        };
        let wanted = || self.state.lock().wants(rank);
        self.endpoint.redial((rank.number(), MAX_BODY), last, wanted, greet)
    }

    /// Stops trusting what `rank` has promised, and returns the connection that there was.
    pub(super) fn go_offline(&self, state: &mut State, rank: Rank) -> Option<Arc<Socket>> {
        if state.lines[rank].renewal.take().is_some() {
            state.cache.failed(rank, &Request::Renew);
        }
        state.lines[rank].online = false;
        state.cache.disconnected(rank);
        state.cache.tick(clock::now());
        self.outbound(rank).wake();
        self.announce(state);
        state.lines[rank].socket.take()
    }

    /// The same, and ends that connection.
    pub(super) fn hang_up(&self, rank: Rank) {
        let socket = self.go_offline(&mut self.state.lock(), rank);
        socket.inspect(|socket| socket.shut_down());
    }

    /// Takes in messages until the connection breaks, and says why it did.
    fn receive(&self, rank: Rank, inbox: &mut Inbox) -> Error {
        loop {
            let taken_in = inbox.message().and_then(|(header, body)| {
                self.take_in(rank, header, body)
                    .inspect_err(|&error| self.blame(rank, header.id, error))
            });
            if let Err(error) = taken_in {
                return error;
            }
        }
    }

    /// Fails a request whose reply is impossible. Sent again, it might get the same one for ever.
    fn blame(&self, rank: Rank, id: RequestId, error: Error) {
        let mut state = self.state.lock();
        let blamed = state.calls.get_sent(rank.number(), id).filter(|_| error == EPROTO);
        let blamed = blamed.map(|call| core::ptr::from_ref(&*call));
        self.fail_calls(&mut state, |call| Some(core::ptr::from_ref(call)) == blamed);
        self.go_offline(&mut state, rank);
    }

    fn take_in(&self, rank: Rank, header: Header, body: &[u8]) -> Result {
        let mut state = self.state.lock();
        if !state.lines[rank].online {
            return Err(EIO);
        } else if header.payload != 0 {
            return Err(EPROTO);
        }
        match header.id {
            RequestId::NONE => {
                self.take_notice(&mut state, rank, decode(body).map_err(|_| EPROTO)?)?
            }
            id => self.take_reply(&mut state, rank, id, body)?,
        }
        state.lines[rank].pulse.heard();
        self.announce(&mut state);
        Ok(())
    }

    fn take_notice(&self, state: &mut State, rank: Rank, notice: Notice) -> Result {
        let stats = &self.endpoint.client.stats;
        match notice {
            Notice::Invalidate { .. } => stats.count(Count::Invalidations),
            Notice::Recall { .. } => stats.count(Count::Recalls),
            Notice::Revoked { .. } => stats.count(Count::Revocations),
            _ => {}
        }
        state.cache.notice(rank, notice).map_err(breakage)
    }

    fn take_reply(&self, state: &mut State, rank: Rank, id: RequestId, body: &[u8]) -> Result {
        let State { cache, calls, lines, .. } = state;
        let renewal = &mut lines[rank].renewal;
        let reply: Reply<'_> = decode(body).map_err(|_| EPROTO)?;
        if let Some((_, sent)) = renewal.filter(|(renewal, _)| *renewal == id) {
            cache.replied(rank, &Request::Renew, &reply, sent).map_err(breakage)?;
            cache.follow_clock(rank, &reply, sent, clock::precisely_now());
            cache.finished(&reply);
            *renewal = None;
            return Ok(());
        }
        let call =
            calls.get_sent(rank.number(), id).filter(|call| call.is_unanswered()).ok_or(EPROTO)?;
        if let Outcome::Elsewhere { rank: to } = reply.outcome {
            cache.redirected(rank, &call.request()?, to).map_err(breakage)?;
            (call.rank, call.left, call.after) = (to, false, cache.links.flush_log(to));
            calls.redirect(id, to.number());
            return Ok(());
        }
        let copy =
            matches!(call.progress, Progress::Awaited).then(|| memory::copied(body)).transpose()?;
        cache.replied(rank, &call.request()?, &reply, call.queued).map_err(breakage)?;
        cache.follow_clock(rank, &reply, call.queued, clock::precisely_now());
        if let Outcome::Fragments { .. } = reply.outcome {
            let inodes = reply.facts.iter().filter(|fact| matches!(fact, Fact::Inode { .. }));
            self.endpoint.client.stats.add(Count::Prefetched, inodes.count());
        }
        match copy {
            Some(body) => {
                call.progress = Progress::Replied(body);
                self.replies(id).wake();
            }
            None => {
                cache.finished(&reply);
                calls.remove(id);
            }
        }
        Ok(())
    }
}
