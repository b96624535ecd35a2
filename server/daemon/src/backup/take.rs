//! Taking a backup: from the server if one is running, and else from the stores.

use super::contents::{Freezer, Source};
use super::format::{Item, Reader, Writer};
use super::produce::{produce, Sink};
use super::{service::SOCKET, Tally, STALL};
use crate::config::directory::{DATA, KEYS};
use crate::storage::store::Store;
use crate::{admin::control, Cluster};
use anyhow::{bail, ensure, Context, Result};
use kinfs_mds::backup::FullSnapshot;
use kinfs_proto::Ino;
use std::fs::File;
use std::io::{ErrorKind, Write};
use std::os::unix::net::UnixStream;

/// Writes a backup of `cluster` to `out`, and shows `watch` each step.
pub fn take(cluster: &Cluster, out: impl Write, mut watch: impl FnMut(&Tally)) -> Result<Tally> {
    cluster.ceph()?.map_or(Ok(()), |ceph| ceph.board.exchange_revoked(&cluster.path(KEYS)))?;
    let cannot = "cannot write the backup";
    let (mut writer, mut tally) = (Writer::new(out).context(cannot)?, Tally::default());
    let mut sink = |item: Item<'_>| {
        tally.count(item)?;
        writer.put(item).context(cannot)?;
        watch(&tally);
        Ok(())
    };
    let dir = File::open(cluster.dir());
    match dir.and_then(|dir| UnixStream::connect(control::short_path(&dir, SOCKET))) {
        Ok(stream) => from_server(stream, &mut sink)?,
        Err(error)
            if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused) =>
        {
            from_stores(cluster, &mut sink)?
        }
        Err(error) => bail!("cannot ask the server on {}: {error}", cluster.dir().display()),
    }
    Ok(tally)
}

fn from_server(stream: UnixStream, sink: Sink<'_>) -> Result<()> {
    let lost = "the server has stopped sending the backup; see its log";
    stream.set_read_timeout(Some(STALL))?;
    let mut reader = Reader::new(stream).context(lost)?;
    loop {
        match reader.item().context(lost)? {
            Item::Failed { reason } => bail!("{reason}"),
            Item::End => return sink(Item::End),
            item => sink(item)?,
        }
    }
}

fn from_stores(cluster: &Cluster, sink: Sink<'_>) -> Result<()> {
    // The contents may be on another machine, and files would be copied as holes.
    ensure!(
        cluster.settings()?.iod.is_none(),
        "no metadata server is running on {}, and with a separate I/O server a backup needs both",
        cluster.dir().display()
    );
    let (store, _exclusion) = cluster.take_store()?;
    if let Store::Local(_) = store {
        cluster.claim_data(true)?;
    }
    let ranks =
        store.ranks()?.into_iter().map(|rank| store.prepare(rank).and_then(|()| store.maps(rank)));
    let ranks = ranks.collect::<Result<Vec<_>>>()?;
    let mut snapshots =
        ranks.iter().map(|(maps, _)| maps.snapshot()).collect::<Result<Vec<_>, _>>()?;
    let whole = FullSnapshot::new(snapshots.remove(0), snapshots)?;
    let whole = whole.context("a rank has lost a subtree; run \"kinfs check\"")?;
    let dir = if let Store::Local(_) = store { cluster.path(DATA) } else { cluster.dir().into() };
    let mut contents = Source::Local(Freezer { objects: store.objects()?, dir }).open(cluster)?;
    contents.freeze(Ino(u64::MAX))?;
    produce(cluster, whole, contents, sink)
}
