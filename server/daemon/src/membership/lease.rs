//! For how long a server can be sure that nobody has taken its place.

use crate::clock;
use kinfs_proto::Instant;
use std::future::pending;
use tokio::{sync::watch, time::sleep};

/// The time until which a server holds its role. Each heartbeat moves that time on, so a lease that
/// has expired may become valid again.
#[derive(Clone)]
pub struct LeaderLease(Option<watch::Receiver<Instant>>);

impl LeaderLease {
    /// The lease of a server on a local store.
    pub const PERMANENT: Self = Self(None);

    pub(super) fn until(end: watch::Receiver<Instant>) -> Self {
        Self(Some(end))
    }

    pub fn is_valid(&self) -> bool {
        self.0.as_ref().is_none_or(|end| clock::now() < *end.borrow())
    }

    /// Waits until the lease is valid.
    pub async fn valid(&mut self) {
        let Some(end) = &mut self.0 else { return };
        if end.wait_for(|&end| clock::now() < end).await.is_err() {
            pending().await
        }
    }

    /// Waits until the lease has expired.
    pub async fn expired(&self) {
        let Some(end) = &self.0 else { return pending().await };
        while self.is_valid() {
            let left = end.borrow().since(clock::now());
            sleep(left).await;
        }
    }
}
