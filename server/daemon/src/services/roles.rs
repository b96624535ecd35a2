//! The posts that a process is at, and where it sends those who ask for another.

use crate::membership::{Office, Tenure, View};
use crate::meta::Meta;
use kinfs_iod::Iod;
use kinfs_proto::{hello::Denial, limits::MAX_RANKS};
use std::future::Future;
use std::io;
use std::sync::{Arc, OnceLock};
use tokio::sync::watch;

pub struct Posts {
    /// From when it has a rank, which it never gives up.
    pub meta: OnceLock<Meta>,
    /// On RADOS, what does the metadata server's jobs.
    pub clerk: OnceLock<Arc<Iod>>,
    /// By share. There is none in a process that is only a metadata server.
    pub desks: Vec<Desk>,
    /// What the welcome says. Zero on a local store.
    pub shares: u8,
    /// On RADOS, the board, and what this process is called there.
    board: Option<(watch::Receiver<View>, String)>,
}

/// Why a process does not serve a connection.
pub enum Rebuff {
    /// The holder's address, or nothing.
    Elsewhere(String),
    Refused(String),
    Denied(Denial, String),
}

/// The I/O server of one share, which is open while the process holds that.
pub struct Desk {
    pub iod: Arc<Iod>,
    /// Each connection has a receiver.
    open: watch::Sender<Option<Tenure>>,
}

impl Posts {
    pub fn local(iod: Option<Arc<Iod>>) -> Self {
        let (desks, (meta, clerk)) = (
            Vec::from_iter(iod.map(|iod| Desk::new(iod, Some(Tenure::FOR_LIFE)))),
            Default::default(),
        );
        Self { meta, clerk, desks, shares: 0, board: None }
    }

    pub fn on_rados(desks: Vec<Desk>, shares: u8, board: (watch::Receiver<View>, String)) -> Self {
        Self { meta: OnceLock::new(), clerk: OnceLock::new(), desks, shares, board: Some(board) }
    }

    pub fn rank(&self, rank: u8) -> Option<&Meta> {
        self.meta.get().filter(|meta| meta.rank.number() == rank)
    }

    pub fn share(&self, share: u8) -> Option<&Desk> {
        self.desks.get(usize::from(share)).filter(|desk| desk.is_open())
    }

    /// None unless it has taken `office`.
    pub fn tenure(&self, office: Office) -> Option<Tenure> {
        match office {
            Office::Rank(rank) => self.rank(rank).map(|meta| meta.tenure.clone()),
            Office::Share(share) => self.share(share)?.open.borrow().clone(),
        }
    }

    /// Whether it is sure to be at `office`.
    pub fn check(&self, office: Office) -> Result<(), Rebuff> {
        let held = self.tenure(office).is_some_and(|tenure| tenure.holds());
        let exists = match office {
            Office::Rank(rank) => usize::from(rank) < MAX_RANKS,
            Office::Share(share) => share < self.shares,
        };
        Err(Rebuff::Refused(match (&self.board, office) {
            _ if held => return Ok(()),
            (Some((view, own)), _) if exists => {
                let view = view.borrow();
                let other = view.holder(office).filter(|holder| holder.client != *own);
                let address = other.map(|holder| holder.address.clone());
                return Err(Rebuff::Elsewhere(address.unwrap_or_default()));
            }
            (Some(_), Office::Share(_)) => {
                format!("there is no {office}; give every server the same io_servers")
            }
            (None, Office::Rank(0)) => {
                "this is only an I/O server; mount from the metadata server".into()
            }
            (None, Office::Share(0)) => {
                "this is only a metadata server; check `iod` in its kinfs.toml".into()
            }
            _ => format!("there is no {office}"),
        }))
    }
}

impl Desk {
    pub fn new(iod: Arc<Iod>, open: Option<Tenure>) -> Self {
        Self { iod, open: watch::Sender::new(open) }
    }

    pub fn is_open(&self) -> bool {
        self.open.borrow().is_some()
    }

    pub fn open(&self, tenure: Tenure) {
        self.open.send_replace(Some(tenure));
    }

    /// Ends its connections, and waits until all that came on them is done.
    pub async fn close(&self) {
        self.open.send_replace(None);
        self.open.closed().await;
        self.iod.drain().await;
    }

    /// Runs a `connection` for as long as it is open, and has tenure. A server that is cut off from
    /// Ceph still answers probes, and its clients would never look for its successor.
    pub async fn serve(&self, connection: impl Future<Output = io::Result<()>>) -> io::Result<()> {
        let mut open = self.open.subscribe();
        let Some(tenure) = open.borrow().clone() else { return Ok(()) };
        tokio::select! {
            biased;
            _ = open.wait_for(Option::is_none) => Ok(()),
            () = tenure.lapsed() => Ok(()),
            ended = connection => ended,
        }
    }
}
