//! The time between an engine that has stopped and the next. To clients it is a restart.

use super::Event;
use kinfs_mds::Input;
use tokio::sync::mpsc::Receiver;
use tokio::task::spawn_blocking;

/// Does `work`, which may block, once the engine's `unanswered` jobs have ended. Mounts are turned
/// away meanwhile. None if the metadata server is to end.
pub async fn run<T: Send + 'static>(
    mut unanswered: usize,
    inbox: &mut Receiver<Event>,
    work: impl FnOnce() -> T + Send + 'static,
) -> Option<T> {
    // Whoever has asked for the end hears of it when this event is dropped.
    let mut halt = None;
    while unanswered > 0 {
        unanswered -= dismiss(inbox.recv().await?, &mut halt);
    }
    let mut work = spawn_blocking(work);
    loop {
        tokio::select! {
            done = &mut work => return done.ok().filter(|_| halt.is_none()),
            event = inbox.recv() => {
                dismiss(event?, &mut halt);
            }
        }
    }
}

/// Gives the number of jobs that `event` ends. The next engine asks for those again.
fn dismiss(event: Event, halt: &mut Option<Event>) -> usize {
    match event {
        Event::Opened { outbox, .. } => outbox.close(),
        Event::Input(Input::Stored { .. }) => return 1,
        Event::Halt(_) => *halt = Some(event),
        Event::Message { .. } | Event::Input(_) | Event::Damaged(_) | Event::Trim(_) => {}
        Event::WithEngine(_) | Event::Offered => {}
    }
    0
}
