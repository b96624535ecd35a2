//! A client on the host that caches nothing. It makes what the guests work on, far faster than
//! they could, and checks what they made.

use std::time::Duration;

use anyhow::{bail, ensure, Context, Result};
use kinfs_auth::{connect_with, stream::read_message, Connection, Credential};
use kinfs_proto::{
    decode,
    hello::Channel,
    limits::SLOTS,
    meta::{Caller, Fact, NewInode, Outcome, Place, Reply, Request},
    to_frame, ClientId, HashKey, Ino, Kind, List, Name, PrincipalId, RequestId, Time,
};
use tokio::{
    io::AsyncWriteExt,
    runtime::{Builder, Runtime},
    time::timeout,
};

const CALLER: Caller = Caller { root: true, checked: None, now: Time { secs: 1, nanos: 0 } };
/// The time limit of one round of requests.
const TIMEOUT: Duration = Duration::from_secs(120);

pub struct Loader {
    connection: Connection,
    runtime: Runtime,
    sequence: u64,
    key: HashKey,
}

impl Loader {
    pub fn attach(address: &str, credential: &Credential) -> Result<Self> {
        let runtime = Builder::new_current_thread().enable_all().build()?;
        let client = ClientId(std::time::UNIX_EPOCH.elapsed()?.as_nanos() as u64);
        let connection =
            runtime.block_on(connect_with(address, credential, Channel::Meta, client))?;
        let mut loader = Self { connection, runtime, sequence: 0, key: HashKey { k0: 0, k1: 0 } };
        let replies = loader.call(&[Request::Attach { path: b"/", root: None }])?;
        loader.key = match decode::<Reply>(&replies[0])?.outcome {
            Outcome::Attached { session } => session.key,
            other => bail!("cannot attach to {address}: {other:?}"),
        };
        let ready = to_frame(RequestId::NONE, &Request::Ready, 0)?;
        loader.runtime.block_on(loader.connection.stream.write_all(&ready))?;
        Ok(loader)
    }

    pub fn detach(mut self) -> Result<()> {
        self.call(&[Request::Detach]).map(drop)
    }

    /// Makes `names` in `dir`, which is the root or was made by this client.
    pub fn create(
        &mut self,
        dir: Ino,
        mut names: Vec<String>,
        kind: Kind,
    ) -> Result<Vec<(String, Ino)>> {
        // In this order each commit touches few pages of the server's store.
        names.sort_by_cached_key(|name| {
            Name::new(name.as_bytes()).ok().map(|name| self.key.hash(name))
        });
        let (uid, gid, xattrs) = (PrincipalId::ROOT, PrincipalId::ROOT, List::default());
        let inode = NewInode { kind, mode: 0o755, uid, gid, rdev: 0, target: b"", xattrs };
        let mut inodes = Vec::with_capacity(names.len());
        for round in names.chunks(SLOTS) {
            let requests = round.iter().map(|name| {
                Ok(Request::Create {
                    caller: CALLER,
                    place: place(dir, name)?,
                    inode,
                    write: false,
                })
            });
            for reply in self.call(&requests.collect::<Result<Vec<_>>>()?)? {
                match decode::<Reply>(&reply)?.outcome {
                    Outcome::Inode { ino } => inodes.push(ino),
                    other => bail!("the host cannot create: {other:?}"),
                }
            }
        }
        Ok(names.into_iter().zip(inodes).collect())
    }

    /// How many entries the root's directory `name` has, if it is there.
    pub fn entries(&mut self, name: &str) -> Result<Option<u64>> {
        let replies = self.call(&[Request::Lookup { place: place(Ino::ROOT, name)? }])?;
        let reply: Reply = decode(&replies[0])?;
        let ino = match reply.outcome {
            Outcome::Inode { ino } => ino,
            Outcome::Absent => return Ok(None),
            other => bail!("the host cannot look up {name}: {other:?}"),
        };
        let size = reply.facts.iter().find_map(|fact| match fact {
            Fact::Inode { attrs, .. } if attrs.ino == ino => Some(attrs.size),
            _ => None,
        });
        size.map(Some).with_context(|| format!("the server does not describe {name}"))
    }

    /// Sends at most [`SLOTS`] requests at once, and returns their replies in the same order.
    fn call(&mut self, requests: &[Request<'_>]) -> Result<Vec<Vec<u8>>> {
        self.sequence += 1;
        let mut frames = Vec::new();
        for (slot, request) in requests.iter().enumerate() {
            frames.extend(to_frame(RequestId::new(self.sequence, slot), request, 0)?);
        }
        let stream = &mut self.connection.stream;
        let exchange = async {
            stream.write_all(&frames).await?;
            stream.flush().await?;
            let mut replies = Vec::new();
            while replies.len() < requests.len() {
                // Notices need no answer, since no other client is there while this one is.
                replies.extend(
                    Some(read_message(stream).await?).filter(|(id, _)| *id != RequestId::NONE),
                );
            }
            replies.sort_by_key(|&(id, _)| id);
            let last = RequestId::new(self.sequence, requests.len() - 1);
            ensure!(
                replies.last().is_some_and(|&(id, _)| id == last),
                "the server answered what was not asked"
            );
            Ok(replies.into_iter().map(|(_, body)| body).collect())
        };
        self.runtime
            .block_on(async { timeout(TIMEOUT, exchange).await.context("the server is silent")? })
    }
}

fn place(dir: Ino, name: &str) -> Result<Place<'_>> {
    Ok(Place { dir, name: Name::new(name.as_bytes())? })
}
