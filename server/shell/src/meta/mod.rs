//! The metadata server's thread, which runs the engine and all its connections.

mod connection;
mod damage;
mod driver;
mod outage;
mod outbox;
mod share;

pub use driver::Event;
pub use outage::Open;

use crate::{accept::Tls, admission::Seat, link::Job};
use anyhow::{Context, Result};
use driver::Driver;
use kinfs_auth::{Identity, Shares, TicketKey};
use kinfs_mds::{ConnId, Engine, Host, Signer};
use kinfs_proto::{data::Mac, limits::MAX_QUEUED, ClientId, Generation, Ino};
use share::Share;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::{io, sync::Arc, thread};
use tokio::runtime::{Builder, Handle};
use tokio::sync::{mpsc, oneshot, Notify};
use tokio::task::JoinHandle;

/// The way into the thread.
pub struct Meta {
    runtime: Handle,
    events: mpsc::Sender<Event>,
    next_conn: AtomicU64,
    /// By the host's name.
    shares: Shares<String, Share>,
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
        let (events, mut inbox) = mpsc::channel(MAX_QUEUED);
        let (next_conn, shares) = (AtomicU64::new(1), Shares::default());
        let meta = Self { runtime: runtime.handle().clone(), events, next_conn, shares };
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
    pub async fn serve(&self, tls: Tls, seat: Seat, client: ClientId) -> io::Result<()> {
        let identity = &seat.pass.identity;
        let Identity::Host(access) = identity.clone() else {
            return Err(io::ErrorKind::PermissionDenied.into());
        };
        let host = Host {
            ip: tls.get_ref().0.socket.get_ref().peer_addr()?.ip().into(),
            name: access.name,
            id: identity.id(),
            subtree: access.subtree.strip_suffix(b"/").unwrap_or(&access.subtree).into(),
            read_only: access.read_only,
            root_squash: access.root_squash,
            terms: seat.pass.terms,
        };
        let conn = ConnId(self.next_conn.fetch_add(1, Relaxed));
        let share = self.shares.of(host.name.clone(), Share::default);
        let serving = connection::serve(tls, (seat, share), conn, client, host, self.events());
        self.runtime.spawn(serving).await.unwrap_or(Ok(()))
    }

    /// Where the I/O server's answers go.
    pub fn events(&self) -> mpsc::Sender<Event> {
        self.events.clone()
    }

    /// Runs `work` on the engine's thread, after all that is waiting for it.
    pub async fn visit<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Engine) -> T + Send + 'static,
    ) -> Result<T> {
        let (reply, result) = oneshot::channel();
        let visit = Event::Visit(Box::new(|engine| drop(reply.send(work(engine)))));
        self.events.send(visit).await.ok();
        result.await.ok().context("the metadata store has failed; see the server's log")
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
