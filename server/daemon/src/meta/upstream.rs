//! Another rank's connection to the root's, for its replicas.

use super::Meta;
use crate::membership::{ClusterMap, Role};
use kinfs_auth::{connect_to, Credential};
use kinfs_proto::{hello::Channel, ClientId};
use std::time::Duration;
use tokio::sync::watch;
use tracing::debug;

/// The time between two attempts.
const PAUSE: Duration = Duration::from_millis(200);

/// Keeps `meta` connected to whoever has the root's rank.
pub async fn keep_connected(
    meta: &Meta,
    credential: &Credential,
    mut map: watch::Receiver<ClusterMap>,
) {
    let root = |map: &ClusterMap| {
        map.holder(Role::Rank(0)).map(|it| (it.client.clone(), it.address.clone()))
    };
    loop {
        let holder = root(&map.borrow());
        let answer_one = async {
            let (_, address) = holder.as_ref()?;
            let id = ClientId::of_rank(meta.rank());
            let connected = connect_to(address, credential, Channel::Meta, 0, id).await;
            connected.inspect_err(|failure| debug!("cannot reach rank 0: {failure}")).ok()
        };
        // A server that is paused would take the connection, and then say nothing.
        let connection = tokio::select! {
            connection = answer_one => connection,
            _ = map.wait_for(|map| root(map) != holder) => None,
        };
        if let Some(connection) = connection {
            let ended = meta.follow(connection.stream).await;
            debug!("the connection to rank 0 has ended: {ended:?}");
        }
        tokio::time::sleep(PAUSE).await;
    }
}
