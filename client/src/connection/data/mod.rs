//! A mount's conversation with the I/O servers.

mod job;
mod queue;
mod unstable;

pub use job::{Job, JobRef, Pages};
pub use queue::Delivery;
pub use queue::Wakeups;

use crate::base::{planted, Broken, Error, Event, Host, Memory, OutOfMemory, Result};
use crate::connection::keepalive::{Expecting, Health, Keepalive};
use crate::file::{FileState, WriteEvent};
use core::{ops::Range, time::Duration};
use kinfs_proto::data::Reply;
use kinfs_proto::{decode, Header, Instant, RequestId};
use queue::Queue;

/// A request that is to be sent: its frame, and then [`Job::payload`] bytes of its pages.
pub struct Outgoing<M: Memory, P> {
    /// The id for its frame.
    pub id: RequestId,
    /// The request and its pages.
    pub job: JobRef<M, P>,
    /// Whether another request follows at once.
    pub more: bool,
}

/// A reply whose payload has yet to be received.
pub struct Incoming<M: Memory, P> {
    /// The request that it answers.
    pub job: JobRef<M, P>,
    /// Where in the job's pages the payload goes.
    pub payload: Range<usize>,
    /// The part of the job's pages that the driver has to zero.
    pub zeros: Range<usize>,
    id: RequestId,
    /// None if the reply is impossible.
    reply: Option<Reply>,
}

#[derive(Default)]
struct Connection {
    online: bool,
    keepalive: Keepalive,
}

#[derive(Clone, Copy, PartialEq)]
enum Life {
    Open,
    /// The mount is ending, and takes no more reads.
    Quiescing,
    Closed,
}

/// A mount's conversation with the I/O servers.
///
/// A *share* is one I/O server's part of the objects. The driver connects to each, sends what [`Self::next_request`] gives, and takes each reply in
/// with [`Self::begin_reply`] and [`Self::end_reply`]. After every use it looks at the
/// [wakeups](Self::take_wakeups).
pub struct DataClient<M: Memory, P> {
    queue: Queue<M, P>,
    connections: M::Vec<Connection>,
    life: Life,
    /// When a grant was last returned with pages that the server kept refusing.
    gave_up_writing: Option<Instant>,
}

impl<M: Memory, P: Pages<M>> DataClient<M, P> {
    /// A client of so many `shares`. With none there is one server, which no other can take over from.
    pub fn new(shares: u8) -> core::result::Result<Self, OutOfMemory> {
        Ok(Self {
            queue: Queue::new(shares)?,
            connections: M::filled(shares.max(1).into(), Connection::default)?,
            life: Life::Open,
            gave_up_writing: None,
        })
    }

    /// Whom the driver has to wake.
    pub fn take_wakeups(&mut self) -> Wakeups {
        self.queue.take_wakeups()
    }

    /// Starts on a new socket to `share`, which has no other.
    pub fn connected(&mut self, share: u8) {
        if let Some(connection) = self.connections.get_mut(usize::from(share)) {
            connection.online = true;
            self.queue.wake_sender(share);
        }
    }

    /// The socket to `share` has broken, and nothing more is sent on it or received from it.
    pub fn disconnected(&mut self, share: u8) {
        if let Some(connection) = self.connections.get_mut(usize::from(share)) {
            connection.online = false;
        }
        self.queue.disconnected(share);
    }

    /// Takes the request that is to leave next for `share`.
    pub fn next_request(&mut self, share: u8) -> Option<Outgoing<M, P>> {
        self.connections.get(usize::from(share)).filter(|connection| connection.online)?;
        let (id, job) = self.queue.take_unsent(share)?;
        Some(Outgoing { id, job, more: self.queue.has_unsent(share) })
    }

    /// Takes in the next message from `share`, but for its payload.
    pub fn begin_reply(
        &mut self,
        share: u8,
        header: Header,
        body: &[u8],
    ) -> core::result::Result<Incoming<M, P>, Broken> {
        let job = self.queue.sent(share, header.id).ok_or(Broken::Protocol)?;
        let reply = decode::<Reply>(body).ok();
        let window = if reply == Some(Reply::Data) { job.window.clone() } else { 0..0 };
        let reply = reply.filter(|it| job.fits(it) && header.payload as usize <= window.len());
        let (start, end) = (window.start, window.start + header.payload as usize);
        let (payload, zeros) =
            if reply.is_some() { (start..end, end..window.end) } else { (0..0, 0..0) };
        Ok(Incoming { job, payload, zeros, id: header.id, reply })
    }

    /// Ends a request whose payload has been received. After an error the socket must be closed.
    pub fn end_reply(
        &mut self,
        share: u8,
        Incoming { job, id, reply, .. }: &Incoming<M, P>,
        host: &impl Host,
    ) -> core::result::Result<(), Broken> {
        if let Some(connection) = self.connections.get_mut(usize::from(share)) {
            connection.keepalive.heard();
        }
        // If it were sent again, the request might get the same impossible reply for ever.
        let mut result = reply.ok_or(Error::Io);
        if let Some(Reply::Failed { error }) = *reply {
            result = Err(error.into());
            if let (kinfs_proto::Error::Revoked, Some(file)) = (error, &job.file) {
                file.record(WriteEvent::Fenced);
            }
        }
        if let (Ok(Reply::Done), Some(file)) = (result, &job.file) {
            if planted!(host, SyncCoversLaterWrites) {
                self.queue.cover_writes(file);
            }
        }
        if let Ok(Reply::Accepted { allocated }) = result {
            if planted!(host, UnstableWritesNotKept) {
                result = Ok(Reply::Synced { allocated });
            }
        }
        self.queue.finish(*id, result, host.now());
        self.start_syncs(host);
        let reply = reply.as_ref().ok_or(Broken::Protocol)?;
        host.observe(Event::DataReplied { share, id: *id, reply });
        Ok(())
    }

    fn start_syncs(&mut self, host: &impl Host) {
        if self.life != Life::Closed {
            self.queue.start_syncs(host);
        }
    }

    /// Judges the connections. The driver calls this about twice a second. A connection is hung once a
    /// probe has gone unanswered for `limit`.
    pub fn examine(&mut self, limit: Duration, host: &impl Host) -> Health {
        self.start_syncs(host);
        let mut health = Health::default();
        for (share, Connection { online, keepalive }) in (0..).zip(self.connections.iter_mut()) {
            let expecting = match self.queue.find_at(share, |_| true) {
                _ if !*online => Expecting::Connection,
                Some(_) => Expecting::Answer,
                None => Expecting::Nothing,
            };
            health = health.or(keepalive.examine(share, expecting, host.now(), limit));
            if keepalive.wants_probe() && self.life != Life::Closed {
                self.queue.probe(share);
            }
        }
        health
    }

    /// Asks every share something that it can answer at once.
    pub fn probe(&mut self) {
        if self.life != Life::Closed {
            (0..self.connections.len() as u8).for_each(|share| self.queue.probe(share));
        }
    }

    /// Whether a probe is unanswered.
    pub fn is_probing(&self) -> bool {
        self.queue.find(Job::is_probe).is_some()
    }

    /// Since when some share has been expected to answer, and has said nothing.
    pub fn quiet_since(&self) -> Option<Instant> {
        self.connections.iter().filter_map(|connection| connection.keepalive.quiet_since()).min()
    }

    /// The first job for which `wanted` is true and whose share has no connection.
    fn find_stranded(&self, wanted: impl Fn(&Job<M, P>) -> bool) -> Option<RequestId> {
        let mut offline = (0..).zip(self.connections.iter()).filter(|(_, it)| !it.online);
        offline.find_map(|(share, _)| self.queue.find_at(share, &wanted))
    }

    /// Ends the I/O for which a kernel would wait without limit, while a server is out of reach. Reads
    /// fail too if the mount has `timed_out`.
    ///
    /// A write that is taken back may yet arrive, but only before its pages are written again: the
    /// server is done with one connection before it reads from the next.
    pub fn release_pages(&mut self, timed_out: bool, now: Instant) {
        while let Some(id) = self.find_stranded(|job| job.pages.is_writeback()) {
            self.queue.redirty(id);
        }
        while let Some(id) =
            self.find_stranded(|job| job.is_unwanted() || (timed_out && job.reads()))
        {
            self.queue.finish(id, Err(Error::TimedOut), now);
        }
    }

    /// Takes no more reads, and fails those that would have to wait for a new connection. Says whether
    /// no request is in flight any more.
    pub fn quiesce(&mut self, now: Instant) -> bool {
        if self.life == Life::Open {
            self.life = Life::Quiescing;
        }
        while let Some(id) = self.find_stranded(|job| !job.changes_file()) {
            self.queue.finish(id, Err(Error::Io), now);
        }
        self.queue.is_empty()
    }

    /// Fails every request, now and from now on.
    pub fn close(&mut self, now: Instant) {
        self.life = Life::Closed;
        while let Some(id) = self.queue.find(|_| true) {
            self.queue.finish(id, Err(Error::Io), now);
        }
        (0..self.connections.len() as u8).for_each(|share| self.disconnected(share));
    }

    /// Whether an I/O server has been asked for the page of `file` at `position`.
    pub fn is_reading(&self, file: &FileState, position: u64) -> bool {
        self.queue.find(|job| job.fills(file, position)).is_some()
    }

    /// Whether a request that changes `file` is unanswered.
    pub(crate) fn is_changing(&self, file: &FileState) -> bool {
        self.queue.find(|job| job.changes_file() && job.is_of(file)).is_some()
    }

    /// Queues `job`, or fails it if it is no longer wanted. None while there is no room.
    pub fn submit(
        &mut self,
        job: &JobRef<M, P>,
        delivery: Delivery,
        host: &impl Host,
    ) -> Option<Result<RequestId>> {
        let needless = job.is_unwanted() || (self.life == Life::Quiescing && job.reads());
        if needless || self.life == Life::Closed {
            job.record(Err(Error::Io), host.now());
            return Some(Err(Error::Io));
        }
        self.queue.add(job, delivery, host).map(Ok)
    }

    /// Frees the slot of an awaited request that has ended. None while it is unanswered.
    pub(crate) fn collect(&mut self, id: RequestId) -> Option<Result<Reply>> {
        self.queue.collect(id)
    }

    /// Stops waiting for a reply. The request goes on.
    pub(crate) fn abandon(&mut self, id: RequestId) {
        self.queue.abandon(id);
    }

    /// When a grant was last returned with pages that the server kept refusing.
    pub(crate) fn gave_up_writing(&mut self) -> &mut Option<Instant> {
        &mut self.gave_up_writing
    }
}
