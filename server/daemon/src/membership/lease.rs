//! For how long a server can be sure that nobody has taken its place.

use crate::clock;
use kinfs_proto::Instant;
use std::future::pending;
use tokio::{sync::watch, time::sleep};

/// Its end, which each heartbeat moves on. One that has lapsed may hold again.
#[derive(Clone)]
pub struct Tenure(Option<watch::Receiver<Instant>>);

impl Tenure {
    /// That of a server on a local store.
    pub const FOR_LIFE: Self = Self(None);

    pub(super) fn until(end: watch::Receiver<Instant>) -> Self {
        Self(Some(end))
    }

    pub fn holds(&self) -> bool {
        self.0.as_ref().is_none_or(|end| clock::now() < *end.borrow())
    }

    /// Waits until it holds.
    pub async fn held(&mut self) {
        let Some(end) = &mut self.0 else { return };
        if end.wait_for(|&end| clock::now() < end).await.is_err() {
            pending().await
        }
    }

    /// Waits until it does not.
    pub async fn lapsed(&self) {
        let Some(end) = &self.0 else { return pending().await };
        while self.holds() {
            let left = end.borrow().since(clock::now());
            sleep(left).await;
        }
    }
}
