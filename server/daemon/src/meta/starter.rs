//! What it takes to start an engine, as often as that is needed.

use crate::config::{Budget, Encrypt};
use crate::storage::{Parts, Store};
use crate::{clock, membership::SubtreeMover};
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
    /// The store signals this when it has made progress.
    pub progress: Arc<Notify>,
    /// Why the store cannot be used, while that is so.
    pub fault: watch::Sender<Option<String>>,
    /// The mover of subtrees, where there can be other ranks.
    pub mover: Option<SubtreeMover>,
}

/// Signs the engine's tickets.
struct Tickets(TicketKey);

impl Signer for Tickets {
    fn sign(&self, host: &[u8; 16], ino: Ino, generation: Generation) -> Mac {
        self.0.sign(host, ino, generation)
    }
}

impl Starter {
    /// Opens an engine on the store, with the adapter that waits for that store while no driver
    /// does.
    pub fn open(&self) -> Result<(Engine, BlockingAdapter), Fault> {
        let ((blocking, wake_adapter), progress) = (BlockingAdapter::new(), self.progress.clone());
        let wake = Arc::new(move || {
            progress.notify_one();
            wake_adapter();
        });
        let backend = self.store.backend(self.rank, self.cache.clone(), self.parts.stages, wake)?;
        let (eviction, budget) = ((self.parts.eviction)(), self.budget.now().entries as usize);
        let mut maps = Maps::new(Box::new(backend), eviction, budget);
        if let Some(from) = kinfs_mds::migrate(&mut maps, &blocking)? {
            tracing::info!(from, "the metadata has been migrated from an earlier format");
        }
        Ok((self.start(maps, &blocking, None)?, blocking))
    }

    /// The engine that follows `last`, once the subtrees that are to come or go have.
    pub fn next_engine(&self, last: Engine, blocking: &BlockingAdapter) -> Result<Engine, Fault> {
        let export = last.pending_export();
        self.start(last.stop(blocking)?, blocking, export)
    }

    /// Starts an engine on `maps`, which knows what is revoked.
    fn start(
        &self,
        mut maps: Maps,
        blocking: &BlockingAdapter,
        export: Option<Export>,
    ) -> Result<Engine, Fault> {
        let mut inputs = Vec::new();
        if let Some(mover) = &self.mover {
            let mut store = TransferStore::new(maps, blocking, self.rank)?;
            mover.settle(&mut store)?;
            if let Some(export @ Export { top, .. }) = export {
                let stayed = mover.send(&mut store, export)?.err();
                inputs.extend(stayed.map(|error| Input::ExportFailed { top, error }));
            }
            inputs.push(Input::Served { ranks: mover.served() });
            maps = store.into_maps();
        }
        let signer = Box::new(Tickets(self.tickets.clone()));
        let mut engine = Engine::start(maps, self.config, signer, clock::now())?;
        apply_revocations(&mut engine, &self.revoked.borrow());
        for input in inputs {
            engine.handle(clock::now(), input);
        }
        Ok(engine)
    }
}

/// Voids the tickets between peers, and evicts the mounts of revoked hosts. Gives their number.
///
/// A mount whose credential alone is revoked keeps its session, since its host may have a newer one.
pub fn apply_revocations(engine: &mut Engine, list: &Revoked) -> usize {
    let now = clock::now();
    engine.handle(now, Input::Revoked { epoch: list.epoch() });
    let mut sessions = engine.sessions(now);
    sessions.retain(|it| !it.evicted && list.covers_host(&it.host.name, &it.host.terms));
    sessions.iter().for_each(|it| engine.handle(now, Input::Evict { client: it.client }));
    sessions.len()
}
