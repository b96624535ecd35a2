//! What it takes to start an engine, as often as that is needed.

use crate::{
    clock, config::memory::Budget, membership::Mover, services::revocation, storage::store::Store,
    Encrypt, Parts,
};
use kinfs_auth::{Revoked, TicketKey};
use kinfs_mds::{Config, Engine, Export, Fault, Input, Maps, Signer, TransferStore};
use kinfs_proto::{data::Mac, Generation, Ino, Rank};
use kinfs_store::{cache::StoreCache, maps::BlockingAdapter};
use std::sync::Arc;
use tokio::sync::{watch, Notify};

pub struct Starter {
    pub store: Store,
    pub rank: Rank,
    pub config: Config,
    /// The least that a mount must encrypt.
    pub encrypt: Encrypt,
    pub parts: Parts,
    pub budget: Budget,
    pub cache: Arc<StoreCache>,
    pub tickets: TicketKey,
    pub revoked: watch::Receiver<Revoked>,
    /// The store signals it.
    pub progress: Arc<Notify>,
    /// Why the store cannot be used, while that is so.
    pub fault: watch::Sender<Option<String>>,
    /// Where there can be other ranks.
    pub mover: Option<Mover>,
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
    pub fn open(&self) -> Result<(Engine, BlockingAdapter), Fault> {
        let ((pace, nudge), progress) = (BlockingAdapter::new(), self.progress.clone());
        let wake = Arc::new(move || {
            progress.notify_one();
            nudge();
        });
        let backend = self.store.backend(self.rank, self.cache.clone(), self.parts.stages, wake)?;
        let (eviction, budget) = ((self.parts.eviction)(), self.budget.now().entries as usize);
        let mut maps = Maps::new(Box::new(backend), eviction, budget);
        if let Some(from) = kinfs_mds::migrate(&mut maps, &pace)? {
            tracing::info!(from, "the metadata has been migrated from an earlier format");
        }
        Ok((self.start(maps, &pace, None)?, pace))
    }

    /// The engine that follows `last`, once the subtrees that are to come or go have.
    pub fn succeed(&self, last: Engine, pace: &BlockingAdapter) -> Result<Engine, Fault> {
        let export = last.pending_export();
        self.start(last.stop(pace)?, pace, export)
    }

    /// An engine on `maps`, which knows what is revoked.
    fn start(
        &self,
        mut maps: Maps,
        pace: &BlockingAdapter,
        export: Option<Export>,
    ) -> Result<Engine, Fault> {
        let mut news = Vec::new();
        if let Some(mover) = &self.mover {
            let mut party = TransferStore::new(maps, pace, self.rank)?;
            mover.settle(&mut party)?;
            if let Some(export @ Export { top, .. }) = export {
                let stayed = mover.send(&mut party, export)?.err();
                news.extend(stayed.map(|error| Input::ExportFailed { top, error }));
            }
            news.push(Input::Served { ranks: mover.served() });
            maps = party.into_maps();
        }
        let signer = Box::new(Tickets(self.tickets.clone()));
        let mut engine = Engine::start(maps, self.config, signer, clock::now())?;
        revocation::apply(&mut engine, &self.revoked.borrow());
        news.into_iter().for_each(|input| engine.handle(clock::now(), input));
        Ok(engine)
    }
}
