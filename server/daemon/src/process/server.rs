//! Putting a server together, and stopping it.

use crate::config::directory::KEYS;
use crate::config::memory::{self, Budget};
use crate::membership::Board;
use crate::meta::{MetaThread, Starter};
use crate::net::accept::{self, Services};
use crate::net::admission::Admission;
use crate::process::rados::Duties;
use crate::{
    clock, metrics, process::local, services::roles::Posts, storage::store::Store, Cluster,
    Settings,
};
use anyhow::{anyhow, Context, Result};
use kinfs_auth::{split_address_or, Revoked, ServerKeys};
use kinfs_iod::Iod;
use kinfs_proto::limits::{DEFAULT_METRICS_PORT, DEFAULT_PORT, MAX_TLS_RECORDS};
use kinfs_store::cache::{Blocks, Partitions, StoreCache};
use kinfs_store::maps::staged::{MakeStages, Pipeline};
use kinfs_store::maps::{Eviction, ThreeQueues};
use rustix::process::{getrlimit, setrlimit, Resource, Rlimit, Signal};
use sd_notify::NotifyState;
use std::net::{SocketAddr, ToSocketAddrs};
use std::{fs::File, io, sync::Arc};
use tokio::net::{TcpListener, TcpSocket};
use tokio::runtime::{Builder, Runtime};
use tokio::signal::unix::{signal, SignalKind};
use tokio::sync::watch;

const DEFAULT_LISTEN: &str = "127.0.0.1";
const BACKLOG: u32 = 4096;

/// Which of the servers a process runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// Both.
    All,
    /// The metadata server.
    Mds,
    /// The I/O server.
    Iod,
}

/// The mechanisms that can be replaced, to measure what each is worth.
#[derive(Clone, Copy)]
pub struct Parts {
    /// Which entry leaves the metadata server's cache.
    pub eviction: fn() -> Box<dyn Eviction>,
    /// How transactions reach the journal.
    pub stages: MakeStages,
    /// Which block leaves the store cache.
    pub blocks: fn() -> Box<dyn Blocks>,
}

impl Default for Parts {
    fn default() -> Self {
        Self {
            eviction: || Box::new(ThreeQueues::default()),
            stages: Pipeline::spawn,
            blocks: || Box::new(Partitions::default()),
        }
    }
}

/// A running server, on threads of its own. Dropping it stops it, and must be done outside any
/// tokio runtime.
///
/// One on RADOS that another has taken over from executes its program again, with the same arguments.
pub struct Server {
    address: SocketAddr,
    duties: Option<Duties>,
    // Dropped in this order: the locks go when nothing uses the stores any more.
    meta: Option<MetaThread>,
    runtime: Option<Runtime>,
    _locks: Vec<File>,
}

impl Server {
    /// Starts serving `cluster`, with `flags` over its `kinfs.toml`.
    pub fn start(cluster: &Cluster, role: Role, flags: Settings) -> Result<Self> {
        Self::with_parts(cluster, role, flags, Parts::default())
    }

    /// The same, made of other `parts`.
    pub fn with_parts(
        cluster: &Cluster,
        role: Role,
        flags: Settings,
        parts: Parts,
    ) -> Result<Self> {
        let mut file = cluster.settings()?;
        let role = if role == Role::All { flags.role.or(file.role).unwrap_or(role) } else { role };
        // One file may serve both of a machine's processes.
        match role {
            Role::Iod => (file.listen, file.rank) = (file.iod.clone().or(file.listen), None),
            Role::Mds => file.share = None,
            Role::All => {}
        }
        let settings = flags.or(file);
        settings.check(role)?;
        let (keys, rados) = (cluster.keys()?, settings.rados.clone());
        cluster.protect_keys();
        raise_descriptor_limit();

        let mut budget = Budget::new(settings.cache, settings.store_cache);
        if role == Role::Iod {
            (budget.entries, budget.holds) = (0, 0);
        }
        if rados.is_some() {
            budget.store = 0;
        }
        // For each share, for the metadata server's jobs, and for all else.
        let threads = (usize::from(settings.shares()) + 2) * Iod::THREADS;
        let cache = StoreCache::new((parts.blocks)(), budget.now().store as usize);
        let outfit =
            Outfit { cluster: cluster.clone(), role, settings, keys, parts, budget, cache };
        let _locks = if rados.is_some() { Vec::new() } else { local::lock(&outfit)? };
        let runtime =
            Builder::new_multi_thread().max_blocking_threads(threads).enable_all().build()?;
        let context = runtime.enter();
        // First, so that a port which is taken costs no office.
        let scrapes = outfit.listen_for_scrapes()?;
        let (duties, meta, services) = match rados {
            Some(rados) => Duties::start(&outfit, &rados).map(|(it, all)| (Some(it), None, all))?,
            None => local::start(&outfit).map(|(meta, all)| (None, meta, all))?,
        };
        if let Some(listener) = scrapes {
            tokio::spawn(metrics::http::serve(listener, services.clone()));
        }
        drop(context);
        Ok(Self { address: services.address, duties, meta, runtime: Some(runtime), _locks })
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Serves until SIGTERM or SIGINT, and tells systemd when it is ready and when it stops.
    pub fn run(mut self) -> Result<()> {
        let (meta, duties, address) = (&mut self.meta, &mut self.duties, self.address);
        self.runtime.as_ref().expect("only dropping takes it").block_on(async {
            let mut terminate = signal(SignalKind::terminate())?;
            let mut interrupt = signal(SignalKind::interrupt())?;
            // A limit on the size of files is then an error like any other of the disk.
            let _too_large = signal(SignalKind::from_raw(Signal::XFSZ.as_raw()))?;
            tracing::info!("listening on {address}");
            // Only now, since from now on SIGTERM is a clean stop.
            notify(NotifyState::Ready);
            let signal = tokio::select! {
                Some(error) = async { Some(meta.as_mut()?.failure().await) } => return Err(error),
                Some(error) = async { duties.as_mut()?.failure().await } => return Err(error),
                _ = terminate.recv() => "SIGTERM",
                _ = interrupt.recv() => "SIGINT",
            };
            notify(NotifyState::Stopping);
            tracing::info!(signal, "stopping");
            Ok(())
        })
    }
}

/// Does nothing unless systemd has asked for it.
fn notify(state: NotifyState<'_>) {
    // The variable stays set, for a server that starts over.
    if let Err(error) = sd_notify::notify(false, &[state]) {
        tracing::warn!(%error, "cannot notify systemd");
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let Some(duties) = self.duties.take() else { return };
        let Some(runtime) = self.runtime.take() else { return };
        // It listens until then: whoever can take its address takes it for dead.
        runtime.block_on(duties.stop());
        // Its threads may be waiting for Ceph.
        runtime.shutdown_background();
    }
}

/// What a server is made of, on either kind of store.
pub(crate) struct Outfit {
    pub cluster: Cluster,
    pub role: Role,
    pub settings: Settings,
    pub keys: ServerKeys,
    pub cache: Arc<StoreCache>,
    parts: Parts,
    budget: Budget,
}

impl Outfit {
    pub fn listen(&self) -> Result<TcpListener> {
        listen(self.settings.listen.as_deref().unwrap_or(DEFAULT_LISTEN), DEFAULT_PORT, "--listen")
    }

    fn listen_for_scrapes(&self) -> Result<Option<TcpListener>> {
        let Some(text) = &self.settings.metrics else { return Ok(None) };
        let listener = listen(text, DEFAULT_METRICS_PORT, "--metrics")?;
        let url = format!("http://{}/metrics", listener.local_addr()?);
        tracing::info!(%url, "giving metrics");
        Ok(Some(listener))
    }

    pub fn admission(&self, revoked: Revoked) -> Arc<Admission> {
        Admission::new(revoked, self.settings.host_mounts(), self.settings.shares())
    }

    pub fn services(
        &self,
        address: SocketAddr,
        posts: Posts,
        admission: Arc<Admission>,
        board: Option<Board>,
    ) -> Services {
        Services {
            address,
            started: clock::now(),
            cache: self.cache.clone(),
            tls: self.keys.tls.clone().into(),
            tls_records: self.settings.max_tls_records.unwrap_or(MAX_TLS_RECORDS),
            encrypt: self.settings.encrypt.unwrap_or_default(),
            admission,
            keys: self.cluster.path(KEYS),
            board,
            evicted: Default::default(),
            told: None,
            posts,
            freezer: None,
            iod_address: String::new(),
        }
    }

    pub fn starter(&self, store: Store, admission: &Admission) -> Starter {
        Starter {
            store,
            rank: self.settings.rank.unwrap_or_default(),
            config: self.settings.engine(self.budget),
            encrypt: self.settings.encrypt.unwrap_or_default(),
            parts: self.parts,
            budget: self.budget,
            cache: self.cache.clone(),
            tickets: self.keys.tickets.clone(),
            revoked: admission.revoked(),
            progress: Arc::default(),
            fault: watch::Sender::new(None),
            mover: None,
        }
    }

    /// Starts to take connections.
    pub fn serve(&self, listener: TcpListener, services: Arc<Services>) {
        tokio::spawn(memory::trim_regularly(self.budget, services.clone()));
        tokio::spawn(accept::serve(listener, services));
    }
}

/// `flag` is the one that gives `text`.
fn listen(text: &str, default_port: u16, flag: &str) -> Result<TcpListener> {
    let address =
        split_address_or(text, default_port)?.to_socket_addrs().ok().and_then(|mut all| all.next());
    let address = address.with_context(|| format!("cannot listen on {text}: no such host"))?;
    let bind = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        // The connections of a killed server linger, and must not keep its successor waiting.
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(BACKLOG)
    };
    bind().map_err(|error| {
        let cause = match error.kind() {
            io::ErrorKind::AddrInUse => format!("the port is in use; choose another with {flag}"),
            io::ErrorKind::AddrNotAvailable => "that is not an address of this host".into(),
            _ => error.to_string(),
        };
        anyhow!("cannot listen on {address}: {cause}")
    })
}

/// The usual soft limit of 1,024 would be a limit of 500 clients.
fn raise_descriptor_limit() {
    let limit = getrlimit(Resource::Nofile);
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }) {
        tracing::warn!("cannot raise the limit on open files: {error}");
    }
}
