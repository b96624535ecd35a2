//! Another rank's connection to the root's, for its replicas.

use crate::membership::{Office, View};
use crate::meta::Meta;
use kinfs_auth::{connect_to, Credential};
use kinfs_proto::{hello::Channel, ClientId};
use std::time::Duration;
use tokio::sync::watch;
use tracing::debug;

/// The time between two attempts.
const PAUSE: Duration = Duration::from_millis(200);

/// Keeps `meta` connected to whoever has the root's rank.
pub async fn keep_connected(meta: &Meta, credential: &Credential, mut view: watch::Receiver<View>) {
    let root = |view: &View| {
        view.holder(Office::Rank(0)).map(|it| (it.client.clone(), it.address.clone()))
    };
    loop {
        let holder = root(&view.borrow());
        let converse = async {
            let (_, address) = holder.as_ref()?;
            let id = ClientId::of_rank(meta.rank);
            let connected = connect_to(address, credential, Channel::Meta, 0, id).await;
            connected.inspect_err(|failure| debug!("cannot reach rank 0: {failure}")).ok()
        };
        // One that is paused would take the connection, and then say nothing.
        let connection = tokio::select! {
            connection = converse => connection,
            _ = view.wait_for(|view| root(view) != holder) => None,
        };
        if let Some(connection) = connection {
            let ended = meta.follow(connection.stream).await;
            debug!("the connection to rank 0 has ended: {ended:?}");
        }
        tokio::time::sleep(PAUSE).await;
    }
}
