//! Putting a server together, and stopping it.

use crate::accept::{self, Services};
use crate::admission::Admission;
use crate::backup::{self, Freezer, Source};
use crate::cluster::{DATA, KEYS, META};
use crate::memory::{self, Budget};
use crate::meta::{Event, Meta, MetaThread, Open, Tickets};
use crate::revocation::{self, Herald};
use crate::{clock, control, link, Cluster, Settings};
use anyhow::{anyhow, Context, Result};
use kinfs_auth::{split_address, Revoked, ServerKeys};
use kinfs_iod::Iod;
use kinfs_mds::Engine;
use kinfs_proto::limits::MAX_TLS_RECORDS;
use kinfs_store::cache::{Blocks, Partitions, StoreCache};
use kinfs_store::maps::local::{Files, LocalStore, MakeStages, Pipeline};
use kinfs_store::maps::{Eviction, Maps, ThreeQueues};
use kinfs_store::objects::{CachedObjects, Freezable, LocalObjects};
use rustix::process::{getrlimit, setrlimit, Resource, Rlimit, Signal};
use std::net::{SocketAddr, ToSocketAddrs};
use std::{fs::File, io, sync::Arc};
use tokio::net::{TcpListener, TcpSocket};
use tokio::runtime::Runtime;
use tokio::signal::unix::{signal, SignalKind};
use tokio::sync::{mpsc, watch, Notify};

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
pub struct Server {
    address: SocketAddr,
    // Dropped in this order: the locks go when nothing uses the stores any more.
    meta: Option<MetaThread>,
    runtime: Runtime,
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
        if role == Role::Iod {
            file.listen = file.iod.clone().or(file.listen);
        }
        let settings = flags.or(file);
        let iod_address = match role {
            Role::Mds => settings.iod.clone().context(
                "--role mds needs the I/O server's address; set iod = \"HOST:PORT\" in kinfs.toml",
            )?,
            Role::All | Role::Iod => String::new(),
        };
        let stores = [(META, role != Role::Iod), (DATA, role != Role::Mds)];
        let stores = stores.into_iter().filter(|&(_, used)| used);
        let locks = stores.map(|(store, _)| cluster.lock(store)).collect::<Result<_>>()?;
        let keys = cluster.keys()?;
        cluster.protect_keys();
        raise_descriptor_limit();

        let runtime = tokio::runtime::Builder::new_multi_thread().enable_all().build()?;
        let context = runtime.enter();
        let mut budget = Budget::new(settings.cache, settings.store_cache);
        if role == Role::Iod {
            (budget.entries, budget.holds) = (0, 0);
        }
        let cache = StoreCache::new((parts.blocks)(), budget.now().store as usize);
        let opener = Opener { cluster, settings: &settings, keys: &keys, cache: &cache };
        let (iod, freezer) = (role != Role::Mds).then(|| opener.iod()).transpose()?.unzip();
        let progress = Arc::new(Notify::new());
        let engine = (role != Role::Iod)
            .then(|| opener.engine(budget, parts, progress.clone()))
            .transpose()?;
        let control = control::bind(cluster.dir(), role)?;
        // Only now, since whoever revokes later finds the socket.
        let revoked = Revoked::load(&cluster.path(KEYS))?;
        let admission = Admission::new(revoked, settings.host_mounts());
        let engine = engine.map(|engines| revocation::apply_at_start(engines, admission.revoked()));
        let listener = listen(settings.listen.as_deref().unwrap_or(DEFAULT_LISTEN))?;
        let address = listener.local_addr()?;

        let (jobs, queue) = mpsc::unbounded_channel();
        let (meta, thread) =
            engine.map(|engine| Meta::start(engine, progress, jobs)).transpose()?.unzip();
        let (tell, told) = watch::channel(0);
        if let Some(events) = meta.as_ref().map(Meta::events) {
            if let Some(iod) = &iod {
                // The I/O server has logged it. This only adds the path.
                let events = events.clone();
                iod.on_damage(move |ino| _ = events.try_send(Event::Damaged(ino)));
            }
            let source = freezer.clone().map_or(Source::Remote(iod_address.clone()), Source::Local);
            runtime.spawn(backup::listen(cluster, events.clone(), source)?);
            match iod.clone() {
                Some(iod) => runtime.spawn(link::local(iod, queue, events)),
                None => {
                    let (address, credential) = (iod_address.clone(), Arc::new(keys.credential));
                    let link =
                        link::Remote::new(address.clone(), credential.clone(), events.clone());
                    let revoked = admission.revoked();
                    runtime
                        .spawn(Herald { address, credential, revoked, told: tell, events }.run());
                    runtime.spawn(link.run(queue))
                }
            };
        }
        runtime.spawn(memory::trim_regularly(
            budget,
            cache.clone(),
            meta.as_ref().map(Meta::events),
        ));
        let services = Arc::new(Services {
            cache,
            tls: keys.tls.into(),
            tls_records: settings.max_tls_records.unwrap_or(MAX_TLS_RECORDS),
            admission,
            keys: cluster.path(KEYS),
            told,
            meta,
            iod,
            freezer,
            iod_address,
        });
        runtime.spawn(control::serve(control, services.clone()));
        runtime.spawn(accept::serve(listener, services));
        drop(context);
        Ok(Self { address, meta: thread, runtime, _locks: locks })
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Serves until SIGTERM or SIGINT.
    pub fn run(mut self) -> Result<()> {
        let (meta, address) = (&mut self.meta, self.address);
        self.runtime.block_on(async {
            let mut terminate = signal(SignalKind::terminate())?;
            let mut interrupt = signal(SignalKind::interrupt())?;
            // A limit on the size of files is then an error like any other of the disk.
            let _too_large = signal(SignalKind::from_raw(Signal::XFSZ.as_raw()))?;
            tracing::info!("listening on {address}");
            tokio::select! {
                Some(error) = async { Some(meta.as_mut()?.failure().await) } => Err(error),
                _ = terminate.recv() => Ok(()),
                _ = interrupt.recv() => Ok(()),
            }
        })
    }
}

/// What it takes to open either store.
struct Opener<'a> {
    cluster: &'a Cluster,
    settings: &'a Settings,
    keys: &'a ServerKeys,
    cache: &'a Arc<StoreCache>,
}

impl Opener<'_> {
    fn iod(&self) -> Result<(Arc<Iod>, Freezer)> {
        let dir = self.cluster.path(DATA);
        let objects = LocalObjects::open(&dir, self.settings.size).and_then(LocalObjects::tended);
        let objects =
            objects.with_context(|| format!("cannot open the store {}", dir.display()))?;
        // Beneath the cache, so that a backup does not empty it.
        let objects = Freezable::new(objects);
        let cached = CachedObjects::new(objects.clone(), self.cache.clone());
        Ok((Iod::new(Box::new(cached), self.keys.tickets.clone()), Freezer { objects, dir }))
    }

    fn engine(
        &self,
        budget: Budget,
        parts: Parts,
        progress: Arc<Notify>,
    ) -> Result<(Engine, Open)> {
        let (dir, cache) = (self.cluster.path(META), self.cache.clone());
        let (config, tickets) = (self.settings.engine(budget), self.keys.tickets.clone());
        let cannot = format!("cannot open the store {}", dir.display());
        let wake = Arc::new(move || progress.notify_one());
        let open = move || {
            let store =
                LocalStore::open(Files::open(&dir)?, cache.clone(), parts.stages, wake.clone())?;
            let maps =
                Maps::new(Box::new(store), (parts.eviction)(), budget.now().entries as usize);
            Engine::start(maps, config, Box::new(Tickets(tickets.clone())), clock::now())
        };
        Ok((open().context(cannot)?, Box::new(open)))
    }
}

fn listen(text: &str) -> Result<TcpListener> {
    let address = split_address(text)?.to_socket_addrs().ok().and_then(|mut all| all.next());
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
            io::ErrorKind::AddrInUse => "the port is in use; choose another with --listen".into(),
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
