// SPDX-License-Identifier: GPL-2.0

//! The start of each connection to a metadata server.

use super::meta::{Meta, State};
use super::{dial::Complain, inbox::Inbox, meta_call::Call, refusal};
use crate::clock;
use core::time::Duration;
use kinfs_proto::limits::{MAX_BODY, MAX_LOG_BATCH, MAX_RANKS};
use kinfs_proto::meta::{Outcome, Reply, Request, Session};
use kinfs_proto::{decode, encode_frame, frame_len, Error as Refusal, Ino, Rank, RequestId};
use sys::clock::Deadline;
use sys::errno::{ELOOP, EPROTO};
use sys::memory;
use sys::prelude::*;
use sys::socket::Socket;

/// How long a server that has just welcomed us may take to answer `Attach`.
const ATTACH_TIMEOUT: Duration = Duration::from_secs(5);

/// A session, or else the rank that has the path.
type Attached = core::result::Result<Session, Rank>;

fn send(socket: &Socket, id: RequestId, request: &Request<'_>) -> Result {
    let mut frame = memory::zeroed(frame_len(request))?;
    encode_frame(id, request, 0, &mut frame).map_err(|_| E2BIG)?;
    socket.send(&frame, matches!(request, Request::Keep { .. } | Request::Trace { .. }))
}

impl State {
    /// Whether `socket` is still the connection to `rank`.
    fn is_on(&self, rank: Rank, socket: &Arc<Socket>) -> bool {
        self.lines[rank].socket.as_ref().is_some_and(|present| Arc::ptr_eq(present, socket))
    }
}

impl Meta {
    /// Attaches to `path`, at whichever rank has it. `socket` is connected to the root's.
    pub(crate) fn mount(
        &self,
        mut socket: Arc<Socket>,
        path: &[u8],
        complain: Complain<'_>,
    ) -> Result<(Session, Rank, Inbox)> {
        let mut rank = Rank::ROOT;
        // More than one step is needed only while the path is being pinned.
        for _ in 0..MAX_RANKS {
            let mut inbox = Inbox::new(socket, memory::zeroed(MAX_BODY)?);
            match self.greet(rank, &mut inbox, path, complain)? {
                Ok(session) => return Ok((session, rank, inbox)),
                Err(next) => rank = next,
            }
            self.peek(|cache| cache.open_link(rank)).map_err(|_| ENOMEM)?;
            socket = self.endpoint.dial(rank.number(), complain)?.socket;
        }
        Err(complain(ELOOP, fmt!("each metadata server says that another has the path")))
    }

    pub(super) fn greet(
        &self,
        rank: Rank,
        inbox: &mut Inbox,
        path: &[u8],
        complain: Complain<'_>,
    ) -> Result<Attached> {
        let logged = self.peek(|cache| cache.links[rank].log.count());
        let greeted = self.attach(rank, inbox, path, complain).and_then(|attached| {
            let Ok(session) = attached else { return Ok(attached) };
            if logged > 0 && (session.delegation_revoked || !session.resumed) {
                let server = &*self.endpoint.server;
                pr_err!("up to {logged} changes are lost: {server} stopped waiting for them\n");
            }
            self.replay_log(rank, &inbox.socket)?;
            self.keep(rank, &inbox.socket)?;
            Ok(attached)
        });
        let mut state = self.state.lock();
        let greeted =
            greeted.and_then(|it| state.is_on(rank, &inbox.socket).then_some(it).ok_or(EIO));
        let Ok(Ok(session)) = greeted else {
            self.go_offline(&mut state, rank);
            return greeted;
        };
        if !session.resumed {
            // The server has forgotten which of these it has applied, so none may be repeated.
            let changes = |call: &Call| {
                call.request().is_ok_and(|request| request.disturbs().next().is_some())
            };
            self.fail_calls(&mut state, |call| call.rank == rank && call.left && changes(call));
        }
        if logged > 0 {
            // The new name might stand for contents that were in the log, and replace good ones.
            let names = |call: &Call| {
                matches!(call.request(), Ok(Request::Rename { .. } | Request::Link { .. }))
            };
            self.fail_calls(&mut state, |call| {
                call.rank == rank && call.after.follows_a_loss(&session) && names(call)
            });
        }
        state.calls.requeue(rank.number(), Call::is_unanswered);
        state.lines[rank].online = true;
        self.announce(&mut state);
        greeted
    }

    fn attach(
        &self,
        rank: Rank,
        inbox: &mut Inbox,
        path: &[u8],
        complain: Complain<'_>,
    ) -> Result<Attached> {
        let (socket, server) = (inbox.socket.clone(), &*self.endpoint.server);
        let (id, root) = {
            let mut state = self.state.lock();
            // Closing shuts down only the socket that it finds here.
            (!self.endpoint.is_closed()).then_some(()).ok_or(EIO)?;
            state.lines[rank].socket = Some(socket.clone());
            (state.calls.own_id(), state.anchor)
        };
        let request = Request::Attach { path, root };
        let sent = clock::now();
        socket.set_deadline(Some(Deadline::after(ATTACH_TIMEOUT)));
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
        let outages = &self.endpoint.client.outages;
        let (reply, session) = match reply.map(|reply| (reply, reply.outcome)) {
            Some((reply, Outcome::Attached { session })) => {
                outages.set_failed(rank, false);
                (reply, session)
            }
            Some((_, Outcome::Failed { error: error @ (Refusal::Io | Refusal::NoSpace) })) => {
                outages.set_failed(rank, true);
                self.wake_all();
                return Err(complain(
                    refusal(error),
                    fmt!("{server} cannot use its metadata store ({error}); see its log"),
                ));
            }
            Some((_, Outcome::Elsewhere { rank })) if root.is_none() => return Ok(Err(rank)),
            Some((_, Outcome::Failed { error })) => {
                let path = path.escape_ascii();
                return Err(complain(
                    refusal(error),
                    fmt!("cannot mount {server}:{path}: {error} on the server"),
                ));
            }
            _ => return Err(nonsense()),
        };
        let outdated = self.peek(|cache| cache.links.outdated_by(rank, &session));
        outdated.iter().for_each(|other| self.hang_up(other));

        let mut state = self.state.lock();
        state.is_on(rank, &socket).then_some(()).ok_or(EIO)?;
        let cache = &mut state.cache;
        let replied = cache.replied(rank, &request, &reply, clock::now()).ok();
        cache.follow_clock(rank, &reply, sent, clock::precisely_now());
        let rooted = replied.filter(|()| root.is_some() || cache.inodes.pin(session.root));
        replied.inspect(|()| cache.finished(&reply));
        state.anchor = rooted.map(|()| session.anchor()).or(root);
        drop(state);
        rooted.map(|()| Ok(session)).ok_or_else(nonsense)
    }

    /// Sends all the changes that the server has not applied. None is added while offline.
    fn replay_log(&self, rank: Rank, socket: &Socket) -> Result {
        let mut room = memory::zeroed(MAX_LOG_BATCH)?;
        while let Some(batch) = self.peek(|cache| cache.links[rank].log.batch(&mut room)) {
            send(socket, RequestId::NONE, &batch)?;
        }
        Ok(())
    }

    /// Tells the server which of its inodes are in use, and asks after those that may have come to it.
    fn keep(&self, rank: Rank, socket: &Socket) -> Result {
        let (mut next, mut room) = (Some(Ino(0)), memory::zeroed(MAX_LOG_BATCH)?);
        while let Some(from) = next {
            let batch = self.peek(|cache| cache.keep(rank, from, &mut room));
            for request in [Some(batch.keep), batch.trace].iter().flatten() {
                send(socket, RequestId::NONE, request)?;
            }
            next = batch.next;
        }
        if let Some(promise) =
            self.peek(|cache| cache.links[rank].promise.take_request(clock::now(), false))
        {
            send(socket, RequestId::NONE, &promise)?;
        }
        send(socket, RequestId::NONE, &Request::Ready)
    }
}
