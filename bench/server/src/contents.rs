//! Writing files, and reading them, at the I/O server.

use crate::client::{new_id, new_inode, place, Client, CALLER, NOW};
use crate::server::Server;
use anyhow::{bail, ensure, Context, Result};
use kinfs_auth::{connect_with, stream::read_frame, Connection};
use kinfs_proto::data::{Reply, Request, Ticket};
use kinfs_proto::hello::Channel;
use kinfs_proto::limits::MAX_IO;
use kinfs_proto::meta::{self, Fact, Written};
use kinfs_proto::{decode, to_frame, Generation, Ino, Kind, RequestId};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

/// Every byte of every file.
const BYTE: u8 = 0x6b;

pub struct Contents {
    connection: Connection,
    buffer: Vec<u8>,
}

impl Contents {
    pub async fn connect(server: &Server<'_>) -> Result<Self> {
        let connection =
            connect_with(&server.address, server.credential(), Channel::Data, new_id()?);
        Ok(Self { connection: connection.await?, buffer: Vec::new() })
    }

    /// The reply's payload is left in `buffer`.
    async fn call(&mut self, request: Request, payload: &[u8]) -> Result<()> {
        let stream = &mut self.connection.stream;
        stream.write_all(&to_frame(RequestId::new(1, 0), &request, payload.len())?).await?;
        stream.write_all(payload).await?;
        stream.flush().await?;
        let (header, body) = read_frame(stream).await?;
        self.buffer.resize(header.payload as usize, 0);
        stream.read_exact(&mut self.buffer).await?;
        match decode(&body)? {
            Reply::Failed { error } => bail!("{request:?} has failed: {error:?}"),
            _ => Ok(()),
        }
    }

    /// Makes a file of `size` bytes in the root. Gives a ticket to read it.
    pub async fn make(&mut self, client: &mut Client, name: &str, size: u64) -> Result<Ticket> {
        let (place, inode) = (place(Ino::ROOT, name)?, new_inode(Kind::File));
        let reply = client
            .call(&meta::Request::Create { caller: CALLER, place, inode, write: true })
            .await?;
        let (mut file, mut signature) = (None, None);
        for fact in reply.facts.iter() {
            match fact {
                Fact::Inode { attrs, read, .. } if attrs.kind == Kind::File => {
                    file = Some((attrs, read))
                }
                Fact::Granted { write, .. } => signature = Some(write),
                _ => {}
            }
        }
        let ((attrs, read), mac) = file.zip(signature).context("a new file has no grant")?;
        let (ino, bytes) = (attrs.ino, vec![BYTE; MAX_IO]);
        let ticket = Ticket { ino, generation: attrs.generation, mac, stored: false };
        for offset in (0..size).step_by(MAX_IO) {
            self.call(
                Request::Write { ticket, offset, sync: false },
                &bytes[..MAX_IO.min((size - offset) as usize)],
            )
            .await?;
        }
        self.call(Request::Sync { ticket }, &[]).await?;
        let written = Some(Written { size, allocated: size, mtime: NOW, ctime: NOW });
        client.call(&meta::Request::Release { ino, written, writing: false }).await?;
        client.give_back().map(|()| Ticket {
            ino,
            generation: Generation(0),
            mac: read,
            stored: false,
        })
    }

    pub async fn read(&mut self, ticket: Ticket, offset: u64, len: u64) -> Result<()> {
        self.call(Request::Read { ticket, offset, len: len as u32 }, &[]).await?;
        let whole = self.buffer.len() as u64 == len && self.buffer.last() == Some(&BYTE);
        ensure!(whole, "inode {} does not have what was written", ticket.ino.0);
        Ok(())
    }
}
