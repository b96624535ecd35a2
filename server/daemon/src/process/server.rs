//! Putting a server together, and stopping it.

use super::{local, rados::RoleTasks, setup::Setup};
use crate::config::{RoleSet, Settings};
use crate::{admin::Cluster, meta::MetaThread, metrics, storage::Parts};
use anyhow::Result;
use kinfs_iod::Iod;
use rustix::process::{getrlimit, setrlimit, Resource, Rlimit, Signal};
use sd_notify::NotifyState;
use std::{fs::File, net::SocketAddr};
use tokio::runtime::{Builder, Runtime};
use tokio::signal::unix::{signal, SignalKind};

/// A running server, on threads of its own. Dropping it stops it, and must be done outside any
/// tokio runtime.
///
/// A server on RADOS that another has taken over from executes its program again, with the same
/// arguments.
pub struct Server {
    address: SocketAddr,
    role_tasks: Option<RoleTasks>,
    // These fields are dropped in this order: the locks go when nothing uses the stores any more.
    meta: Option<MetaThread>,
    runtime: Option<Runtime>,
    _locks: Vec<File>,
}

impl Server {
    /// Starts serving `cluster`, with `flags` over its `kinfs.toml`.
    pub fn start(cluster: &Cluster, role_set: RoleSet, flags: Settings) -> Result<Self> {
        Self::with_parts(cluster, role_set, flags, Parts::default())
    }

    /// Like [`Self::start`], with other `parts`.
    pub fn with_parts(
        cluster: &Cluster,
        role_set: RoleSet,
        flags: Settings,
        parts: Parts,
    ) -> Result<Self> {
        let setup = Setup::new(cluster.dir(), role_set, flags, parts)?;
        raise_descriptor_limit();
        // There are threads for each share, for the metadata server's jobs, and for all else.
        let threads = (usize::from(setup.settings.shares()) + 2) * Iod::THREADS;
        let rados = &setup.settings.rados;
        let _locks = if rados.is_some() { Vec::new() } else { local::lock(&setup)? };
        let runtime =
            Builder::new_multi_thread().max_blocking_threads(threads).enable_all().build()?;
        let context = runtime.enter();
        // This listener comes first, so that a port which is taken costs no role.
        let scrapes = setup.listen_for_scrapes()?;
        let (role_tasks, meta, responder) = match rados {
            Some(rados) => {
                RoleTasks::start(&setup, rados).map(|(it, all)| (Some(it), None, all))?
            }
            None => local::start(&setup).map(|(meta, all)| (None, meta, all))?,
        };
        if let Some(listener) = scrapes {
            tokio::spawn(metrics::http::serve(listener, responder.clone()));
        }
        drop(context);
        Ok(Self { address: responder.address(), role_tasks, meta, runtime: Some(runtime), _locks })
    }

    /// Where the server listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Serves until SIGTERM or SIGINT, and tells systemd when it is ready and when it stops.
    pub fn run(mut self) -> Result<()> {
        let (meta, role_tasks, address) = (&mut self.meta, &mut self.role_tasks, self.address);
        self.runtime.as_ref().expect("only dropping takes it").block_on(async {
            let mut terminate = signal(SignalKind::terminate())?;
            let mut interrupt = signal(SignalKind::interrupt())?;
            // A limit on the size of files is then an error like any other of the disk.
            let _too_large = signal(SignalKind::from_raw(Signal::XFSZ.as_raw()))?;
            tracing::info!("listening on {address}");
            // systemd is told only now, since from now on SIGTERM is a clean stop.
            notify(NotifyState::Ready);
            let signal = tokio::select! {
                Some(error) = async { Some(meta.as_mut()?.failure().await) } => return Err(error),
                Some(error) = async { role_tasks.as_mut()?.failure().await } => return Err(error),
                _ = terminate.recv() => "SIGTERM",
                _ = interrupt.recv() => "SIGINT",
            };
            notify(NotifyState::Stopping);
            tracing::info!(signal, "stopping");
            Ok(())
        })
    }
}

/// Tells systemd of `state`, if systemd has asked for it.
fn notify(state: NotifyState<'_>) {
    // The variable stays set, for a server that starts over.
    if let Err(error) = sd_notify::notify(false, &[state]) {
        tracing::warn!(%error, "cannot notify systemd");
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let Some(role_tasks) = self.role_tasks.take() else { return };
        let Some(runtime) = self.runtime.take() else { return };
        // The server listens until it has left its roles: whoever can take its address takes it for
        // dead.
        runtime.block_on(role_tasks.stop());
        // The runtime's threads may be waiting for Ceph.
        runtime.shutdown_background();
    }
}

/// The usual soft limit of 1,024 would be a limit of 500 clients.
fn raise_descriptor_limit() {
    let limit = getrlimit(Resource::Nofile);
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }) {
        tracing::warn!("cannot raise the limit on open files: {error}");
    }
}
