// SPDX-License-Identifier: GPL-2.0

//! The threads that move file contents: from the page cache to the socket without a copy, and from
//! the socket to the page cache with one.

use super::data::{Data, State};
use super::{dial::Complain, inbox::Inbox, refusal, Job};
use crate::vfs::stats::Count;
use core::sync::atomic::Ordering;
use kinfs_proto::data::{Reply, Request};
use kinfs_proto::{decode, encode_frame, Error, RequestId};
use sys::errno::EPROTO;
use sys::prelude::*;
use sys::{socket::Socket, task::Thread, wait::Sleep};

/// No request is larger than this, with its header.
const MAX_REQUEST: usize = 128;
/// No reply is larger than this. It is also the most of a payload that is copied twice.
const MAX_REPLY: usize = kinfs_proto::limits::MAX_SHORT_BODY;

/// Whether `reply` is one that `job` can get.
fn fits(job: &Job, reply: &Reply) -> bool {
    let request = job.request;
    match reply {
        Reply::Failed { .. } => true,
        Reply::Data => matches!(request, Request::Read { .. }),
        Reply::Done => matches!(request, Request::Sync { .. }),
        Reply::Space { .. } => matches!(request, Request::Space),
        Reply::Offset { .. } => matches!(request, Request::Seek { .. }),
        Reply::Extent { .. } => matches!(request, Request::Extent { .. }),
        Reply::Stored { .. } => matches!(request, Request::Write { sync: false, .. }),
        Reply::Synced { .. } => job.changes_file(),
        Reply::Promised { .. } => false,
    }
}

impl Data {
    pub(crate) fn spawn_sender(this: Arc<Self>, share: u8) -> Result<Thread> {
        Thread::spawn(c_str!("kinfs-data-tx"), move || while this.send_once(share).is_some() {})
    }

    /// Waits for a request, and sends it. None when the mount is closed.
    fn send_once(&self, share: u8) -> Option<()> {
        let next = |state: &mut State| {
            let socket = state.line(share).and_then(|line| line.socket.clone());
            let ready = socket.zip(state.jobs.next_unsent(share));
            self.endpoint.is_closed().then_some(None).or(ready.map(Some))
        };
        let (mut state, next) =
            self.outbound(share).wait(&self.state, Sleep::Idle, None, next).ok()?;
        let (socket, id) = next?;
        let job = state.jobs.get(id)?.job()?.clone();
        state.jobs.mark_sent(id);
        let more = state.jobs.next_unsent(share).is_some();
        drop(state);
        // The receiver then finds the connection broken, and replaces it.
        if self.send(&socket, id, &job, more).is_err() {
            socket.shut_down();
        }
        Some(())
    }

    fn send(&self, socket: &Socket, id: RequestId, job: &Job, more: bool) -> Result {
        let payload = if let Request::Write { .. } = job.request { job.pages.len() } else { 0 };
        let mut frame = [0; MAX_REQUEST];
        let len = encode_frame(id, &job.request, payload, &mut frame).map_err(|_| E2BIG)?;
        socket.send(frame.get(..len).ok_or(E2BIG)?, more || payload > 0)?;
        if payload > 0 {
            self.endpoint.client.stats.add(Count::BytesWritten, payload);
            socket.send_pages(&job.pages)?;
        }
        Ok(())
    }

    /// Starts the thread that reads from `share`, on a first connection or on none.
    pub(crate) fn spawn_receiver(
        this: Arc<Self>,
        share: u8,
        socket: Option<Arc<Socket>>,
    ) -> Result<Thread> {
        let mut inbox = None;
        if let Some(socket) = socket {
            this.go_online(share, Inbox::renew(&mut inbox, socket, MAX_REPLY)?)?;
        }
        let work = move || while this.converse(share, &mut inbox).is_ok() {};
        Thread::spawn(c_str!("kinfs-data-rx"), work)
    }

    /// Follows the connection, if there is one, to its end, and makes the next.
    fn converse(&self, share: u8, last: &mut Option<Inbox>) -> Result {
        if let Some(inbox) = last {
            let cause =
                core::iter::repeat_with(|| self.receive(share, inbox)).find_map(Result::err);
            inbox.socket.shut_down();
            self.go_offline(share);
            self.endpoint.broken(cause.unwrap_or(EIO))?;
        }
        let greet = |inbox: &mut Inbox, _: Complain<'_>| self.go_online(share, inbox);
        self.endpoint.redial((share, MAX_REPLY), last, || true, greet)
    }

    fn go_online(&self, share: u8, inbox: &Inbox) -> Result {
        let mut state = self.state.lock();
        // Closing shuts down only the socket that it finds here.
        (!self.endpoint.is_closed()).then_some(()).ok_or(EIO)?;
        state.jobs.requeue(share, |job| job.job().is_some());
        state.line(share).ok_or(EIO)?.socket = Some(inbox.socket.clone());
        self.outbound(share).wake();
        Ok(())
    }

    /// Takes in one reply.
    fn receive(&self, share: u8, inbox: &mut Inbox) -> Result {
        let (header, body) = inbox.message()?;
        let (reply, payload) = (decode::<Reply>(body).ok(), header.payload as usize);
        let job =
            self.state.lock().jobs.get_sent(share, header.id).and_then(|job| job.job().cloned());
        let job = job.ok_or(EPROTO)?;
        let room = if reply == Some(Reply::Data) { job.window.len() } else { 0 };
        let reply = reply.filter(|reply| fits(&job, reply) && payload <= room);
        if reply == Some(Reply::Data) {
            let end = job.window.start + payload;
            inbox.payload(&job.pages, job.window.start..end)?;
            job.pages.zero(end..job.window.end);
            self.endpoint.client.stats.add(Count::BytesRead, payload);
        }
        if let (Some(Reply::Failed { error: Error::Revoked }), Some(file)) = (reply, &job.file) {
            file.fenced.store(true, Ordering::SeqCst);
        }
        let result = match reply {
            Some(Reply::Failed { error }) => Err(refusal(error)),
            // Sent again, the request might get the same impossible reply for ever.
            reply => reply.ok_or(EIO),
        };
        let mut state = self.state.lock();
        state.line(share).into_iter().for_each(|line| line.pulse.heard());
        self.finish(&mut state, header.id, result);
        drop(state);
        if job.reads() {
            drop(job);
            self.read_ended();
        }
        reply.map(drop).ok_or(EPROTO)
    }
}
