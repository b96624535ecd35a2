//! Putting the list of revoked credentials in force, here and at a separate I/O server.

use crate::net::accept::{Services, Tls};
use crate::{clock, meta::jobs::RETRY, meta::Event};
use anyhow::{bail, ensure, Result};
use kinfs_auth::{connect_with, Credential, Revoked};
use kinfs_mds::{Engine, Input};
use kinfs_proto::{hello::Channel, ClientId};
use std::{convert::Infallible, sync::Arc};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::{mpsc::Sender, watch};
use tokio::task::spawn_blocking;

/// Voids the tickets between peers, and evicts the mounts of revoked hosts. Gives their number.
///
/// A mount whose credential alone is revoked keeps its session, since its host may have a newer one.
pub fn apply(engine: &mut Engine, list: &Revoked) -> usize {
    let now = clock::now();
    engine.handle(now, Input::Revoked { epoch: list.epoch() });
    let mut sessions = engine.sessions(now);
    sessions.retain(|it| !it.evicted && list.covers_host(&it.host.name, &it.host.terms));
    sessions.iter().for_each(|it| engine.handle(now, Input::Evict { client: it.client }));
    sessions.len()
}

impl Services {
    /// Reads the list again, and puts it in force in this process.
    pub async fn refresh(&self) -> Result<()> {
        let (keys, board) = (self.keys.clone(), self.board.clone());
        let list = spawn_blocking(move || match board {
            Some(board) => board.revoked(&Revoked::default()),
            None => Revoked::load(&keys),
        });
        let list = list.await??;
        // Held meanwhile, so that a command's count includes what another refresh is evicting.
        let mut evicted = self.evicted.lock().await;
        *evicted += self.revoke(&list).await?;
        Ok(())
    }

    /// Puts `list` in force in this process, and gives the number of mounts that it evicts.
    async fn revoke(&self, list: &Revoked) -> Result<usize> {
        // First, so that no `Attach` of a revoked host can follow its eviction.
        self.admission.revoke(list).await?;
        let Some(meta) = self.posts.meta.get() else { return Ok(0) };
        let revoked = self.admission.revoked();
        // If there is no engine now, the next one starts with the list.
        Ok(meta.visit(move |engine| apply(engine, &revoked.borrow())).await.unwrap_or(0))
    }

    /// Takes lists from a metadata server.
    pub async fn receive_revocations(&self, mut tls: Tls) -> Result<Infallible> {
        loop {
            let len = tls.read_u32_le().await? as usize;
            ensure!(len <= Revoked::MAX_LEN, "the list of revoked credentials is too long");
            let mut text = vec![0; len];
            tls.read_exact(&mut text).await?;
            let (list, keys) = (Revoked::parse(&text)?, self.keys.clone());
            self.revoke(&list).await?;
            spawn_blocking(move || Revoked::update(&keys, |own| own.merge(&list))).await??;
            tls.write_u8(0).await?;
            tls.flush().await?;
        }
    }
}

/// Keeps a separate I/O server told of what is revoked.
pub struct Herald {
    pub address: String,
    pub credential: Arc<Credential>,
    pub revoked: watch::Receiver<Revoked>,
    /// The epoch of the last list that it has stored.
    pub told: watch::Sender<u64>,
    pub events: Sender<Event>,
}

impl Herald {
    pub async fn run(mut self) {
        loop {
            let Err(error) = self.tell().await;
            tracing::debug!("cannot tell the I/O server what is revoked: {error:#}");
            self.events.send(Event::Input(Input::IoServerAway)).await.ok();
            tokio::time::sleep(RETRY).await;
        }
    }

    async fn tell(&mut self) -> Result<Infallible> {
        let channel = Channel::Revocations;
        let mut tls =
            connect_with(&self.address, &self.credential, channel, ClientId(0)).await?.stream;
        loop {
            let list = self.revoked.borrow_and_update().clone();
            let text = list.to_string();
            tls.write_u32_le(text.len().try_into()?).await?;
            tls.write_all(text.as_bytes()).await?;
            tls.flush().await?;
            tls.read_u8().await?;
            self.told.send_replace(list.epoch());
            tokio::select! {
                changed = self.revoked.changed() => changed?,
                // Its successor may have another directory of keys.
                _ = tls.read_u8() => bail!("it has closed the connection"),
            }
        }
    }
}
