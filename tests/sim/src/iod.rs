//! A model of the I/O server: bytes, tickets, fences and reserved space.

use crate::network::Lane;
use kinfs_mds::Signer;
use kinfs_proto::data::{Mac, Reply, Request, Ticket};
use kinfs_proto::{Error, Generation, Ino};
use std::collections::BTreeMap;

/// Signs a ticket by spelling it out.
pub struct Notary;

impl Signer for Notary {
    fn sign(&self, host: &[u8; 16], ino: Ino, generation: Generation) -> Mac {
        let fields = u128::from(host[0]) << 120 | u128::from(ino.0) << 60;
        Mac((fields | u128::from(generation.0)).to_le_bytes())
    }
}

/// The identity on a client's certificate.
pub fn host_id(client: usize) -> [u8; 16] {
    [client as u8 + 1; 16]
}

#[derive(Default)]
struct Object {
    bytes: Vec<u8>,
    /// Each fence, in rising order, with the file as it was left when that was set.
    fences: Vec<(Generation, Vec<u8>)>,
}

pub struct Iod {
    objects: BTreeMap<Ino, Object>,
    /// The space that there is for inline files, and how much of it is counted as used.
    room: u64,
    pub reserved: u64,
    /// How often it has been killed, and until when.
    pub lives: u64,
    pub down: Lane,
    pub bad_disk: Lane,
}

impl Iod {
    pub fn new(room: u64) -> Self {
        let (objects, reserved, lives, down, bad_disk) = Default::default();
        Self { objects, room, reserved, lives, down, bad_disk }
    }

    fn open(&mut self, client: usize, ticket: Ticket) -> Result<&mut Object, Error> {
        let signed = Notary.sign(&host_id(client), ticket.ino, ticket.generation) == ticket.mac;
        signed.then(|| self.objects.entry(ticket.ino).or_default()).ok_or(Error::Denied)
    }

    pub fn read(&mut self, client: usize, ticket: Ticket, offset: usize, out: &mut [u8]) {
        let object = self.open(client, ticket).expect("a ticket for reading stays good");
        for (index, byte) in out.iter_mut().enumerate() {
            *byte = object.bytes.get(offset + index).copied().unwrap_or(0);
        }
    }

    pub fn write(
        &mut self,
        client: usize,
        ticket: Ticket,
        offset: usize,
        bytes: &[u8],
    ) -> Result<(), Error> {
        let object = self.open(client, ticket)?;
        if object.fences.last().is_some_and(|(fence, _)| ticket.generation < *fence) {
            return Err(Error::Revoked);
        }
        let end = offset + bytes.len();
        object.bytes.resize(object.bytes.len().max(end), 0);
        object.bytes[offset..end].copy_from_slice(bytes);
        Ok(())
    }

    /// Does a job for the metadata server.
    pub fn obey(&mut self, request: Request, payload: Vec<u8>) -> Reply {
        match request {
            Request::Cut { ino, size, fence, .. } => {
                let object = self.objects.entry(ino).or_default();
                object.bytes.resize(size as usize, 0);
                if fence > object.fences.last().map_or(Generation(0), |(fence, _)| *fence) {
                    object.fences.push((fence, object.bytes.clone()));
                }
                Reply::Stored { allocated: size }
            }
            Request::Remove { ino } => {
                self.objects.entry(ino).or_default().bytes.clear();
                Reply::Done
            }
            Request::Put { ino } => {
                let allocated = payload.len() as u64;
                self.objects.entry(ino).or_default().bytes = payload;
                Reply::Stored { allocated }
            }
            Request::Space => Reply::Space { total: self.room, free: self.room - self.reserved },
            Request::Reserve { bytes } if bytes > self.room => {
                Reply::Failed { error: Error::NoSpace }
            }
            Request::Reserve { bytes } => {
                self.reserved = bytes;
                Reply::Done
            }
            Request::Promise { wanted, .. } => Reply::Promised { bytes: wanted },
            _ => panic!("the metadata server sent {request:?}"),
        }
    }

    /// What was left of `ino` when the write grant of `generation` was fenced off.
    pub fn remains(&self, ino: Ino, generation: Generation) -> Option<&[u8]> {
        let fences = &self.objects.get(&ino)?.fences;
        fences.iter().find(|(fence, _)| *fence > generation).map(|(_, bytes)| &bytes[..])
    }

    /// The files that have contents.
    pub fn occupied(&self) -> impl Iterator<Item = Ino> + '_ {
        self.objects
            .iter()
            .filter(|(_, o)| o.bytes.iter().any(|&byte| byte != 0))
            .map(|(ino, _)| *ino)
    }
}
