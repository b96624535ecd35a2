//! [`Contents`] over a connection, when the I/O server is a process of its own. Each question gets
//! one answer, and the freeze ends with the connection.

use super::contents::{Chunk, Contents, Freezer, ReadError};
use super::STALL;
use crate::net::Tls;
use anyhow::{anyhow, Context, Result};
use kinfs_auth::stream::{malformed, read_frame, read_message, write_message};
use kinfs_auth::{connect_with, Connection, Credential};
use kinfs_proto::{decode, hello::Channel, to_frame, wire_enum, ClientId, Ino, RequestId};
use std::{io, ops::Range};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::runtime::{Builder, Runtime};
use tokio::task::block_in_place;

wire_enum! {
    pub enum Question {
        /// Does the slow part of freezing.
        1 => Prepare,
        2 => Freeze { end: Ino },
        3 => Read { ino: Ino, start: u64, end: u64, stored: bool },
    }
}

wire_enum! {
    pub enum Answer<'a> {
        0 => Failed { reason: &'a str },
        1 => Done,
        /// The payload has the bytes.
        2 => Data { offset: u64 },
        3 => Unreadable { ino: Ino, cause: &'a str },
    }
}

/// Answers a metadata server, until it hangs up.
pub async fn serve_contents(freezer: &Freezer, mut tls: Tls) -> io::Result<()> {
    let mut local = None;
    loop {
        let (id, body) = read_message(&mut tls).await?;
        let question = decode(&body).map_err(malformed)?;
        let done = |result: Result<()>| result.map(|()| None).map_err(ReadError::Other);
        let chunk = block_in_place(|| match (question, &mut local) {
            (Question::Prepare, local) => done(freezer.prepare().map(|new| *local = Some(new))),
            (Question::Freeze { end }, Some(local)) => done(local.freeze(end)),
            (Question::Read { ino, start, end, stored }, Some(local)) => {
                local.read(ino, start..end, stored)
            }
            (Question::Freeze { .. } | Question::Read { .. }, None) => {
                done(Err(anyhow!("nothing is prepared")))
            }
        });
        let frame = |answer: Answer<'_>, len| to_frame(id, &answer, len).map_err(malformed);
        let (head, payload) = match chunk {
            Ok(Some((offset, bytes))) => (frame(Answer::Data { offset }, bytes.len()), bytes),
            Ok(None) => (frame(Answer::Done, 0), Vec::new()),
            Err(ReadError::Unreadable(ino, cause)) => {
                (frame(Answer::Unreadable { ino, cause: &cause }, 0), Vec::new())
            }
            Err(ReadError::Other(error)) => {
                (frame(Answer::Failed { reason: &format!("{error:#}") }, 0), Vec::new())
            }
        };
        tls.write_all(&head?).await?;
        tls.write_all(&payload).await?;
        tls.flush().await?;
    }
}

pub struct Remote {
    connection: Connection,
    /// A runtime of its own, since the server's may end first.
    runtime: Runtime,
}

impl Remote {
    pub fn connect(address: &str, credential: &Credential) -> Result<Self> {
        let runtime = Builder::new_current_thread().enable_all().build()?;
        let connecting = connect_with(address, credential, Channel::Backup, ClientId(0));
        let connection = runtime.block_on(connecting).context("cannot reach the I/O server")?;
        let mut remote = Self { connection, runtime };
        remote.order(Question::Prepare).map(|()| remote)
    }

    fn order(&mut self, question: Question) -> Result<()> {
        self.ask(question).map(drop).map_err(|error| match error {
            ReadError::Unreadable(_, cause) => anyhow!(cause),
            ReadError::Other(error) => error,
        })
    }

    fn ask(&mut self, question: Question) -> Chunk {
        let stream = &mut self.connection.stream;
        let exchange = async {
            write_message(stream, RequestId::NONE, &question).await?;
            let (header, body) = read_frame(stream).await?;
            let mut payload = vec![0; header.payload as usize];
            stream.read_exact(&mut payload).await?;
            io::Result::Ok(match decode(&body).map_err(malformed)? {
                Answer::Failed { reason } => Err(ReadError::Other(anyhow!("{reason}"))),
                Answer::Done => Ok(None),
                Answer::Data { offset } => Ok(Some((offset, payload))),
                Answer::Unreadable { ino, cause } => Err(ReadError::Unreadable(ino, cause.into())),
            })
        };
        let answer = self.runtime.block_on(async { tokio::time::timeout(STALL, exchange).await? });
        answer.context("lost the I/O server").map_err(ReadError::Other)?
    }
}

impl Contents for Remote {
    fn freeze(&mut self, end: Ino) -> Result<()> {
        self.order(Question::Freeze { end })
    }

    fn read(&mut self, ino: Ino, range: Range<u64>, stored: bool) -> Chunk {
        self.ask(Question::Read { ino, start: range.start, end: range.end, stored })
    }
}
