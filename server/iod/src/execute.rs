//! What each request does, and who may ask for it.

use crate::{buffers::Buffer, promises::Demand, Iod};
use kinfs_auth::{HostId, Identity};
use kinfs_load::Load;
use kinfs_proto::data::{Reply, Request, Ticket};
use kinfs_proto::limits::{MAX_COPY, MAX_FILE_SIZE, MAX_IO};
use kinfs_proto::{ClientId, Error, Generation, Ino};
use kinfs_store::objects::{ObjectError, Space, Writer};
use std::ops::Range;

/// The bytes that a file is said to take up if its contents are missing.
const MISSING_BYTES: u64 = 4096;

/// The host and the mount at the other end of a connection.
#[derive(Clone, Copy)]
pub struct Caller {
    pub id: HostId,
    client: ClientId,
    server: bool,
    read_only: bool,
}

impl Caller {
    pub fn new(identity: &Identity, client: ClientId) -> Self {
        let read_only = matches!(identity, Identity::Host(access) if access.read_only);
        Self { id: identity.id(), client, server: *identity == Identity::Server, read_only }
    }
}

/// A reply, and the payload that follows it.
pub struct Answer {
    pub reply: Reply,
    pub payload: Buffer,
}

impl From<Reply> for Answer {
    fn from(reply: Reply) -> Self {
        Self { reply, payload: Buffer::default() }
    }
}

enum Failure {
    Refused(Error),
    Store(ObjectError),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Refused(error)
    }
}

impl From<ObjectError> for Failure {
    fn from(error: ObjectError) -> Self {
        Self::Store(error)
    }
}

impl Iod {
    /// Answers a read whose bytes are in memory. That saves two changes of thread.
    pub(crate) fn execute_cached(&self, caller: Caller, request: Request) -> Option<Answer> {
        let Request::Read { ticket, offset, len } = request else { return None };
        let ino = self.verify(caller, &ticket).ok()?;
        let mut buffer = self.read_buffer(offset, len).ok()?;
        let filled = self.objects.read_cached(ino, offset, &mut buffer)?;
        self.counters.data_requests.add(1);
        self.count_load(caller, request, filled, 0);
        Some(self.data(buffer, filled))
    }

    /// Counts a mount's request that has succeeded.
    fn count_load(&self, caller: Caller, request: Request, read: usize, written: usize) {
        if !caller.server {
            let load = Load { read: read as u64, written: written as u64, ..Load::ONE };
            self.lock_top_table().enter(caller.client, subject(request), load);
        }
    }

    /// Answers any request. It may block.
    pub(crate) fn execute(&self, caller: Caller, request: Request, payload: &[u8]) -> Answer {
        self.counters.data_requests.add(1);
        let (counter, error) = match self.attempt(caller, request, payload) {
            Ok(answer) => {
                self.count_load(caller, request, answer.payload.len(), payload.len());
                return answer;
            }
            Err(Failure::Refused(error)) => (&self.counters.data_refusals, error),
            Err(Failure::Store(ObjectError::Fenced)) => {
                (&self.counters.data_refusals, Error::Revoked)
            }
            Err(Failure::Store(ObjectError::NoSpace)) => {
                (&self.counters.data_refusals, Error::NoSpace)
            }
            Err(Failure::Store(error @ ObjectError::Damaged { ino, .. })) => {
                tracing::error!(inode = ino.0, "a file is {error}");
                if let Some(tell) = self.on_damage.get() {
                    tell(ino);
                }
                (&self.counters.data_errors, Error::Io)
            }
            Err(Failure::Store(ObjectError::Io(error))) => {
                let inode = subject(request).map(|ino| ino.0);
                tracing::error!(inode, %error, "the store failed");
                (&self.counters.data_errors, Error::Io)
            }
        };
        counter.add(1);
        Reply::Failed { error }.into()
    }

    fn attempt(&self, caller: Caller, request: Request, payload: &[u8]) -> Result<Answer, Failure> {
        if !payload.is_empty() && !matches!(request, Request::Write { .. } | Request::Put { .. }) {
            return Err(Error::Invalid.into());
        }
        let (objects, counters) = (&self.objects, &self.counters);
        let stored = |allocated| Reply::Accepted { allocated };
        let reply = match request {
            Request::Read { ticket, offset, len } => {
                let ino = self.reader(caller, &ticket)?;
                let mut buffer = self.read_buffer(offset, len)?;
                let filled = objects.read(ino, offset, &mut buffer)?;
                return Ok(self.data(buffer, filled));
            }
            Request::Write { ticket, offset, sync } => {
                let allocated = self.write(self.writer(caller, &ticket)?, offset, payload)?;
                match sync || objects.writes_through() {
                    true => self.synced(ticket.ino, allocated)?,
                    false => stored(allocated),
                }
            }
            Request::Sync { ticket } => {
                self.sync(self.reader(caller, &ticket)?).map(|()| Reply::Done)?
            }
            Request::Space => {
                objects.space().map(|Space { total, free }| Reply::Space { total, free })?
            }
            Request::Punch { ticket, offset, len } => {
                let range = position(offset)?..offset.saturating_add(len);
                self.synced(ticket.ino, objects.punch(self.writer(caller, &ticket)?, range)?)?
            }
            Request::Allocate { ticket, offset, len } => {
                let (writer, range) = (self.writer(caller, &ticket)?, within_file(offset, len)?);
                self.synced(ticket.ino, objects.allocate(writer, range)?)?
            }
            Request::Seek { ticket, offset, hole } => {
                self.seek(self.reader(caller, &ticket)?, position(offset)?, hole)?
            }
            Request::Copy { from, from_offset, to, to_offset, len } => {
                let (source, writer) = (self.reader(caller, &from)?, self.writer(caller, &to)?);
                let (from, range) = (position(from_offset)?, within_file(to_offset, len)?);
                self.synced(to.ino, self.copy(source, from, writer, range)?)?
            }
            Request::Extent { ticket, offset } => {
                let extent = objects.extent(self.reader(caller, &ticket)?, position(offset)?)?;
                Reply::Extent { start: extent.start, end: extent.end }
            }
            Request::Cut { .. }
            | Request::Remove { .. }
            | Request::Put { .. }
            | Request::Reserve { .. }
            | Request::Promise { .. }
                if !caller.server =>
            {
                return Err(Error::NotPermitted.into())
            }
            Request::Cut { ino, size, fence, stored: has_objects } => {
                counters.data_cuts.add(1);
                stored(self.cut(ino, position(size)?, fence, has_objects)?)
            }
            Request::Remove { ino } => {
                counters.data_removes.add(1);
                objects.remove(ino).map(|()| Reply::Done)?
            }
            Request::Put { ino } => {
                counters.data_puts.add(1);
                stored(objects.put(ino, payload)?)
            }
            Request::Reserve { bytes } => objects.reserve(bytes).map(|()| Reply::Done)?,
            Request::Promise { rank, held, needed, wanted } => {
                let demand = Demand { held, needed, wanted };
                Reply::Promised { bytes: self.promises.renew(&**objects, rank, demand)? }
            }
        };
        Ok(reply.into())
    }

    fn verify(&self, caller: Caller, ticket: &Ticket) -> Result<Ino, Error> {
        self.tickets.verify(&caller.id, ticket).then_some(ticket.ino).ok_or(Error::Denied)
    }

    fn reader(&self, caller: Caller, ticket: &Ticket) -> Result<Ino, Failure> {
        let ino = self.verify(caller, ticket)?;
        if ticket.stored {
            self.objects.require(ino)?;
        }
        Ok(ino)
    }

    fn writer(&self, caller: Caller, ticket: &Ticket) -> Result<Writer, Failure> {
        let ino = self.reader(caller, ticket)?;
        match ticket.generation {
            _ if caller.read_only => Err(Error::ReadOnly.into()),
            Generation(0) => Err(Error::Denied.into()),
            generation => Ok(Writer { ino, generation }),
        }
    }

    fn read_buffer(&self, offset: u64, len: u32) -> Result<Buffer, Error> {
        position(offset)?;
        (len as usize <= MAX_IO).then(|| self.buffers.take(len as usize)).ok_or(Error::Invalid)
    }

    fn data(&self, mut payload: Buffer, filled: usize) -> Answer {
        payload.truncate(filled);
        self.counters.data_reads.add(1);
        self.counters.bytes_read.add(filled);
        Answer { reply: Reply::Data, payload }
    }

    fn write(&self, writer: Writer, offset: u64, bytes: &[u8]) -> Result<u64, Failure> {
        within_file(offset, bytes.len() as u64)?;
        let allocated = self.objects.write(writer, offset, bytes)?;
        self.counters.data_writes.add(1);
        self.counters.bytes_written.add(bytes.len());
        Ok(allocated)
    }

    fn sync(&self, ino: Ino) -> Result<(), ObjectError> {
        self.objects.sync(ino).inspect(|()| self.counters.data_syncs.add(1))
    }

    /// Takes a change to stable storage, and gives the reply that says so.
    fn synced(&self, ino: Ino, allocated: u64) -> Result<Reply, ObjectError> {
        if !self.objects.writes_through() {
            self.sync(ino)?;
        }
        Ok(Reply::Synced { allocated })
    }

    /// A cut of a file that is missing succeeds too, or the file could never be emptied or removed.
    fn cut(
        &self,
        ino: Ino,
        size: u64,
        fence: Generation,
        stored: bool,
    ) -> Result<u64, ObjectError> {
        let objects = &self.objects;
        match if stored { objects.require(ino) } else { Ok(()) } {
            Err(ObjectError::Damaged { .. }) if size > 0 => {
                // The file must go on taking up space, or the next ticket would find a hole.
                objects.cut(ino, MAX_FILE_SIZE, fence).map(|allocated| allocated.max(MISSING_BYTES))
            }
            Err(ObjectError::Damaged { .. }) => {
                // Tickets from before expect a record, which only a file with bytes is sure to get.
                objects.put(ino, &[0])?;
                objects.cut(ino, 0, fence)
            }
            Err(error) if size > 0 => Err(error),
            _ => objects.cut(ino, size, fence),
        }
    }

    fn seek(&self, ino: Ino, offset: u64, hole: bool) -> Result<Reply, ObjectError> {
        let found = match hole {
            true => Some(self.objects.seek_hole(ino, offset)?),
            false => self.objects.seek_data(ino, offset)?,
        };
        Ok(found.map_or(Reply::Failed { error: Error::NoData }, |offset| Reply::Offset { offset }))
    }

    fn copy(&self, source: Ino, from: u64, writer: Writer, to: Range<u64>) -> Result<u64, Failure> {
        let len = to.end - to.start;
        // A copy onto its own source could not be repeated.
        if len > MAX_COPY || (source == writer.ino && from.abs_diff(to.start) < len) {
            return Err(Error::Invalid.into());
        }
        let mut buffer = self.buffers.take(MAX_IO);
        let mut done = 0;
        loop {
            let chunk = &mut buffer[..MAX_IO.min((len - done) as usize)];
            let filled = self.objects.read(source, (from + done).min(MAX_FILE_SIZE), chunk)?;
            let bytes = &chunk[..filled];
            // A hole in the source stays a hole.
            let bytes = if bytes.iter().all(|&byte| byte == 0) { &[] } else { bytes };
            let at = to.start + done;
            // Unlike the write, this leaves alone the space that has been promised.
            if !bytes.is_empty() {
                self.objects.allocate(writer, at..at + bytes.len() as u64)?;
            }
            self.objects.write(writer, at, bytes)?;
            let allocated =
                self.objects.punch(writer, at + bytes.len() as u64..at + chunk.len() as u64)?;
            self.counters.bytes_copied.add(chunk.len());
            done += chunk.len() as u64;
            if done == len {
                return Ok(allocated);
            }
        }
    }
}

fn position(offset: u64) -> Result<u64, Error> {
    (offset <= MAX_FILE_SIZE).then_some(offset).ok_or(Error::Invalid)
}

fn within_file(offset: u64, len: u64) -> Result<Range<u64>, Error> {
    let end = offset.checked_add(len).filter(|&end| end <= MAX_FILE_SIZE);
    Ok(offset..end.ok_or(Error::FileTooBig)?)
}

/// The file that a request is about.
fn subject(request: Request) -> Option<Ino> {
    match request {
        Request::Read { ticket, .. }
        | Request::Write { ticket, .. }
        | Request::Sync { ticket }
        | Request::Punch { ticket, .. }
        | Request::Allocate { ticket, .. }
        | Request::Seek { ticket, .. }
        | Request::Extent { ticket, .. }
        | Request::Copy { to: ticket, .. } => Some(ticket.ino),
        Request::Cut { ino, .. } | Request::Remove { ino } | Request::Put { ino } => Some(ino),
        Request::Space | Request::Reserve { .. } | Request::Promise { .. } => None,
    }
}
