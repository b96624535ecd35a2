//! One connection at a time for each mount.
//!
//! After a break a client sends its unanswered writes again, and then newer ones. A write from the
//! old connection that landed after those would undo them.

use kinfs_auth::HostId;
use kinfs_proto::ClientId;
use std::collections::HashMap;
use std::sync::{Arc, Mutex, Weak};
use tokio::sync::{oneshot, Mutex as Turn};

/// The newest connection of each mount.
#[derive(Default)]
pub struct Mounts(Mutex<HashMap<(HostId, ClientId), Newest>>);

struct Newest {
    turn: Weak<Turn<()>>,
    /// Dropping it tells the connection that it has been replaced.
    _current: oneshot::Sender<()>,
}

/// A connection's place in line.
pub struct Place {
    /// Held for as long as anything from the connection may still change the store.
    pub turn: Arc<Turn<()>>,
    /// Ready once the mount has a newer connection.
    pub replaced: oneshot::Receiver<()>,
}

impl Mounts {
    /// Replaces the mount's earlier connection, if it has one.
    pub fn enter(&self, host: HostId, client: ClientId) -> Place {
        let mut mounts = self.0.lock().expect("nothing panics under this lock");
        // Mounts that have gone are swept out whenever the table would have to grow.
        if mounts.len() == mounts.capacity() {
            mounts.retain(|_, newest| newest.turn.strong_count() > 0);
        }
        let key = (host, client);
        let turn = mounts.get(&key).and_then(|newest| newest.turn.upgrade()).unwrap_or_default();
        let (current, replaced) = oneshot::channel();
        mounts.insert(key, Newest { turn: Arc::downgrade(&turn), _current: current });
        Place { turn, replaced }
    }

    /// The turn of each mount from which something may still change the store.
    pub fn turns(&self) -> Vec<Arc<Turn<()>>> {
        let mounts = self.0.lock().expect("nothing panics under this lock");
        mounts.values().filter_map(|newest| newest.turn.upgrade()).collect()
    }
}
