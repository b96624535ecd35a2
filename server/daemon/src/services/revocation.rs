//! Putting the list of revoked credentials in force, here and at a separate I/O server.

use super::Services;
use crate::membership::MapObject;
use crate::meta::{apply_revocations, jobs::RETRY, Event};
use crate::net::{Admission, Tls};
use anyhow::{bail, ensure, Result};
use kinfs_auth::{connect_with, Credential, Revoked};
use kinfs_mds::Input;
use kinfs_proto::{hello::Channel, ClientId};
use std::{convert::Infallible, path::PathBuf, sync::Arc, time::Duration};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::{mpsc::Sender, watch, Mutex};
use tokio::{task::spawn_blocking, time::timeout};

/// How long a separate I/O server may take to store a revocation.
const CONFIRM: Duration = Duration::from_secs(3);

/// The list of revoked credentials, as this process enforces it.
pub struct Revocations {
    admission: Arc<Admission>,
    services: Arc<Services>,
    /// The directory of keys, which has the list of a local store.
    keys: PathBuf,
    /// On RADOS, the list is in this object.
    map_object: Option<MapObject>,
    /// The number of mounts that revocations have evicted, and that no command has been told of.
    evicted: Mutex<usize>,
    /// The epoch of the last list that a separate I/O server has stored, if there is such a server.
    told: Option<watch::Receiver<u64>>,
}

impl Revocations {
    pub fn new(
        admission: Arc<Admission>,
        services: Arc<Services>,
        keys: PathBuf,
        map_object: Option<MapObject>,
        told: Option<watch::Receiver<u64>>,
    ) -> Arc<Self> {
        Arc::new(Self { admission, services, keys, map_object, evicted: Mutex::new(0), told })
    }

    pub fn admission(&self) -> &Arc<Admission> {
        &self.admission
    }

    /// The number of mounts that revocations have evicted since the last call.
    pub async fn take_evicted(&self) -> usize {
        std::mem::take(&mut *self.evicted.lock().await)
    }

    /// Waits a short time for a separate I/O server to store the list, and says whether it has.
    pub async fn confirm(&self) -> bool {
        let Some(mut told) = self.told.clone() else { return true };
        let revoked = self.admission.revoked();
        let current = told.wait_for(|&epoch| epoch == revoked.borrow().epoch());
        let stored = timeout(CONFIRM, current).await;
        matches!(stored, Ok(Ok(_)))
    }

    /// Reads the list again, and puts it in force in this process.
    pub async fn refresh(&self) -> Result<()> {
        let (keys, map_object) = (self.keys.clone(), self.map_object.clone());
        let list = spawn_blocking(move || match map_object {
            Some(map_object) => map_object.revoked(&Revoked::default()),
            None => Revoked::load(&keys),
        });
        let list = list.await??;
        // The lock is held meanwhile, so that a command's count includes what another refresh is
        // evicting.
        let mut evicted = self.evicted.lock().await;
        *evicted += self.revoke(&list).await?;
        Ok(())
    }

    /// Puts `list` in force in this process, and gives the number of mounts that it evicts.
    async fn revoke(&self, list: &Revoked) -> Result<usize> {
        // The connections end first, so that no `Attach` of a revoked host can follow its eviction.
        self.admission.revoke(list).await?;
        let Some(meta) = self.services.meta() else { return Ok(0) };
        let revoked = self.admission.revoked();
        // If there is no engine now, the next one starts with the list.
        Ok(meta
            .with_engine(move |engine| apply_revocations(engine, &revoked.borrow()))
            .await
            .unwrap_or(0))
    }

    /// Takes lists from a metadata server.
    pub async fn receive(&self, mut tls: Tls) -> Result<Infallible> {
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
pub struct RevocationSender {
    pub address: String,
    pub credential: Arc<Credential>,
    pub revoked: watch::Receiver<Revoked>,
    /// The epoch of the last list that the I/O server has stored.
    pub told: watch::Sender<u64>,
    pub events: Sender<Event>,
}

impl RevocationSender {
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
                // The I/O server's successor may have another directory of keys.
                _ = tls.read_u8() => bail!("it has closed the connection"),
            }
        }
    }
}
