//! Clients that each do one operation after another, all at once.

use crate::client::{new_id, Client};
use crate::server::Server;
use anyhow::Result;
use futures_util::future::try_join_all;
use kinfs_proto::meta::Request;
use std::cell::{Cell, RefCell};
use std::time::{Duration, Instant};

pub const SEED: u64 = 1;

/// How long a load goes on.
#[derive(Clone, Copy)]
pub enum Until {
    Count(usize),
    Time(Duration),
}

/// What a load cost.
pub struct Measured {
    pub count: usize,
    pub per_second: f64,
    /// The mean latency, in microseconds.
    pub mean: f64,
    pub p99: f64,
}

pub async fn attach(server: &Server<'_>, count: usize) -> Result<Vec<Client>> {
    let mut clients = Vec::new();
    for _ in 0..count {
        clients.push(Client::attach(server, new_id()?).await?);
    }
    Ok(clients)
}

pub async fn detach(clients: Vec<Client>) -> Result<()> {
    try_join_all(clients.into_iter().map(Client::detach)).await.map(drop)
}

/// `operation` gets a client, which one that is, and its own number among all operations.
pub async fn run(
    clients: &mut [Client],
    until: Until,
    operation: impl AsyncFn(&mut Client, usize, usize) -> Result<()>,
) -> Result<Measured> {
    let (began, next, latencies) = (Instant::now(), Cell::new(0), RefCell::new(Vec::new()));
    let goes_on = || match until {
        Until::Count(count) => next.get() < count,
        Until::Time(span) => began.elapsed() < span,
    };
    let work = async |(index, client): (usize, &mut Client)| {
        while goes_on() {
            let started = Instant::now();
            operation(client, index, next.replace(next.get() + 1)).await?;
            latencies.borrow_mut().push(started.elapsed().as_secs_f64() * 1e6);
        }
        // Until it has given all back, others may be waiting for it to acknowledge.
        client.call(&Request::Renew).await.map(drop)
    };
    try_join_all(clients.iter_mut().enumerate().map(work)).await?;
    let (seconds, mut latencies) = (began.elapsed().as_secs_f64(), latencies.into_inner());
    latencies.sort_by(f64::total_cmp);
    let count = latencies.len();
    Ok(Measured {
        count,
        per_second: count as f64 / seconds,
        mean: latencies.iter().sum::<f64>() / count as f64,
        p99: latencies.get(count * 99 / 100).copied().unwrap_or(f64::NAN),
    })
}

/// A number below `limit` that depends on `number` alone, and looks random.
pub fn scatter(number: usize, limit: usize) -> usize {
    fastrand::Rng::with_seed(SEED + number as u64).usize(..limit)
}
