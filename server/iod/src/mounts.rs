//! One connection at a time for each mount.
//!
//! After a break a client sends its unanswered writes again, and then newer ones. A write from the
//! old connection that landed after those would undo them.

use kinfs_auth::HostId;
use kinfs_proto::ClientId;
use std::collections::HashMap;
use std::sync::{Arc, Mutex, Weak};
use tokio::sync::{oneshot, Mutex as AsyncMutex};

/// The newest connection of each mount.
#[derive(Default)]
pub struct Mounts(Mutex<HashMap<(HostId, ClientId), Newest>>);

struct Newest {
    order_lock: Weak<AsyncMutex<()>>,
    /// Dropping this sender tells the connection that it has been replaced.
    _current: oneshot::Sender<()>,
}

/// What a new connection gets from [`Mounts::enter`].
pub struct Registration {
    /// This lock is held for as long as anything from the connection may still change the store.
    pub order_lock: Arc<AsyncMutex<()>>,
    /// This is ready once the mount has a newer connection.
    pub replaced: oneshot::Receiver<()>,
}

impl Mounts {
    /// Replaces the mount's earlier connection, if it has one.
    pub fn enter(&self, host: HostId, client: ClientId) -> Registration {
        let mut mounts = self.0.lock().expect("nothing panics under this lock");
        // Mounts that have gone are swept out whenever the table would have to grow.
        if mounts.len() == mounts.capacity() {
            mounts.retain(|_, newest| newest.order_lock.strong_count() > 0);
        }
        let key = (host, client);
        let order_lock =
            mounts.get(&key).and_then(|newest| newest.order_lock.upgrade()).unwrap_or_default();
        let (current, replaced) = oneshot::channel();
        mounts.insert(key, Newest { order_lock: Arc::downgrade(&order_lock), _current: current });
        Registration { order_lock, replaced }
    }

    /// The lock of each mount from which something may still change the store.
    pub fn order_locks(&self) -> Vec<Arc<AsyncMutex<()>>> {
        let mounts = self.0.lock().expect("nothing panics under this lock");
        mounts.values().filter_map(|newest| newest.order_lock.upgrade()).collect()
    }
}
