//! The metadata server's socket for backups. Whoever connects is sent one.

use super::contents::{Contents, Source};
use super::format::{Item, Writer};
use super::{produce::produce, STALL};
use crate::net::listen::{self, RETRY_ACCEPT};
use crate::{config::ClusterDir, meta::Event};
use anyhow::{Context, Result};
use kinfs_mds::backup::FullSnapshot;
use kinfs_store::maps::Snapshot;
use std::future::Future;
use std::os::unix::net::UnixStream;
use std::sync::{mpsc, Arc};
use std::{io, thread, time::Duration};
use tokio::sync::{mpsc::Sender, Semaphore};
use tracing::{info, warn};

pub const SOCKET: &str = "backup.sock";
/// How long the engine stands still for the I/O server to freeze, at most.
const PAUSE: Duration = Duration::from_secs(1);
/// The most connections that have a thread. All but one are only being refused.
const MAX_THREADS: usize = 4;

struct Service {
    cluster: ClusterDir,
    events: Sender<Event>,
    source: Source,
}

/// Makes the socket, and gives the task that serves it.
pub fn listen(
    cluster: &ClusterDir,
    events: Sender<Event>,
    source: Source,
) -> Result<impl Future<Output = ()> + use<>> {
    let listener = listen::unix(cluster.dir(), SOCKET)?;
    let service = Arc::new(Service { cluster: cluster.clone(), events, source });
    let threads = Arc::new(Semaphore::new(MAX_THREADS));
    Ok(async move {
        while let Ok(place) = threads.clone().acquire_owned().await {
            let service = service.clone();
            let started = listener.accept().await.and_then(|(stream, _)| {
                // The socket's mode is set only after it has been made.
                let uid = stream.peer_cred()?.uid();
                if uid != 0 && uid != rustix::process::geteuid().as_raw() {
                    return Err(io::ErrorKind::PermissionDenied.into());
                }
                let stream = stream.into_std()?;
                stream.set_nonblocking(false)?;
                stream.set_write_timeout(Some(STALL))?;
                thread::Builder::new().name("kinfs-backup".into()).spawn(move || {
                    match service.send(&stream) {
                        Ok(()) => info!("a backup has been taken"),
                        Err(error) => warn!("a backup has failed: {error:#}"),
                    }
                    drop(place);
                })
            });
            if let Err(error) = started {
                warn!("cannot start a backup: {error}");
                tokio::time::sleep(RETRY_ACCEPT).await;
            }
        }
    })
}

impl Service {
    fn send(&self, stream: &UnixStream) -> Result<()> {
        let mut writer = Writer::new(stream)?;
        let sent = self.source.open(&self.cluster).and_then(|mut contents| {
            let snapshot = FullSnapshot::new(self.instant(&mut *contents)?, Vec::new())?;
            let snapshot =
                snapshot.context("other ranks have subtrees; stop all servers for the backup")?;
            let mut sink = |item: Item<'_>| writer.put(item).context("nobody takes it any more");
            produce(&self.cluster, snapshot, contents, &mut sink)
        });
        sent.inspect_err(|error| drop(writer.put(Item::Failed { reason: &format!("{error:#}") })))
    }

    /// Takes a snapshot, with `contents` frozen before the engine takes another input.
    fn instant(&self, contents: &mut dyn Contents) -> Result<Snapshot> {
        let (give, given) = mpsc::channel();
        // With no room in the channel, sending succeeds only if the engine is still waiting.
        let (resume, resumed) = mpsc::sync_channel(0);
        let pause = Event::WithEngine(Box::new(move |engine| {
            if give.send(engine.snapshot()).is_ok() {
                resumed.recv_timeout(PAUSE).ok();
            }
        }));
        let given = self.events.blocking_send(pause).ok().and_then(|()| given.recv().ok());
        let (snapshot, end) = given.context("the metadata server is stopping")??;
        contents.freeze(end)?;
        let late = || format!("the I/O server took over {PAUSE:?} to answer; try again");
        resume.send(()).ok().with_context(late).map(|()| snapshot)
    }
}
