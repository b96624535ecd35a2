//! Taking a backup: from the server if one is running, and else from the stores.

use super::contents::{Freezer, Source};
use super::format::{Item, Reader, Writer};
use super::produce::{produce, Sink};
use super::{service::SOCKET, Copied, STALL};
use crate::config::{ClusterDir, DATA, KEYS};
use crate::storage::{DataMark, Store};
use crate::{membership::Ceph, net::listen::connect_unix};
use anyhow::{bail, ensure, Context, Result};
use kinfs_mds::backup::FullSnapshot;
use kinfs_proto::Ino;
use std::io::{ErrorKind, Write};
use std::os::unix::net::UnixStream;

/// Writes a backup of `cluster` to `out`, and shows `watch` each step.
pub fn take(
    cluster: &ClusterDir,
    out: impl Write,
    mut watch: impl FnMut(&Copied),
) -> Result<Copied> {
    if let Some(ceph) = Ceph::for_command(cluster)? {
        ceph.map_object.exchange_revoked(&cluster.path(KEYS))?;
    }
    let cannot = "cannot write the backup";
    let (mut writer, mut copied) = (Writer::new(out).context(cannot)?, Copied::default());
    let mut sink = |item: Item<'_>| {
        copied.count(item)?;
        writer.put(item).context(cannot)?;
        watch(&copied);
        Ok(())
    };
    match connect_unix(cluster.dir(), SOCKET) {
        Ok(stream) => from_server(stream, &mut sink)?,
        Err(error)
            if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused) =>
        {
            from_stores(cluster, &mut sink)?
        }
        Err(error) => bail!("cannot ask the server on {}: {error}", cluster.dir().display()),
    }
    Ok(copied)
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

fn from_stores(cluster: &ClusterDir, sink: Sink<'_>) -> Result<()> {
    // The contents may be on another machine, and files would be copied as holes.
    ensure!(
        cluster.settings()?.iod.is_none(),
        "no metadata server is running on {}, and with a separate I/O server a backup needs both",
        cluster.dir().display()
    );
    let (store, _exclusion) = Store::take(cluster)?;
    if let Store::Local(_) = store {
        DataMark::of(cluster).claim(true)?;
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
