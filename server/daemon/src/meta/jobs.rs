//! From the metadata server to the I/O server, for what only a server may ask.

use super::Event;
use anyhow::{Context, Result};
use kinfs_auth::stream::read_message;
use kinfs_auth::{connect_with, Connection, Credential};
use kinfs_iod::Iod;
use kinfs_mds::Input;
use kinfs_proto::data::Request;
use kinfs_proto::{decode, hello::Channel, to_frame, ClientId, RequestId};
use std::collections::HashMap;
use std::{sync::Arc, time::Duration};
use tokio::io::AsyncWriteExt;
use tokio::sync::mpsc::{Sender, UnboundedReceiver};
use tracing::{info, warn};

/// The most jobs that a separate I/O server is sent before their answers are read.
const WINDOW: usize = 64;
pub const RETRY: Duration = Duration::from_millis(200);
/// The client id is always the same, so that the I/O server finishes a dead metadata server's jobs
/// first.
const CLIENT: ClientId = ClientId(0);

/// Work for the I/O server. The engine bounds how much there is.
pub struct Job {
    /// The engine's number for the job.
    pub job: u64,
    pub request: Request,
    pub payload: Vec<u8>,
}

/// Has the I/O server in this process do each job.
pub async fn local(iod: Arc<Iod>, mut jobs: UnboundedReceiver<Job>, events: Sender<Event>) {
    while let Some(Job { job, request, payload }) = jobs.recv().await {
        let (iod, events) = (iod.clone(), events.clone());
        tokio::spawn(async move {
            let reply = iod.store(request, &payload).await;
            events.send(Event::Input(Input::Stored { job, reply })).await.ok()
        });
    }
}

/// An I/O server in another process.
pub struct Remote {
    address: String,
    credential: Arc<Credential>,
    events: Sender<Event>,
    connection: Option<Connection>,
}

impl Remote {
    pub fn new(address: String, credential: Arc<Credential>, events: Sender<Event>) -> Self {
        Self { address, credential, events, connection: None }
    }

    /// Sends each job until it is answered.
    pub async fn run(mut self, mut jobs: UnboundedReceiver<Job>) {
        let mut batch = Vec::new();
        while jobs.recv_many(&mut batch, WINDOW).await > 0 {
            let mut waiting: HashMap<_, _> = (batch.drain(..).enumerate())
                .map(|(slot, job)| (RequestId::new(1, slot), job))
                .collect();
            let mut failed = false;
            while let Err(error) = self.exchange(&mut waiting).await {
                if !std::mem::replace(&mut failed, true) {
                    warn!(
                        address = self.address,
                        reason = format!("{error:#}"),
                        "waiting for the I/O server"
                    );
                }
                tokio::time::sleep(RETRY).await;
            }
            if failed {
                info!(address = self.address, "the I/O server answers again");
            }
        }
    }

    async fn exchange(&mut self, waiting: &mut HashMap<RequestId, Job>) -> Result<()> {
        let mut connection = match self.connection.take() {
            Some(connection) => connection,
            None => connect_with(&self.address, &self.credential, Channel::Data, CLIENT).await?,
        };
        for (&id, Job { request, payload, .. }) in waiting.iter() {
            connection.stream.write_all(&to_frame(id, request, payload.len())?).await?;
            connection.stream.write_all(payload).await?;
        }
        connection.stream.flush().await?;
        while !waiting.is_empty() {
            let (id, body) = read_message(&mut connection.stream).await?;
            let reply = decode(&body)?;
            let Job { job, .. } = waiting.remove(&id).context("it answered what was not asked")?;
            // Sending fails only while the process is ending.
            self.events.send(Event::Input(Input::Stored { job, reply })).await.ok();
        }
        self.connection = Some(connection);
        Ok(())
    }
}
