//! The metadata server's thread, which runs the engine and all its connections.

mod connection;
mod damage;
mod driver;
mod outage;
mod outbox;

pub use driver::Event;
pub use outage::Open;

use crate::{accept::Tls, link::Job};
use anyhow::Result;
use driver::Driver;
use kinfs_auth::{Identity, TicketKey};
use kinfs_mds::{ConnId, Engine, Host, Signer};
use kinfs_proto::{data::Mac, ClientId, Generation, Ino};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::{io, sync::Arc, thread};
use tokio::runtime::{Builder, Handle};
use tokio::sync::{mpsc, oneshot, Notify};
use tokio::task::JoinHandle;

/// Inputs that wait for the engine, and so the most in one round.
const QUEUE: usize = 1024;

/// The way into the thread.
pub struct Meta {
    runtime: Handle,
    events: mpsc::Sender<Event>,
    next_conn: AtomicU64,
}

/// The thread itself, which stops when this is dropped.
pub struct MetaThread {
    stop: Option<oneshot::Sender<()>>,
    thread: Option<thread::JoinHandle<()>>,
    ended: oneshot::Receiver<()>,
}

/// Signs the engine's tickets.
pub struct Tickets(pub TicketKey);

impl Signer for Tickets {
    fn sign(&self, host: &[u8; 16], ino: Ino, generation: Generation) -> Mac {
        self.0.sign(host, ino, generation)
    }
}

impl Meta {
    /// Starts the thread. The engine's store signals `progress`, and its work for the I/O server
    /// goes to `jobs`. After a fault, `open` makes another.
    pub fn start(
        (mut engine, mut open): (Engine, Open),
        progress: Arc<Notify>,
        jobs: mpsc::UnboundedSender<Job>,
    ) -> Result<(Self, MetaThread)> {
        let runtime = Builder::new_current_thread().enable_all().build()?;
        let (events, mut inbox) = mpsc::channel(QUEUE);
        let meta = Self { runtime: runtime.handle().clone(), events, next_conn: AtomicU64::new(1) };
        let (stop, stopped) = oneshot::channel();
        let (alive, ended) = oneshot::channel();
        let thread = thread::Builder::new().name("kinfs-mds".into()).spawn(move || {
            // As a task it takes its turn after the connections that are ready, and so handles
            // all their messages in one round.
            let driver: JoinHandle<Option<()>> = runtime.spawn(async move {
                let _alive: oneshot::Sender<()> = alive;
                loop {
                    let failed =
                        Driver::new(engine, jobs.clone()).run(&mut inbox, &progress).await?;
                    engine = outage::sit_out(failed, &mut inbox, &mut open).await?;
                }
            });
            runtime.block_on(async {
                tokio::select! {
                    _ = driver => {}
                    _ = stopped => {}
                }
            });
        })?;
        Ok((meta, MetaThread { stop: Some(stop), thread: Some(thread), ended }))
    }

    /// Serves a connection that has been welcomed, until it ends.
    pub async fn serve(&self, tls: Tls, identity: &Identity, client: ClientId) -> io::Result<()> {
        let Identity::Host(access) = identity.clone() else {
            return Err(io::ErrorKind::PermissionDenied.into());
        };
        let host = Host {
            ip: tls.get_ref().0.get_ref().peer_addr()?.ip().into(),
            name: access.name,
            id: identity.id(),
            subtree: access.subtree.strip_suffix(b"/").unwrap_or(&access.subtree).into(),
            read_only: access.read_only,
            root_squash: access.root_squash,
        };
        let conn = ConnId(self.next_conn.fetch_add(1, Relaxed));
        let serving = connection::serve(tls, conn, client, host, self.events.clone());
        self.runtime.spawn(serving).await.unwrap_or(Ok(()))
    }

    /// Where the I/O server's answers go.
    pub fn events(&self) -> mpsc::Sender<Event> {
        self.events.clone()
    }

    /// The engine's counters, or none if it has stopped.
    pub async fn stats(&self) -> Vec<(&'static str, u64)> {
        let (reply, stats) = oneshot::channel();
        self.events.send(Event::Stats(reply)).await.ok();
        stats.await.unwrap_or_default()
    }
}

impl MetaThread {
    /// Waits until the engine cannot go on.
    pub async fn failure(&mut self) -> anyhow::Error {
        (&mut self.ended).await.ok();
        anyhow::anyhow!("the metadata server crashed")
    }
}

impl Drop for MetaThread {
    fn drop(&mut self) {
        drop(self.stop.take());
        self.thread.take().map(thread::JoinHandle::join);
    }
}
