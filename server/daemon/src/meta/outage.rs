//! What stands in for the engine while its store cannot be used.
//!
//! The engine is then ahead of what is stable, and so may answer nothing more. Its connections are
//! closed, and each new one is told why, which clients pass on to their programs. A new engine on
//! the recovered store is to them a restart.

use super::{pause, Event, Starter};
use kinfs_mds::{Engine, Fault, Input};
use kinfs_proto::meta::{Outcome, Reply};
use kinfs_proto::{to_frame, Error, List};
use kinfs_store::maps::BlockingAdapter;
use std::{collections::HashMap, time::Duration};
use tokio::sync::mpsc::Receiver;
use tokio::time::{timeout_at, Instant};
use tracing::{error, info};

/// The time between attempts to open the store. That is long enough for each client to hear.
const RETRY: Duration = Duration::from_secs(3);

/// Refuses mounts until the store can be opened. None if the process is ending.
///
/// The last engine's `unanswered` jobs end first, or one could undo what the next has done.
pub async fn wait_for_store(
    mut fault: Fault,
    mut unanswered: usize,
    inbox: &mut Receiver<Event>,
    starter: &Starter,
) -> Option<(Engine, BlockingAdapter)> {
    starter.fault.send_replace(Some(fault.to_string()));
    error!("the metadata store has failed, and programs get errors until it works: {fault}");
    let (mut connections, mut due) = (HashMap::new(), Instant::now() + RETRY);
    loop {
        match timeout_at(due, inbox.recv()).await.map_or(Some(None), |event| event.map(Some))? {
            Some(Event::Opened { conn, outbox, .. }) => drop(connections.insert(conn, outbox)),
            Some(Event::Message { conn, id, .. }) => {
                let Some(outbox) = connections.remove(&conn) else { continue };
                let error = if fault.is_full() { Error::NoSpace } else { Error::Io };
                let reply = Reply {
                    outcome: Outcome::Failed { error },
                    facts: List::default(),
                    clock: crate::clock::wall(),
                };
                to_frame(id, &reply, 0).map(|frame| outbox.push(frame)).ok();
                outbox.close();
            }
            Some(Event::Input(Input::Disconnected { conn })) => drop(connections.remove(&conn)),
            Some(Event::Input(Input::Stored { .. })) => unanswered -= 1,
            Some(Event::Halt(_asker)) => return pause::run(unanswered, inbox, || None).await?,
            Some(
                Event::Input(_)
                | Event::Damaged(_)
                | Event::Trim(_)
                | Event::WithEngine(_)
                | Event::Offered,
            )
            | None => {}
        }
        if Instant::now() < due {
            continue;
        }
        match (unanswered == 0).then(|| starter.open()) {
            Some(Ok(engine)) => {
                starter.fault.send_replace(None);
                info!("the metadata store is open again");
                connections.values().for_each(|outbox| outbox.close());
                return Some(engine);
            }
            Some(Err(next)) if next.to_string() != fault.to_string() => {
                error!("cannot open the metadata store: {next}");
                starter.fault.send_replace(Some(next.to_string()));
                fault = next;
            }
            Some(Err(_)) | None => {}
        }
        due = Instant::now() + RETRY;
    }
}
