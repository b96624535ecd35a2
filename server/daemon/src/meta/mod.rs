//! The metadata server's thread, which runs the engine and all its connections.

mod connection;
mod damage;
mod driver;
mod host_budget;
mod interval;
pub mod jobs;
mod outage;
mod outbox;
mod starter;
pub mod upstream;

pub use driver::Event;
pub use starter::Starter;

use crate::{membership::Tenure, net::accept::Tls, net::admission::Seat};
use anyhow::{Context, Result};
use driver::{Cause, Driver, Stopped};
use host_budget::Share;
use jobs::Job;
use kinfs_auth::{Access, Identity, PerKey};
use kinfs_mds::{ConnId, Engine, Host};
use kinfs_proto::{hello::Hello, limits::MAX_QUEUED, ClientId, Rank};
use kinfs_store::maps::BlockingAdapter;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::{future::pending, io, sync::Arc, thread};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::runtime::{Builder, Handle};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::JoinHandle;

/// The way into the thread.
pub struct Meta {
    pub rank: Rank,
    pub tenure: Tenure,
    runtime: Handle,
    events: mpsc::Sender<Event>,
    fault: watch::Receiver<Option<String>>,
    next_conn: AtomicU64,
    /// By the host's name.
    shares: PerKey<String, Share>,
}

/// The thread itself, which stops when this is dropped.
pub struct MetaThread {
    stop: Option<oneshot::Sender<()>>,
    thread: Option<thread::JoinHandle<()>>,
    ended: oneshot::Receiver<()>,
}

impl Meta {
    /// Opens the store, and starts the thread. Without `tenure` nothing leaves it. The engine's work
    /// for the I/O server goes to `jobs`.
    pub fn start(
        starter: Starter,
        tenure: Tenure,
        jobs: mpsc::UnboundedSender<Job>,
    ) -> Result<(Self, MetaThread)> {
        let Starter { store, rank, .. } = &starter;
        let first = store.prepare(*rank).and_then(|()| Ok(starter.open()?));
        let first = first.with_context(|| store.cannot_open())?;
        let runtime = Builder::new_current_thread().enable_all().build()?;
        let (events, inbox) = mpsc::channel(MAX_QUEUED);
        let (next_conn, shares) = (AtomicU64::new(1), PerKey::default());
        let meta = Self {
            rank: *rank,
            tenure: tenure.clone(),
            runtime: runtime.handle().clone(),
            events,
            fault: starter.fault.subscribe(),
            next_conn,
            shares,
        };
        let (stop, stopped) = oneshot::channel();
        let (alive, ended) = oneshot::channel();
        let thread = thread::Builder::new().name("kinfs-mds".into()).spawn(move || {
            // As a task it takes its turn after the connections that are ready, and so handles
            // all their messages in one round.
            let driver: JoinHandle<Option<()>> = runtime.spawn(async move {
                let _alive: oneshot::Sender<()> = alive;
                drive(first, Arc::new(starter), (inbox, jobs), tenure).await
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
    pub async fn serve(&self, tls: Tls, seat: Seat, hello: Hello) -> io::Result<()> {
        let (identity, client) = (&seat.pass.identity, hello.client);
        let access = match identity.clone() {
            Identity::Host(access) => access,
            Identity::Server => {
                let name = Rank::from_bits(!client.0).to_string();
                Access { name, subtree: Vec::new(), read_only: true, root_squash: false }
            }
        };
        let host = Host {
            ip: tls.get_ref().0.socket.get_ref().peer_addr()?.ip().into(),
            name: access.name,
            id: identity.id(),
            subtree: access.subtree.strip_suffix(b"/").unwrap_or(&access.subtree).into(),
            read_only: access.read_only,
            root_squash: access.root_squash,
            terms: seat.pass.terms,
            boot: hello.boot,
        };
        let conn = ConnId(self.next_conn.fetch_add(1, Relaxed));
        let share = self.shares.of(host.name.clone(), Share::default);
        let serving = connection::serve(tls, (seat, share), conn, client, host, self.events());
        self.runtime.spawn(serving).await.unwrap_or(Ok(()))
    }

    /// Gives the engine a connection to the root's rank, until that ends.
    pub async fn follow(&self, stream: impl AsyncRead + AsyncWrite) -> io::Result<()> {
        let (conn, client) =
            (ConnId(self.next_conn.fetch_add(1, Relaxed)), ClientId::of_rank(self.rank));
        let share = self.shares.of(Rank::ROOT.to_string(), Share::default);
        connection::carry(stream, (pending(), share), (conn, client, None), self.events()).await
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

    /// Why its store cannot be used, if that is so.
    pub fn fault(&self) -> Option<String> {
        self.fault.borrow().clone()
    }

    /// Ends the engine, and waits until none of its jobs is under way.
    pub async fn halt(&self) {
        let (asker, ended) = oneshot::channel();
        self.events.send(Event::Halt(asker)).await.ok();
        ended.await.ok();
    }
}

/// Drives one engine after another, until the metadata server is to end.
async fn drive(
    (mut engine, mut pace): (Engine, BlockingAdapter),
    starter: Arc<Starter>,
    (mut inbox, jobs): (mpsc::Receiver<Event>, mpsc::UnboundedSender<Job>),
    tenure: Tenure,
) -> Option<()> {
    loop {
        let driver = Driver::new(engine, jobs.clone(), tenure.clone(), starter.encrypt);
        let Stopped { engine: last, cause, unanswered } =
            driver.run(&mut inbox, &starter.progress).await?;
        (engine, pace) = match cause {
            Cause::Fault(fault) => {
                drop(last);
                outage::sit_out((fault, unanswered), &mut inbox, &starter).await?
            }
            Cause::Transfer => {
                let own = starter.clone();
                let succeed = move || own.succeed(last, &pace).map(|next| (next, pace));
                match interval::run(unanswered, &mut inbox, succeed).await? {
                    Ok(next) => next,
                    Err(fault) => outage::sit_out((fault, 0), &mut inbox, &starter).await?,
                }
            }
            Cause::Halt(_asker) => {
                return interval::run(unanswered, &mut inbox, || drop(last)).await
            }
        };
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
