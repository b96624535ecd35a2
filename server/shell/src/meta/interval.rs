//! The time between an engine that was asked to stop and the next. To clients it is a restart.

use super::Event;
use kinfs_mds::{Engine, Input, Maps};
use kinfs_store::maps::Pace;
use tokio::sync::mpsc::Receiver;
use tokio::task::spawn_blocking;

/// Work on an engine that has no connection and no job under way. It may block. It gives the maps
/// for the next engine, or none if the metadata server is to end.
pub type Errand = Box<dyn FnOnce(Engine, &Pace) -> Option<Maps> + Send>;

/// Runs `errand` once the engine's `unanswered` jobs have ended, and turns mounts away until it is done.
pub async fn run(
    errand: Errand,
    (engine, pace): (Engine, Pace),
    mut unanswered: usize,
    inbox: &mut Receiver<Event>,
) -> Option<(Maps, Pace)> {
    while unanswered > 0 {
        unanswered -= dismiss(inbox.recv().await?);
    }
    let mut work = spawn_blocking(move || Some((errand(engine, &pace)?, pace)));
    loop {
        tokio::select! {
            done = &mut work => return done.ok()?,
            event = inbox.recv() => drop(event.map(dismiss)?),
        }
    }
}

/// Gives the number of jobs that `event` ends. The next engine asks for those again.
fn dismiss(event: Event) -> usize {
    if let Event::Opened { outbox, .. } = &event {
        outbox.close();
    }
    usize::from(matches!(event, Event::Input(Input::Stored { .. })))
}
