// SPDX-License-Identifier: GPL-2.0

//! The thread that takes in the metadata server's stream, and the start of each connection.

use super::meta::{Call, Meta, Progress, State};
use super::{dial::Complain, inbox::Inbox, refusal};
use crate::stats::Count;
use crate::sys::errno::EPROTO;
use crate::sys::memory::{self, GFP_NOFS};
use crate::sys::{clock, socket::Socket, task::Thread, wait::Locked};
use core::time::Duration;
use kernel::{c_str, fmt, prelude::*, sync::Arc};
use kinfs_cache::Broken;
use kinfs_proto::limits::{MAX_BATCH, MAX_BODY, MAX_LOG_BATCH};
use kinfs_proto::meta::{Anchor, Fact, Notice, Outcome, Reply, Request, Session};
use kinfs_proto::{decode, encode_frame, frame_len, Header, Ino, List, RequestId};

/// How long a server that has just welcomed us may take to answer `Attach`.
const ATTACH_TIMEOUT: Duration = Duration::from_secs(5);

fn breakage(broken: Broken) -> Error {
    match broken {
        Broken::Protocol => EPROTO,
        Broken::Memory => ENOMEM,
    }
}

fn send(socket: &Socket, id: RequestId, request: &Request<'_>) -> Result {
    let mut frame = memory::zeroed(frame_len(request))?;
    encode_frame(id, request, 0, &mut frame).map_err(|_| E2BIG)?;
    socket.send(&frame, matches!(request, Request::Keep { .. }))
}

impl Meta {
    /// Attaches to `path` on a first connection, and starts the thread that reads from it.
    pub(crate) fn start(
        this: Arc<Self>,
        socket: Arc<Socket>,
        path: &[u8],
        complain: Complain<'_>,
    ) -> Result<(Session, Thread)> {
        let mut inbox = Inbox::new(socket, memory::zeroed(MAX_BODY)?);
        let session = this.greet(&mut inbox, path, None, complain)?;
        let thread = Thread::spawn(c_str!("kinfs-meta-rx"), move || loop {
            let cause = this.receive(&mut inbox);
            inbox.socket.shut_down();
            this.go_offline(this.state.lock());
            let greet = |inbox: &mut Inbox, _, complain: Complain<'_>| {
                this.greet(inbox, b"", Some(session.anchor()), complain).map(drop)
            };
            if this.endpoint.redial(cause, &mut inbox, greet).is_err() {
                return;
            }
        })?;
        Ok((session, thread))
    }

    /// Stops trusting the cache, and returns the connection that there was.
    pub(super) fn go_offline(&self, mut state: Locked<'_, State>) -> Option<Arc<Socket>> {
        if state.renewal.take().is_some() {
            state.cache.failed(&Request::Renew);
        }
        state.online = false;
        state.cache.disconnected();
        state.cache.tick(clock::now());
        self.outbound.wake();
        self.announce(&mut state);
        state.socket.take()
    }

    fn greet(
        &self,
        inbox: &mut Inbox,
        path: &[u8],
        root: Option<Anchor>,
        complain: Complain<'_>,
    ) -> Result<Session> {
        let logged = self.peek(|cache| cache.log_len());
        let greeted = self.attach(inbox, path, root, complain).and_then(|session| {
            if logged > 0 && (session.forfeited || !session.resumed) {
                let server = &*self.endpoint.server;
                pr_err!("up to {logged} changes are lost: {server} stopped waiting for them\n");
            }
            self.replay_log(&inbox.socket)?;
            self.keep(&inbox.socket)?;
            Ok(session)
        });
        let mut state = self.state.lock();
        let Ok(session) = greeted else {
            self.go_offline(state);
            return greeted;
        };
        if !session.resumed {
            // The server has forgotten which of these it has applied, so none may be repeated.
            let changes = |call: &Call| {
                call.request().is_ok_and(|request| request.disturbs().next().is_some())
            };
            self.fail_calls(&mut state, |call| call.left && changes(call));
        }
        state.calls.requeue(Call::is_unanswered);
        state.online = true;
        self.announce(&mut state);
        Ok(session)
    }

    fn attach(
        &self,
        inbox: &mut Inbox,
        path: &[u8],
        root: Option<Anchor>,
        complain: Complain<'_>,
    ) -> Result<Session> {
        let (socket, server) = (inbox.socket.clone(), &*self.endpoint.server);
        let id = {
            let mut state = self.state.lock();
            // Closing shuts down only the socket that it finds here.
            (!self.endpoint.is_closed()).then_some(()).ok_or(EIO)?;
            state.socket = Some(socket.clone());
            state.calls.own_id()
        };
        let request = Request::Attach { path, root };
        socket.set_deadline(Some(clock::now() + ATTACH_TIMEOUT));
        let (header, body) =
            send(&socket, id, &request).and_then(|()| inbox.message()).map_err(|error| {
                complain(
                    error,
                    fmt!("{server} accepted the connection but did not answer ({error:?})"),
                )
            })?;
        socket.set_deadline(None);
        let reply =
            decode::<Reply<'_>>(body).ok().filter(|_| header.id == id && header.payload == 0);
        let nonsense =
            || complain(EPROTO, fmt!("{server} is not the file system that it should be"));
        let (reply, session) = match reply.map(|reply| (reply, reply.outcome)) {
            Some((reply, Outcome::Attached { session })) => (reply, session),
            Some((_, Outcome::Failed { error })) => {
                let path = path.escape_ascii();
                return Err(complain(
                    refusal(error),
                    fmt!("cannot mount {server}:{path}: {error} on the server"),
                ));
            }
            _ => return Err(nonsense()),
        };
        let taken_in = self.peek(|cache| {
            let replied = cache.replied(&request, &reply, clock::now()).ok();
            let rooted = replied.filter(|()| root.is_some() || cache.pin(session.root));
            replied.inspect(|()| cache.finished(&reply)).and(rooted)
        });
        taken_in.map(|()| session).ok_or_else(nonsense)
    }

    /// Sends all the changes that the server has not applied. None is added while offline.
    fn replay_log(&self, socket: &Socket) -> Result {
        let mut room = memory::zeroed(MAX_LOG_BATCH)?;
        while let Some(batch) = self.peek(|cache| cache.batch(&mut room)) {
            send(socket, RequestId::NONE, &batch)?;
        }
        Ok(())
    }

    /// Tells the server which inodes are in use.
    fn keep(&self, socket: &Socket) -> Result {
        let mut next = Some(Ino(0));
        while next.is_some() {
            let mut batch = KVVec::with_capacity(MAX_BATCH, GFP_NOFS)?;
            let mut state = self.state.lock();
            while let (Some(from), true) = (next, batch.len() < MAX_BATCH) {
                let kept = state.cache.kept_from(from);
                next = kept.and_then(|kept| kept.ino.0.checked_add(1)).map(Ino);
                kept.map(|kept| batch.push(kept, GFP_NOFS)).transpose()?;
            }
            drop(state);
            send(socket, RequestId::NONE, &Request::Keep { inodes: List::new(&batch) })?;
        }
        send(socket, RequestId::NONE, &Request::Ready)
    }

    /// Takes in messages until the connection breaks, and says why it did.
    fn receive(&self, inbox: &mut Inbox) -> Error {
        loop {
            let taken_in = inbox.message().and_then(|(header, body)| {
                self.take_in(header, body).inspect_err(|&error| self.blame(header.id, error))
            });
            if let Err(error) = taken_in {
                return error;
            }
        }
    }

    /// Fails a request whose reply is impossible. Sent again, it might get the same one for ever.
    fn blame(&self, id: RequestId, error: Error) {
        let mut state = self.state.lock();
        let blamed = state.calls.get_sent(id).filter(|_| error == EPROTO);
        let blamed = blamed.map(|call| core::ptr::from_ref(&*call));
        self.fail_calls(&mut state, |call| Some(core::ptr::from_ref(call)) == blamed);
        self.go_offline(state);
    }

    fn take_in(&self, header: Header, body: &[u8]) -> Result {
        let mut state = self.state.lock();
        if header.payload != 0 || !state.online {
            return Err(EPROTO);
        }
        match header.id {
            RequestId::NONE => self.take_notice(&mut state, decode(body).map_err(|_| EPROTO)?)?,
            id => self.take_reply(&mut state, id, body)?,
        }
        state.pulse.heard();
        self.announce(&mut state);
        Ok(())
    }

    fn take_notice(&self, state: &mut State, notice: Notice) -> Result {
        let stats = &self.endpoint.client.stats;
        match notice {
            Notice::Invalidate { .. } => stats.count(Count::Invalidations),
            Notice::Recall { .. } => stats.count(Count::Recalls),
            Notice::Revoked { .. } => stats.count(Count::Revocations),
            _ => {}
        }
        state.cache.notice(notice).map_err(breakage)
    }

    fn take_reply(&self, state: &mut State, id: RequestId, body: &[u8]) -> Result {
        let State { cache, calls, renewal, .. } = state;
        let reply: Reply<'_> = decode(body).map_err(|_| EPROTO)?;
        if let Some((_, sent)) = renewal.filter(|(renewal, _)| *renewal == id) {
            cache.replied(&Request::Renew, &reply, sent).map_err(breakage)?;
            cache.finished(&reply);
            *renewal = None;
            return Ok(());
        }
        let call = calls.get_sent(id).filter(|call| call.is_unanswered()).ok_or(EPROTO)?;
        let copy =
            matches!(call.progress, Progress::Awaited).then(|| memory::copied(body)).transpose()?;
        cache.replied(&call.request()?, &reply, call.queued).map_err(breakage)?;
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
