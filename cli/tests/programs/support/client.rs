//! The least of a client: requests out, replies in.

use super::*;
use kinfs_auth::stream::read_frame;
use kinfs_proto::data::{Reply, Request};
use kinfs_proto::Wire;
use std::io;
use tokio::io::{AsyncRead, AsyncWrite};

/// This limit turns a hang into a failure.
const TIMEOUT: Duration = Duration::from_secs(120);

pub trait Stream: AsyncRead + AsyncWrite + Unpin {}
impl<T: AsyncRead + AsyncWrite + Unpin> Stream for T {}

pub struct Client {
    pub stream: Box<dyn Stream>,
    pub iod: String,
    /// The bytes that the metadata server has reserved for inline files.
    pub reserved: u64,
    channel: Channel,
    pub sequence: u64,
}

pub struct Frame {
    pub id: RequestId,
    pub body: Vec<u8>,
    pub payload: Vec<u8>,
}

impl Client {
    pub async fn new(server: &Served, host: &Credential, channel: Channel, mount: u64) -> Self {
        Self::at(&server.address, host, (channel, 0), mount).await
    }

    /// A client of whichever of `servers` serves `shard`.
    pub async fn at(
        servers: &str,
        host: &Credential,
        (channel, shard): (Channel, u8),
        mount: u64,
    ) -> Self {
        let connection = connect_to(servers, host, channel, shard, ClientId(mount));
        let connection = connection.await.unwrap();
        let iod = connection.iod.clone();
        let stream: Box<dyn Stream> = match channel {
            Channel::ClearData => Box::new(connection.into_parts().unwrap().0),
            _ => Box::new(connection.stream),
        };
        Self { stream, iod, reserved: 0, channel, sequence: 0 }
    }

    pub async fn send<'a>(&mut self, id: RequestId, message: &impl Wire<'a>, payload: &[u8]) {
        let frame = [&to_frame(id, message, payload.len()).unwrap(), payload].concat();
        self.stream.write_all(&frame).await.unwrap();
        self.stream.flush().await.unwrap();
    }

    pub async fn receive(&mut self) -> io::Result<Frame> {
        let frame = tokio::time::timeout(TIMEOUT, read_frame(&mut self.stream));
        let (header, body) = frame.await.expect("the server is silent")?;
        let mut payload = vec![0; header.payload as usize];
        self.stream.read_exact(&mut payload).await?;
        if self.channel == Channel::Meta && header.id == RequestId::NONE {
            if let Notice::Reserved { bytes, .. } = decode(&body).unwrap() {
                self.reserved += u64::from(bytes);
            }
        }
        Ok(Frame { id: header.id, body, payload })
    }

    /// Reads until the server ends the connection.
    pub async fn await_end(&mut self) {
        while self.receive().await.is_ok() {}
    }

    /// Sends a request, and waits for its reply.
    pub async fn call<'a>(&mut self, message: &impl Wire<'a>, payload: &[u8]) -> Frame {
        self.sequence += 1;
        let id = RequestId::new(self.sequence, 0);
        self.send(id, message, payload).await;
        self.reply_to(id).await
    }

    /// Skips notices until the reply to `id`.
    pub async fn reply_to(&mut self, id: RequestId) -> Frame {
        loop {
            let frame = self.receive().await.unwrap();
            if frame.id == id {
                return frame;
            }
        }
    }

    pub async fn ask(&mut self, request: Request) -> Reply {
        decode(&self.call(&request, &[]).await.body).unwrap()
    }

    pub async fn write(&mut self, ticket: Ticket, offset: u64, bytes: &[u8]) -> Reply {
        decode(&self.call(&Request::Write { ticket, offset, sync: false }, bytes).await.body)
            .unwrap()
    }

    pub async fn read(&mut self, ticket: Ticket, offset: u64, len: u32) -> Vec<u8> {
        let mut frame = self.call(&Request::Read { ticket, offset, len }, &[]).await;
        assert_eq!(decode(&frame.body), Ok(Reply::Data));
        assert!(frame.payload.len() <= len as usize);
        frame.payload.resize(len as usize, 0);
        frame.payload
    }
}
