//! The rank and the shares that a process serves, and where it sends clients that ask for another.

use crate::membership::{ClusterMap, LeaderLease, Role};
use crate::meta::{Event, Meta};
use crate::net::Refusal;
use kinfs_iod::Iod;
use kinfs_proto::limits::MAX_RANKS;
use std::future::Future;
use std::io;
use std::sync::{Arc, OnceLock};
use tokio::sync::watch;

pub struct Services {
    /// The metadata server, from when the process has a rank. It never gives a rank up.
    meta: OnceLock<Meta>,
    /// On RADOS, the I/O server that does the metadata server's jobs.
    job_runner: OnceLock<Arc<Iod>>,
    /// The service of each share. There is none in a process that is only a metadata server.
    shares: Vec<ShareService>,
    /// The other servers, if the store is in RADOS.
    others: Option<Others>,
}

/// What it takes to send a client to another server.
struct Others {
    map: watch::Receiver<ClusterMap>,
    /// The name of this process in the cluster map.
    own: String,
    /// The number of shares in the cluster.
    shares: u8,
}

/// The I/O server of one share, which is open while the process holds that.
pub struct ShareService {
    iod: Arc<Iod>,
    /// The leader lease, while the service is open. Each connection has a receiver.
    open: watch::Sender<Option<LeaderLease>>,
}

impl Services {
    pub fn local(iod: Option<Arc<Iod>>) -> Arc<Self> {
        let shares =
            Vec::from_iter(iod.map(|iod| ShareService::new(iod, Some(LeaderLease::PERMANENT))));
        Arc::new(Self { meta: OnceLock::new(), job_runner: OnceLock::new(), shares, others: None })
    }

    /// Makes services that are all closed, with one of the `iods` for each share that it may serve.
    pub fn on_rados(
        iods: Vec<Arc<Iod>>,
        shares: u8,
        map: watch::Receiver<ClusterMap>,
        own: String,
    ) -> Arc<Self> {
        let others = Some(Others { map, own, shares });
        let shares = iods.into_iter().map(|iod| ShareService::new(iod, None)).collect();
        Arc::new(Self { meta: OnceLock::new(), job_runner: OnceLock::new(), shares, others })
    }

    /// Lets mounts through to `meta`. The `job_runner` does its jobs, if no share's I/O server does.
    /// The caller then refreshes the revocations, since more may have come after the engine started.
    pub fn install(&self, meta: Meta, job_runner: Option<Arc<Iod>>) -> &Meta {
        for iod in self.shares.iter().map(|share| &share.iod).chain(&job_runner) {
            // The I/O server has logged the damage. The engine only adds the path.
            let events = meta.events();
            iod.on_damage(move |ino| _ = events.try_send(Event::Damaged(ino)));
        }
        if let Some(job_runner) = job_runner {
            self.job_runner.get_or_init(|| job_runner);
        }
        self.meta.get_or_init(|| meta)
    }

    pub fn meta(&self) -> Option<&Meta> {
        self.meta.get()
    }

    pub fn job_runner(&self) -> Option<&Arc<Iod>> {
        self.job_runner.get()
    }

    /// The metadata server, if it has this `rank`.
    pub fn rank(&self, rank: u8) -> Option<&Meta> {
        self.meta().filter(|meta| meta.rank().number() == rank)
    }

    /// The service of each share, open or not.
    pub fn shares(&self) -> &[ShareService] {
        &self.shares
    }

    /// The service of `share`, if that is open.
    pub fn share(&self, share: u8) -> Option<&ShareService> {
        self.shares.get(usize::from(share)).filter(|service| service.is_open())
    }

    /// The leader lease for `role`. None unless this process has taken the role.
    pub fn lease(&self, role: Role) -> Option<LeaderLease> {
        match role {
            Role::Rank(rank) => self.rank(rank).map(|meta| meta.lease().clone()),
            Role::Share(share) => self.share(share)?.open.borrow().clone(),
        }
    }

    /// Checks that this process is sure to hold `role`.
    pub fn check(&self, role: Role) -> Result<(), Refusal> {
        if self.lease(role).is_some_and(|lease| lease.is_valid()) {
            return Ok(());
        }
        let exists = |others: &Others| match role {
            Role::Rank(rank) => usize::from(rank) < MAX_RANKS,
            Role::Share(share) => share < others.shares,
        };
        Err(Refusal::Refused(match (&self.others, role) {
            (Some(others), _) if exists(others) => {
                let map = others.map.borrow();
                let other = map.holder(role).filter(|holder| holder.client != others.own);
                let address = other.map(|holder| holder.address.clone());
                return Err(Refusal::Elsewhere(address.unwrap_or_default()));
            }
            (Some(_), Role::Share(_)) => {
                format!("there is no {role}; give every server the same io_servers")
            }
            (None, Role::Rank(0)) => {
                "this is only an I/O server; mount from the metadata server".into()
            }
            (None, Role::Share(0)) => {
                "this is only a metadata server; check `iod` in its kinfs.toml".into()
            }
            _ => format!("there is no {role}"),
        }))
    }
}

impl ShareService {
    fn new(iod: Arc<Iod>, open: Option<LeaderLease>) -> Self {
        Self { iod, open: watch::Sender::new(open) }
    }

    pub fn iod(&self) -> &Arc<Iod> {
        &self.iod
    }

    pub fn is_open(&self) -> bool {
        self.open.borrow().is_some()
    }

    pub fn open(&self, lease: LeaderLease) {
        self.open.send_replace(Some(lease));
    }

    /// Ends the service's connections, and waits until all that came on them is done.
    pub async fn close(&self) {
        self.open.send_replace(None);
        self.open.closed().await;
        self.iod.drain().await;
    }

    /// Runs a `connection` for as long as the service is open and its leader lease is valid. A
    /// server that is cut off from Ceph still answers probes, and its clients would never look for
    /// its successor.
    pub async fn serve(&self, connection: impl Future<Output = io::Result<()>>) -> io::Result<()> {
        let mut open = self.open.subscribe();
        let Some(lease) = open.borrow().clone() else { return Ok(()) };
        tokio::select! {
            biased;
            _ = open.wait_for(Option::is_none) => Ok(()),
            () = lease.expired() => Ok(()),
            ended = connection => ended,
        }
    }
}
