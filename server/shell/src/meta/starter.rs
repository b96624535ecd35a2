//! What it takes to start an engine, as often as that is needed.

use crate::{clock, memory::Budget, revocation, store::Store, Parts};
use kinfs_auth::{Revoked, TicketKey};
use kinfs_mds::{Config, Engine, Fault, Maps, Signer};
use kinfs_proto::{data::Mac, Generation, Ino, Rank};
use kinfs_store::{cache::StoreCache, maps::Pace};
use std::sync::Arc;
use tokio::sync::{watch, Notify};

pub struct Starter {
    pub store: Store,
    pub rank: Rank,
    pub config: Config,
    pub parts: Parts,
    pub budget: Budget,
    pub cache: Arc<StoreCache>,
    pub tickets: TicketKey,
    pub revoked: watch::Receiver<Revoked>,
    /// The store signals it.
    pub progress: Arc<Notify>,
}

/// Signs the engine's tickets.
struct Tickets(TicketKey);

impl Signer for Tickets {
    fn sign(&self, host: &[u8; 16], ino: Ino, generation: Generation) -> Mac {
        self.0.sign(host, ino, generation)
    }
}

impl Starter {
    /// An engine on the store, and what waits for that store while no driver does.
    pub fn open(&self) -> Result<(Engine, Pace), Fault> {
        let ((pace, nudge), progress) = (Pace::new(), self.progress.clone());
        let wake = Arc::new(move || {
            progress.notify_one();
            nudge();
        });
        let backend = self.store.backend(self.rank, self.cache.clone(), self.parts.stages, wake)?;
        let (eviction, budget) = ((self.parts.eviction)(), self.budget.now().entries as usize);
        Ok((self.start(Maps::new(Box::new(backend), eviction, budget))?, pace))
    }

    /// An engine on `maps`, which knows what is revoked.
    pub fn start(&self, maps: Maps) -> Result<Engine, Fault> {
        let signer = Box::new(Tickets(self.tickets.clone()));
        let mut engine = Engine::start(maps, self.config, signer, clock::now())?;
        revocation::apply(&mut engine, &self.revoked.borrow());
        Ok(engine)
    }
}
