//! A command's side of [`crate::control`]: finding the running servers, and asking them.

use crate::admin::control::{short_path, Ask, IOD, MDS, TIMEOUT};
use crate::membership::{Ceph, Office, View};
use crate::Cluster;
use anyhow::{anyhow, bail, ensure, Context, Result};
use kinfs_auth::connect_with;
use kinfs_proto::{hello::Channel, limits::MAX_LEASE, ClientId};
use serde::de::DeserializeOwned;
use std::collections::BTreeMap;
use std::io::{self, ErrorKind, Read, Write};
use std::{fs::File, os::unix::net::UnixStream, thread, time::Duration};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

/// Bytes in an answer. The longest describes every mount that a server may have.
const MAX_ANSWER: u64 = 512 << 20;

/// Where one process may be.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Contact {
    /// A socket in the cluster's directory.
    Socket(&'static str),
    Address(String),
}

impl Cluster {
    /// Asks each process that holds some of the `wanted` offices what `ask` makes of those, all at
    /// once. Gives the answers of those that are running, in order of office.
    pub(crate) fn canvass<T: DeserializeOwned + Send>(
        &self,
        ceph: Option<&Ceph>,
        wanted: impl Fn(Office) -> bool,
        ask: impl Fn(Vec<Office>) -> Ask,
    ) -> Result<Vec<T>> {
        let mut contacts = BTreeMap::<_, Vec<_>>::new();
        let view = ceph.map(|ceph| View::of(&ceph.board)).transpose()?;
        for (office, contact) in candidates(view.as_ref()).into_iter().filter(|it| wanted(it.0)) {
            contacts.entry(contact).or_default().push(office);
        }
        let mut contacts = Vec::from_iter(contacts);
        contacts.sort_by_key(|(_, offices)| offices[0]);
        let asks = contacts.into_iter().map(|(contact, offices)| (contact, ask(offices)));
        self.ask_each::<T>(asks.collect()).into_iter().filter_map(Result::transpose).collect()
    }

    /// Asks all at once. Gives the answers in the same order, with none where no server is running.
    pub(crate) fn ask_each<T: DeserializeOwned + Send>(
        &self,
        asks: Vec<(Contact, Ask)>,
    ) -> Vec<Result<Option<T>>> {
        thread::scope(|scope| {
            let asking = Vec::from_iter(
                asks.into_iter().map(|(whom, ask)| scope.spawn(move || self.ask::<T>(&whom, &ask))),
            );
            asking.into_iter().map(|it| it.join().expect("asking does not panic")).collect()
        })
    }

    /// The answer of the server at `contact`, if one is running.
    fn ask<T: DeserializeOwned>(&self, contact: &Contact, ask: &Ask) -> Result<Option<T>> {
        let line = serde_json::to_string(ask)? + "\n";
        let patience = if let Ask::Evict(_) = ask { MAX_LEASE + TIMEOUT } else { TIMEOUT };
        let (server, answer) = match contact {
            Contact::Socket(name) => (
                format!("the server on {}", self.dir().display()),
                self.over_socket(name, &line, patience),
            ),
            Contact::Address(address) => {
                (format!("the server at {address}"), self.over_tls(address, &line, patience)?)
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

    fn over_socket(&self, name: &str, line: &str, patience: Duration) -> io::Result<String> {
        let dir = File::open(self.dir())?;
        let mut stream = UnixStream::connect(short_path(&dir, name))?;
        stream.set_read_timeout(Some(patience))?;
        stream.write_all(line.as_bytes())?;
        io::read_to_string(stream.take(MAX_ANSWER))
    }

    /// The outer error is one of this end.
    fn over_tls(
        &self,
        address: &str,
        line: &str,
        patience: Duration,
    ) -> Result<io::Result<String>> {
        let credential = self.keys()?.credential;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let answer = runtime.block_on(async {
            let connected = connect_with(address, &credential, Channel::Control, ClientId(0)).await;
            let failed = |failure: kinfs_auth::Failure| {
                io::Error::new(io::Error::from_raw_os_error(failure.errno).kind(), failure)
            };
            let (mut tls, mut text) = (connected.map_err(failed)?.stream, String::new());
            tls.write_all(line.as_bytes()).await?;
            tls.flush().await?;
            tokio::time::timeout(patience, tls.take(MAX_ANSWER).read_to_string(&mut text))
                .await??;
            Ok(text)
        });
        // A thread may be stuck in the resolver.
        runtime.shutdown_background();
        Ok(answer)
    }
}

/// Each office, with where it may be held: by the `view` of the board, if the store is in RADOS.
pub fn candidates(view: Option<&View>) -> Vec<(Office, Contact)> {
    let Some(view) = view else {
        let sockets = [(Office::Rank(0), MDS), (Office::Share(0), MDS), (Office::Share(0), IOD)];
        return sockets.map(|(office, name)| (office, Contact::Socket(name))).into();
    };
    let serving = view.holders().filter(|(_, holder)| holder.serves());
    serving.map(|(office, holder)| (office, Contact::Address(holder.address.clone()))).collect()
}
