//! The metadata server's thread, and the handle through which the rest of the process reaches it.

use super::driver::{Cause, Driver, Stopped};
use super::{
    connection::Connection, host_budget::HostBudget, jobs::Job, outage, pause, Event, Starter,
};
use crate::limits::MAX_QUEUED;
use crate::{
    membership::LeaderLease,
    net::{move_to_runtime, Inbound, UNBUFFERED},
};
use anyhow::{Context, Result};
use kinfs_auth::{Access, Identity, PerKey};
use kinfs_mds::{ConnId, Engine, Host};
use kinfs_proto::{ClientId, Rank};
use kinfs_store::maps::BlockingAdapter;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::{future::pending, io, sync::Arc, thread};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::runtime::{Builder, Handle};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::JoinHandle;

/// The handle of the metadata server's thread.
pub struct Meta {
    rank: Rank,
    lease: LeaderLease,
    runtime: Handle,
    events: mpsc::Sender<Event>,
    fault: watch::Receiver<Option<String>>,
    next_conn: AtomicU64,
    /// The budget of each host, by its name.
    host_budgets: PerKey<String, HostBudget>,
}

/// The thread itself, which stops when this is dropped.
pub struct MetaThread {
    stop: Option<oneshot::Sender<()>>,
    thread: Option<thread::JoinHandle<()>>,
    ended: oneshot::Receiver<()>,
}

impl Meta {
    /// Opens the store, and starts the thread. Without a valid `lease` nothing leaves it. The
    /// engine's work for the I/O server goes to `jobs`.
    pub fn start(
        starter: Starter,
        lease: LeaderLease,
        jobs: mpsc::UnboundedSender<Job>,
    ) -> Result<(Self, MetaThread)> {
        let Starter { store, rank, .. } = &starter;
        let first = store.prepare(*rank).and_then(|()| Ok(starter.open()?));
        let first = first.with_context(|| store.cannot_open())?;
        let runtime = Builder::new_current_thread().enable_all().build()?;
        let (events, inbox) = mpsc::channel(MAX_QUEUED);
        let (next_conn, host_budgets) = (AtomicU64::new(1), PerKey::default());
        let meta = Self {
            rank: *rank,
            lease: lease.clone(),
            runtime: runtime.handle().clone(),
            events,
            fault: starter.fault.subscribe(),
            next_conn,
            host_budgets,
        };
        let (stop, stopped) = oneshot::channel();
        let (alive, ended) = oneshot::channel();
        let thread = thread::Builder::new().name("kinfs-mds".into()).spawn(move || {
            // As a task the driver runs after the connections that are ready, and so handles all
            // their messages in one round.
            let driver: JoinHandle<Option<()>> = runtime.spawn(async move {
                let _alive: oneshot::Sender<()> = alive;
                drive(first, Arc::new(starter), inbox, jobs, lease).await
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
    pub async fn serve(&self, Inbound { mut tls, permit, hello }: Inbound) -> io::Result<()> {
        let (identity, client) = (&permit.claims().identity, hello.client);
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
            terms: permit.claims().terms,
            boot: hello.boot,
        };
        let budget = self.host_budgets.of(host.name.clone(), HostBudget::default);
        let connection = Connection::new(self.new_conn(), budget, self.events());
        let serving = async move {
            move_to_runtime(&mut tls, UNBUFFERED)?;
            connection.carry(tls, client, Some(host), permit.lost()).await
        };
        self.runtime.spawn(serving).await.unwrap_or(Ok(()))
    }

    fn new_conn(&self) -> ConnId {
        ConnId(self.next_conn.fetch_add(1, Relaxed))
    }

    /// Gives the engine a connection to the root's rank, until that ends.
    pub async fn follow(&self, stream: impl AsyncRead + AsyncWrite) -> io::Result<()> {
        let budget = self.host_budgets.of(Rank::ROOT.to_string(), HostBudget::default);
        let connection = Connection::new(self.new_conn(), budget, self.events());
        connection.carry(stream, ClientId::of_rank(self.rank), None, pending()).await
    }

    pub fn rank(&self) -> Rank {
        self.rank
    }

    pub fn lease(&self) -> &LeaderLease {
        &self.lease
    }

    /// The queue of the engine's thread.
    pub fn events(&self) -> mpsc::Sender<Event> {
        self.events.clone()
    }

    /// Runs `work` on the engine's thread, after all that is waiting for it.
    pub async fn with_engine<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Engine) -> T + Send + 'static,
    ) -> Result<T> {
        let (reply, result) = oneshot::channel();
        let with_engine = Event::WithEngine(Box::new(|engine| drop(reply.send(work(engine)))));
        self.events.send(with_engine).await.ok();
        result.await.ok().context("the metadata store has failed; see the server's log")
    }

    /// Why the engine's store cannot be used, if that is so.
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
    (mut engine, mut blocking): (Engine, BlockingAdapter),
    starter: Arc<Starter>,
    mut inbox: mpsc::Receiver<Event>,
    jobs: mpsc::UnboundedSender<Job>,
    lease: LeaderLease,
) -> Option<()> {
    loop {
        let driver = Driver::new(engine, jobs.clone(), lease.clone(), starter.encrypt);
        let Stopped { engine: last, cause, unanswered } =
            driver.run(&mut inbox, &starter.progress).await?;
        (engine, blocking) = match cause {
            Cause::Fault(fault) => {
                drop(last);
                outage::wait_for_store(fault, unanswered, &mut inbox, &starter).await?
            }
            Cause::Transfer => {
                let own = starter.clone();
                let next_engine =
                    move || own.next_engine(last, &blocking).map(|next| (next, blocking));
                match pause::run(unanswered, &mut inbox, next_engine).await? {
                    Ok(next) => next,
                    Err(fault) => outage::wait_for_store(fault, 0, &mut inbox, &starter).await?,
                }
            }
            Cause::Halt(_asker) => return pause::run(unanswered, &mut inbox, || drop(last)).await,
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
