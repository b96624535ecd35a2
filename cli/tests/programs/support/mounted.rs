//! A server with one mount, for tests that need whole files.

use super::*;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

pub const EIO: data::Reply = data::Reply::Failed { error: Error::Io };

/// A server with a mount.
pub struct Mounted {
    pub meta: Client,
    pub data: Client,
    pub server: Served,
    pub host: Credential,
}

impl Mounted {
    pub async fn new(rig: &Rig, id: u64) -> Self {
        let (server, host) = (rig.serve(&["--lease", "1"]), rig.enroll(&["n1"]));
        let meta = mount(&server, &host, id).await.0;
        let data = Client::new(&server, &host, Channel::Data, id).await;
        let mut mounted = Self { meta, data, server, host };
        mounted.skip_sequence_numbers();
        mounted
    }

    pub async fn attach_again(&mut self, id: u64) {
        self.meta = mount(&self.server, &self.host, id).await.0;
        self.skip_sequence_numbers();
    }

    /// The mount's requests must not be taken for those of an earlier connection.
    fn skip_sequence_numbers(&mut self) {
        static NEXT: AtomicU64 = AtomicU64::new(1 << 20);
        self.meta.sequence = NEXT.fetch_add(1 << 20, Relaxed);
    }

    /// Makes a file on the I/O server, and syncs it.
    pub async fn put(&mut self, name: &str, bytes: &[u8]) -> Ticket {
        let (ticket, written) = self.store(name, bytes).await;
        let release = Request::Release { ino: ticket.ino, written: Some(written), writing: false };
        self.meta.call(&release, &[]).await;
        ticket
    }

    /// Like [`Self::put`], but keeps the write grant.
    pub async fn put_and_keep(&mut self, name: &str, bytes: &[u8]) -> Ticket {
        let (ticket, written) = self.store(name, bytes).await;
        self.meta.call(&Request::Publish { ino: ticket.ino, written }, &[]).await;
        ticket
    }

    pub async fn store(&mut self, name: &str, bytes: &[u8]) -> (Ticket, Written) {
        let ticket = create(&mut self.meta, name).await;
        let data::Reply::Accepted { allocated } = self.data.write(ticket, 0, bytes).await else {
            panic!()
        };
        assert_eq!(self.data.ask(data::Request::Sync { ticket }).await, data::Reply::Done);
        (ticket, Written { allocated, ..written(bytes.len() as u64) })
    }

    pub async fn cat(&mut self, name: &str) -> Result<Vec<u8>, Error> {
        let (size, ticket) = look_up(&mut self.meta, name).await;
        let read = Request::ReadInline { ino: ticket.ino, ahead: List::default() };
        match outcome(&self.meta.call(&read, &[]).await.body) {
            Outcome::Bytes { bytes } => return Ok(bytes.into()),
            Outcome::Failed { error } => return Err(error),
            _ => {}
        }
        let len = size as u32;
        match self.data.ask(data::Request::Read { ticket, offset: 0, len }).await {
            EIO => Err(Error::Io),
            _ => Ok(self.data.read(ticket, 0, len).await),
        }
    }

    pub async fn unlink(&mut self, name: &str, ino: Ino) {
        let remove = Request::Remove { caller: CALLER, place: place(name), ino, directory: false };
        assert_eq!(outcome(&self.meta.call(&remove, &[]).await.body), Outcome::Done);
    }
}
