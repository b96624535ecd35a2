//! Messages, in the forms in which a lie changes them.

use std::io;

use kinfs_auth::stream::read_frame;
use kinfs_proto::{
    data, decode,
    hello::Channel,
    meta::{Fact, Outcome, Reply, Request},
    to_vec, Attrs, Header, List, RequestId, Wire,
};
use tokio::io::{AsyncRead, AsyncReadExt};

/// A message that need not keep to any limit.
#[derive(Clone)]
pub struct Frame {
    pub id: RequestId,
    pub body: Vec<u8>,
    pub payload: Vec<u8>,
}

impl Frame {
    pub fn new<'a>(id: RequestId, message: &impl Wire<'a>) -> Self {
        Self { id, body: to_vec(message), payload: Vec::new() }
    }

    pub(super) async fn read(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<Self> {
        let (Header { id, payload, .. }, body) = read_frame(stream).await?;
        let mut payload = vec![0; payload as usize];
        stream.read_exact(&mut payload).await?;
        Ok(Self { id, body, payload })
    }

    pub fn header(&self) -> Header {
        Header { body: self.body.len() as u32, payload: self.payload.len() as u32, id: self.id }
    }

    pub fn bytes(&self) -> Vec<u8> {
        self.bytes_under(self.header())
    }

    /// The frame's bytes, behind a header that may not be its own.
    pub fn bytes_under(&self, header: Header) -> Vec<u8> {
        [&to_vec(&header)[..], &self.body, &self.payload].concat()
    }
}

/// A message on its way to the module.
#[derive(Clone, Copy)]
pub struct Passing<'a> {
    pub channel: Channel,
    /// The body of its request. A notice has none.
    pub request: &'a [u8],
    pub reply: &'a Frame,
}

impl<'a> Passing<'a> {
    /// The message, if it is a reply of the metadata server.
    pub fn meta(self) -> Option<Exchange<'a>> {
        let request = decode(self.request).ok().filter(|_| self.channel == Channel::Meta)?;
        let Reply { outcome, facts, clock } = decode(&self.reply.body).ok()?;
        Some(Exchange { id: self.reply.id, request, outcome, facts: facts.iter().collect(), clock })
    }

    /// The request, if the message is a reply of the I/O server.
    pub fn data(self) -> Option<data::Request> {
        decode(self.request).ok().filter(|_| self.channel != Channel::Meta)
    }
}

/// A request to the metadata server, and its reply.
pub struct Exchange<'a> {
    pub id: RequestId,
    pub request: Request<'a>,
    pub outcome: Outcome<'a>,
    pub facts: Vec<Fact<'a>>,
    pub clock: kinfs_proto::Time,
}

impl Exchange<'_> {
    pub fn frame(&self) -> Frame {
        Frame::new(
            self.id,
            &Reply { outcome: self.outcome, facts: List::new(&self.facts), clock: self.clock },
        )
    }

    /// Whether the request is a lookup of `name`.
    pub fn looks_up(&self, name: &str) -> bool {
        matches!(self.request, Request::Lookup { place } if place.name.as_bytes() == name.as_bytes())
    }

    /// Changes the inode that was asked about, found or made, if the reply describes it. The
    /// outcome and the names follow it.
    pub fn change_inode(&mut self, change: impl FnOnce(&mut Attrs)) -> Option<()> {
        let Outcome::Inode { ino: subject } = &mut self.outcome else { return None };
        let attrs = self.facts.iter_mut().find_map(|fact| match fact {
            Fact::Inode { attrs, .. } if attrs.ino == *subject => Some(attrs),
            _ => None,
        })?;
        change(attrs);
        let (old, Attrs { ino, kind, .. }) = (std::mem::replace(subject, attrs.ino), *attrs);
        for fact in &mut self.facts {
            match fact {
                Fact::Name { target: Some(target), .. } if target.ino == old => {
                    (target.ino, target.kind) = (ino, kind);
                }
                _ => {}
            }
        }
        Some(())
    }
}
