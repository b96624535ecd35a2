//! A command's side of the protocol: finding the running servers, and asking them.

use super::protocol::{Command, IOD, MDS, TIMEOUT};
use crate::membership::{Ceph, ClusterMap, Role};
use crate::{
    config::{ClusterDir, KEYS},
    net::listen::connect_unix,
};
use anyhow::{anyhow, bail, ensure, Context, Result};
use kinfs_auth::connect_with;
use kinfs_proto::{hello::Channel, limits::MAX_LEASE, ClientId};
use serde::de::DeserializeOwned;
use std::collections::BTreeMap;
use std::io::{self, ErrorKind, Read, Write};
use std::{thread, time::Duration};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

/// The most bytes in an answer. The longest describes every mount that a server may have.
const MAX_ANSWER: u64 = 512 << 20;

/// Where one process may be.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Contact {
    /// A socket in the cluster's directory.
    Socket(&'static str),
    Address(String),
}

/// The way to the running servers of a cluster.
pub struct Contacts {
    cluster: ClusterDir,
    ceph: Option<Ceph>,
}

impl Contacts {
    /// Connects to Ceph, if the store of `cluster` is there.
    pub fn of(cluster: &ClusterDir) -> Result<Self> {
        Ok(Self { cluster: cluster.clone(), ceph: Ceph::for_command(cluster)? })
    }

    /// Reads the cluster map. None on a local store.
    pub fn cluster_map(&self) -> Result<Option<ClusterMap>> {
        self.ceph.as_ref().map(|ceph| ClusterMap::of(&ceph.map_object)).transpose()
    }

    /// On RADOS, makes the cluster's list of revoked credentials and its directory's the same.
    pub fn exchange_revoked(&self) -> Result<()> {
        let keys = self.cluster.path(KEYS);
        self.ceph.as_ref().map_or(Ok(()), |ceph| ceph.map_object.exchange_revoked(&keys))
    }

    /// Sends a command to each process that holds some of the `wanted` roles, all at once. `ask`
    /// makes the command from those roles. Gives the answers of the running processes, in order of
    /// role.
    pub fn ask_roles<T: DeserializeOwned + Send>(
        &self,
        wanted: impl Fn(Role) -> bool,
        ask: impl Fn(Vec<Role>) -> Command,
    ) -> Result<Vec<T>> {
        let mut contacts = BTreeMap::<_, Vec<_>>::new();
        let map = self.cluster_map()?;
        for (role, contact) in candidates(map.as_ref()).into_iter().filter(|it| wanted(it.0)) {
            contacts.entry(contact).or_default().push(role);
        }
        let mut contacts = Vec::from_iter(contacts);
        contacts.sort_by_key(|(_, roles)| roles[0]);
        let asks = contacts.into_iter().map(|(contact, roles)| (contact, ask(roles)));
        self.ask_each::<T>(asks.collect()).into_iter().filter_map(Result::transpose).collect()
    }

    /// Asks all the servers at once. Gives the answers in the same order, with none where no server
    /// is running.
    pub fn ask_each<T: DeserializeOwned + Send>(
        &self,
        asks: Vec<(Contact, Command)>,
    ) -> Vec<Result<Option<T>>> {
        thread::scope(|scope| {
            let asking = Vec::from_iter(
                asks.into_iter().map(|(whom, ask)| scope.spawn(move || self.ask::<T>(&whom, &ask))),
            );
            asking.into_iter().map(|it| it.join().expect("asking does not panic")).collect()
        })
    }

    /// The answer of the server at `contact`, if one is running.
    fn ask<T: DeserializeOwned>(&self, contact: &Contact, ask: &Command) -> Result<Option<T>> {
        let line = serde_json::to_string(ask)? + "\n";
        let limit = if let Command::Evict(_) = ask { MAX_LEASE + TIMEOUT } else { TIMEOUT };
        let (server, answer) = match contact {
            Contact::Socket(name) => (
                format!("the server on {}", self.cluster.dir().display()),
                self.over_socket(name, &line, limit),
            ),
            Contact::Address(address) => {
                (format!("the server at {address}"), self.over_tls(address, &line, limit)?)
            }
        };
        let text = match answer.map_err(|error| (error.kind(), error)) {
            Ok(text) => text,
            Err((ErrorKind::NotFound | ErrorKind::ConnectionRefused, _)) => return Ok(None),
            Err((ErrorKind::WouldBlock | ErrorKind::TimedOut, _)) => {
                bail!("{server} does not answer")
            }
            Err((_, error)) => bail!("cannot ask {server}: {error}"),
        };
        ensure!(!text.is_empty(), "{server} stopped before it had answered");
        let answer: Result<T, String> =
            serde_json::from_str(&text).context("the server's answer is unreadable")?;
        answer.map(Some).map_err(|reason| anyhow!(reason))
    }

    fn over_socket(&self, name: &str, line: &str, limit: Duration) -> io::Result<String> {
        let mut stream = connect_unix(self.cluster.dir(), name)?;
        stream.set_read_timeout(Some(limit))?;
        stream.write_all(line.as_bytes())?;
        io::read_to_string(stream.take(MAX_ANSWER))
    }

    /// Sends `line` over TLS. The outer error arose in this process, and the inner one on the
    /// connection.
    fn over_tls(&self, address: &str, line: &str, limit: Duration) -> Result<io::Result<String>> {
        let credential = self.cluster.keys()?.credential;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let answer = runtime.block_on(async {
            let connected = connect_with(address, &credential, Channel::Control, ClientId(0)).await;
            let failed = |failure: kinfs_auth::Failure| {
                io::Error::new(io::Error::from_raw_os_error(failure.errno).kind(), failure)
            };
            let (mut tls, mut text) = (connected.map_err(failed)?.stream, String::new());
            tls.write_all(line.as_bytes()).await?;
            tls.flush().await?;
            tokio::time::timeout(limit, tls.take(MAX_ANSWER).read_to_string(&mut text)).await??;
            Ok(text)
        });
        // A thread may be stuck in the resolver.
        runtime.shutdown_background();
        Ok(answer)
    }
}

/// Each role, with where it may be held. On RADOS, the cluster `map` says that.
pub fn candidates(map: Option<&ClusterMap>) -> Vec<(Role, Contact)> {
    let Some(map) = map else {
        let sockets = [(Role::Rank(0), MDS), (Role::Share(0), MDS), (Role::Share(0), IOD)];
        return sockets.map(|(role, name)| (role, Contact::Socket(name))).into();
    };
    let serving = map.holders().filter(|(_, holder)| holder.serves());
    serving.map(|(role, holder)| (role, Contact::Address(holder.address.clone()))).collect()
}
