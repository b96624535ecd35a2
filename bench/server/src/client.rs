//! A client that caches nothing: it finds each file by its path, and gives all back afterwards.

use crate::server::Server;
use anyhow::{bail, Context, Result};
use kinfs_auth::{connect_to, stream::read_message, Connection};
use kinfs_proto::hello::Channel;
use kinfs_proto::limits::MAX_BATCH;
use kinfs_proto::meta::{Caller, Fact, HeldName, NewInode, Notice, Outcome, Place, Reply, Request};
use kinfs_proto::{decode, to_frame, ClientId, HashKey, Ino, Kind, List, Name, NameHash, Position};
use kinfs_proto::{PrincipalId, RequestId, Time};
use std::collections::VecDeque;
use tokio::io::AsyncWriteExt;

pub const NOW: Time = Time { secs: 1, nanos: 0 };
pub const CALLER: Caller = Caller { root: true, checked: None, now: NOW };

pub fn place(dir: Ino, name: &str) -> Result<Place<'_>> {
    Ok(Place { dir, name: Name::new(name.as_bytes())? })
}

pub fn new_inode(kind: Kind) -> NewInode<'static> {
    let (uid, gid, xattrs) = (PrincipalId::ROOT, PrincipalId::ROOT, List::default());
    NewInode { kind, mode: 0o755, uid, gid, rdev: 0, target: b"", xattrs }
}

pub fn new_id() -> Result<ClientId> {
    Ok(ClientId(std::time::UNIX_EPOCH.elapsed()?.as_nanos() as u64))
}

pub struct Client {
    connection: Connection,
    /// The frames that leave with the next request.
    unsent: Vec<u8>,
    reply: Vec<u8>,
    sequence: u64,
    seen: Position,
    key: HashKey,
    pub root: Ino,
    /// The inodes that have not been given back.
    pub inodes: Vec<Ino>,
    names: Vec<HeldName>,
    /// The inode numbers that the client has been given.
    pub numbers: VecDeque<Ino>,
}

impl Client {
    pub async fn attach(server: &Server<'_>, id: ClientId) -> Result<Self> {
        Self::attach_at(server, id, "/").await
    }

    /// Attaches a client whose paths start at `path`, which the server's rank has.
    pub async fn attach_at(server: &Server<'_>, id: ClientId, path: &str) -> Result<Self> {
        let (address, rank) = (&server.address, server.rank.number());
        let connection = connect_to(address, server.credential(), Channel::Meta, rank, id).await?;
        let (unsent, reply, seen, key, root, inodes, names, numbers) = Default::default();
        // The sequence number is above that of any earlier connection of this client.
        let sequence = std::time::UNIX_EPOCH.elapsed()?.as_micros() as u64;
        let mut client =
            Self { connection, unsent, reply, sequence, seen, key, root, inodes, names, numbers };
        let attached =
            client.call(&Request::Attach { path: path.as_bytes(), root: None }).await?.outcome;
        let Outcome::Attached { session } = attached else { bail!("cannot attach: {attached:?}") };
        (client.key, client.root) = (session.key, session.root);
        client.inodes.clear();
        client.send(&Request::Ready)?;
        client.flush().await.map(|()| client)
    }

    pub async fn detach(mut self) -> Result<()> {
        self.call(&Request::Detach).await.map(drop)
    }

    pub fn send(&mut self, request: &Request<'_>) -> Result<()> {
        self.unsent.extend(to_frame(RequestId::NONE, request, 0)?);
        Ok(())
    }

    pub async fn flush(&mut self) -> Result<()> {
        if !self.unsent.is_empty() {
            self.connection.stream.write_all(&self.unsent).await?;
            self.connection.stream.flush().await?;
            self.unsent.clear();
        }
        Ok(())
    }

    /// Takes in one message. True if it is a reply.
    pub async fn receive(&mut self) -> Result<bool> {
        self.flush().await?;
        let (id, body) = read_message(&mut self.connection.stream).await?;
        self.seen.0 += 1;
        if id != RequestId::NONE {
            self.reply = body;
            return Ok(true);
        }
        match decode(&body)? {
            Notice::Invalidate { .. } => self.send(&Request::Ack { seen: self.seen })?,
            Notice::Reserved { first, count, .. } => {
                self.numbers.extend((first.0..first.0 + u64::from(count)).map(Ino))
            }
            _ => {}
        }
        Ok(false)
    }

    /// Sends `request`, and waits for its reply. Any failure is an error.
    pub async fn call(&mut self, request: &Request<'_>) -> Result<Reply<'_>> {
        self.sequence += 1;
        self.unsent.extend(to_frame(RequestId::new(self.sequence, 0), request, 0)?);
        while !self.receive().await? {}
        let reply: Reply = decode(&self.reply)?;
        if let Outcome::Failed { error } = reply.outcome {
            bail!("{request:?} has failed: {error:?}");
        }
        for fact in reply.facts.iter() {
            match fact {
                Fact::Inode { attrs, .. } if attrs.ino != self.root => self.inodes.push(attrs.ino),
                Fact::Name { place: Place { dir, name }, .. } if dir == self.root => {
                    self.names.push(HeldName { dir, hash: self.key.hash(name) })
                }
                _ => {}
            }
        }
        Ok(reply)
    }

    /// Ends every hold but that on the root, and so those on the names in them.
    pub fn give_back(&mut self) -> Result<()> {
        let (inodes, mut names) =
            (std::mem::take(&mut self.inodes), std::mem::take(&mut self.names));
        for inodes in inodes.chunks(MAX_BATCH) {
            let (inodes, accessed) = (List::new(inodes), List::default());
            self.send(&Request::GiveBack {
                seen: self.seen,
                inodes,
                names: List::new(&names),
                accessed,
            })?;
            names.clear();
        }
        Ok(())
    }

    /// Ends the hold on one name and its inode. The rest is kept for good.
    pub fn give_back_only(&mut self, Place { dir, name }: Place<'_>, ino: Ino) -> Result<()> {
        (self.inodes, self.names) = (vec![ino], vec![HeldName { dir, hash: self.key.hash(name) }]);
        self.give_back()
    }

    /// Holds each inode on `path`, in one request, and gives them in order with the last reply.
    pub async fn walk(&mut self, path: &str) -> Result<(Vec<Ino>, Reply<'_>)> {
        let (first, rest) = path.split_once('/').unwrap_or((path, ""));
        let request = Request::Walk { place: place(self.root, first)?, rest: rest.as_bytes() };
        let reply = self.call(&request).await?;
        let steps = reply.facts.iter().filter_map(|fact| match fact {
            Fact::Name { target, .. } => Some(target.map(|target| target.ino)),
            _ => None,
        });
        let steps =
            steps.collect::<Option<Vec<_>>>().filter(|s| s.len() == path.split('/').count());
        Ok((steps.with_context(|| format!("{path} is not there"))?, reply))
    }

    pub async fn last_on(&mut self, path: &str) -> Result<Ino> {
        Ok(self.walk(path).await?.0.pop().unwrap_or(self.root))
    }

    pub async fn stat(&mut self, path: &str) -> Result<()> {
        self.walk(path).await?;
        self.give_back()
    }

    /// Holds the new inode, in a directory that is held.
    pub async fn create_in(&mut self, dir: Ino, name: &str, kind: Kind) -> Result<Ino> {
        let (place, inode) = (place(dir, name)?, new_inode(kind));
        match self
            .call(&Request::Create { caller: CALLER, place, inode, write: false })
            .await?
            .outcome
        {
            Outcome::Inode { ino } => Ok(ino),
            other => bail!("cannot create {name}: {other:?}"),
        }
    }

    pub async fn create(&mut self, dir: &str, name: &str, kind: Kind) -> Result<()> {
        let dir = self.last_on(dir).await?;
        self.create_in(dir, name, kind).await?;
        self.give_back()
    }

    pub async fn remove(&mut self, dir: &str, name: &str, kind: Kind) -> Result<()> {
        let [.., parent, ino] = self.walk(&format!("{dir}/{name}")).await?.0[..] else {
            bail!("{name} has no directory")
        };
        let (place, directory) = (place(parent, name)?, kind == Kind::Directory);
        self.call(&Request::Remove { caller: CALLER, place, ino, directory }).await?;
        self.give_back()
    }

    /// Fetches every entry of a directory with its attributes, as for `ls -l`. Gives their number.
    pub async fn list(&mut self, path: &str) -> Result<usize> {
        let (dir, mut at, mut count) = (self.last_on(path).await?, NameHash::FIRST, 0);
        while at < NameHash::END {
            let request = Request::Prefetch { dir, at: Some(at), most: MAX_BATCH as u16 };
            // A prefetch is refused while a name in the directory is changing.
            if let Outcome::Fragments { next, entries, .. } = self.call(&request).await?.outcome {
                (at, count) = (next, count + entries.len());
            }
        }
        self.give_back().map(|()| count)
    }
}
