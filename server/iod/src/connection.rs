//! One connection: many requests in flight, and replies in the order in which they are ready.

use crate::execute::{Answer, Caller};
use crate::limits::MAX_IN_FLIGHT;
use crate::{buffers, mounts::Registration, threads::HostBudget, Iod};
use kinfs_auth::stream::{malformed, read_body, read_header};
use kinfs_auth::Identity;
use kinfs_proto::data::Request;
use kinfs_proto::limits::{MAX_SHORT_BODY, SLOTS};
use kinfs_proto::{decode, encode_frame, ClientId, Header, RequestId};
use std::io::{self, IoSlice};
use std::sync::Arc;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::{mpsc, OwnedMutexGuard, OwnedSemaphorePermit, Semaphore};

/// The bytes of payload that one connection may have in memory. Beyond that it is not read from.
const BUDGET: usize = MAX_IN_FLIGHT;
/// The least that a request is charged, which keeps their number within [`SLOTS`].
const MIN_CHARGE: usize = BUDGET / SLOTS;
/// The most replies that leave in one write.
const MAX_BATCH: usize = 32;
/// Room for a header and any reply.
const MAX_HEAD: usize = Header::LEN + 32;

struct Outgoing {
    id: RequestId,
    answer: Answer,
    /// The charges to the connection's budget and to its host's.
    _charge: [OwnedSemaphorePermit; 2],
}

impl Iod {
    /// Serves a connection that has been welcomed, until it breaks or its mount makes another.
    pub async fn serve(
        self: Arc<Self>,
        identity: &Identity,
        client: ClientId,
        stream: impl AsyncRead + AsyncWrite,
    ) -> io::Result<()> {
        let caller = Caller::new(identity, client);
        let Registration { order_lock, replaced } = self.mounts.enter(caller.id, client);
        self.counters.data_connections.add(1);
        let (reader, writer) = tokio::io::split(stream);
        let (replies, outgoing) = mpsc::unbounded_channel();
        let receiving = async {
            let order_lock = Arc::new(order_lock.lock_owned().await);
            self.receive(caller, reader, order_lock, replies).await
        };
        tokio::select! {
            biased;
            _ = replaced => Ok(()),
            result = receiving => result,
            result = send(writer, outgoing) => result,
        }
    }

    async fn receive(
        self: &Arc<Self>,
        caller: Caller,
        mut reader: impl AsyncRead + Unpin,
        order_lock: Arc<OwnedMutexGuard<()>>,
        replies: mpsc::UnboundedSender<Outgoing>,
    ) -> io::Result<()> {
        let budget = Arc::new(Semaphore::new(BUDGET));
        let host_budget = self.host_budgets.of(caller.id, HostBudget::default);
        loop {
            let header @ Header { id, payload, .. } =
                read_header(&mut reader, MAX_SHORT_BODY).await?;
            let request = decode(&read_body(&mut reader, header).await?).map_err(malformed)?;
            let bytes = charge(request, payload);
            let _charge = [draw(&budget, bytes).await?, draw(&host_budget.budget, bytes).await?];
            let mut payload = self.buffers.take(payload as usize);
            reader.read_exact(&mut payload).await?;

            let cached = payload.is_empty().then(|| self.execute_cached(caller, request)).flatten();
            if let Some(answer) = cached {
                let large = answer.payload.len() > MIN_CHARGE;
                replies
                    .send(Outgoing { id, answer, _charge })
                    .map_err(|_| io::ErrorKind::BrokenPipe)?;
                if large {
                    // Let the reply be sent while it is still in the processor's cache.
                    tokio::task::yield_now().await;
                }
                continue;
            }
            let (iod, replies, order_lock) = (self.clone(), replies.clone(), order_lock.clone());
            tokio::spawn(async move {
                let answer = iod.run(caller, request, payload).await;
                drop(order_lock);
                // If the connection has gone, the client will ask again.
                let _ = replies.send(Outgoing { id, answer, _charge });
            });
        }
    }
}

async fn draw(budget: &Arc<Semaphore>, bytes: u32) -> io::Result<OwnedSemaphorePermit> {
    budget.clone().acquire_many_owned(bytes).await.map_err(io::Error::other)
}

/// What a request counts against the budget, until its reply has been sent.
fn charge(request: Request, payload: u32) -> u32 {
    let len = if let Request::Read { len, .. } = request { len.max(payload) } else { payload };
    buffers::cost(len as usize).max(MIN_CHARGE) as u32
}

async fn send(
    mut writer: impl AsyncWrite + Unpin,
    mut outgoing: mpsc::UnboundedReceiver<Outgoing>,
) -> io::Result<()> {
    let mut batch = Vec::new();
    let mut heads = [[0; MAX_HEAD]; MAX_BATCH];
    while outgoing.recv_many(&mut batch, MAX_BATCH).await > 0 {
        let mut slices = Vec::with_capacity(2 * batch.len());
        for (Outgoing { id, answer, .. }, head) in batch.iter().zip(&mut heads) {
            let len = encode_frame(*id, &answer.reply, answer.payload.len(), head);
            slices.push(IoSlice::new(&head[..len.map_err(malformed)?]));
            slices.push(IoSlice::new(&answer.payload));
        }
        let mut rest = &mut slices[..];
        while !rest.is_empty() {
            match writer.write_vectored(rest).await? {
                0 => return Err(io::ErrorKind::WriteZero.into()),
                written => IoSlice::advance_slices(&mut rest, written),
            }
        }
        batch.clear();
        writer.flush().await?;
    }
    Ok(())
}
