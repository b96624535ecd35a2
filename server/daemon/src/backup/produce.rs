//! From a snapshot and frozen contents to the items of a backup.

use super::contents::{Contents, ReadError};
use super::format::Item;
use crate::clock;
use crate::config::{ClusterDir, KEYS, SETTINGS};
use anyhow::{anyhow, bail, ensure, Context, Result};
use kinfs_auth::files;
use kinfs_mds::backup::{self, FullSnapshot};
use kinfs_proto::{limits::MAX_IO, Ino};
use std::fs;

/// A function that takes each item.
pub type Sink<'a> = &'a mut dyn FnMut(Item<'_>) -> Result<()>;

pub fn produce(
    cluster: &ClusterDir,
    snapshot: FullSnapshot,
    mut contents: Box<dyn Contents>,
    sink: Sink<'_>,
) -> Result<()> {
    sink(Item::Begin { taken: clock::wall() })?;
    let path = cluster.path(SETTINGS);
    let text = files::read(&path).with_context(|| format!("cannot read {}", path.display()))?;
    sink(Item::Settings { text: &text })?;
    keys(cluster, sink)?;
    for record in snapshot.records() {
        let record = record?;
        // In a backup a damaged record would get a right checksum.
        if let Some(damage) = backup::damage(&record) {
            let owner = damage.ino.map_or("the metadata".into(), |ino| name(&snapshot, ino));
            bail!("cannot read {owner}: {}; run \"kinfs check --repair\" first", damage.what);
        }
        sink(Item::Record { key: record.key(), value: record.value().unwrap_or_default() })?;
    }
    for file in snapshot.files() {
        let backup::Contents { ino, size, bytes, .. } = file?;
        sink(Item::File { ino })?;
        let mut at = 0;
        while at < size {
            let chunk = contents
                .read(ino, at..size, bytes > 0)
                .map_err(|error| explain(&snapshot, error))?;
            let Some((offset, bytes)) = chunk else { break };
            let end = offset.saturating_add(bytes.len() as u64);
            ensure!(at <= offset && offset < end && end <= size, "the I/O server sent other bytes");
            sink(Item::Data { offset, bytes: &bytes })?;
            at = end;
        }
    }
    // Whoever sees the end may start another backup.
    drop((snapshot, contents));
    sink(Item::End)
}

fn keys(cluster: &ClusterDir, sink: Sink<'_>) -> Result<()> {
    // With damaged keys, no server could start on the restored cluster.
    cluster.keys()?;
    let dir = cluster.path(KEYS);
    let entries = fs::read_dir(&dir).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let entries = entries.with_context(|| format!("cannot read {}", dir.display()))?;
    for entry in entries.into_iter().filter(|entry| entry.path().is_file()) {
        let (name, path) = (entry.file_name(), entry.path());
        let bytes = fs::read(&path).with_context(|| format!("cannot read {}", path.display()))?;
        for bytes in bytes.chunks(MAX_IO).chain(bytes.is_empty().then_some(&[][..])) {
            sink(Item::Key { name: &name.to_string_lossy(), bytes })?;
        }
    }
    Ok(())
}

fn explain(snapshot: &FullSnapshot, error: ReadError) -> anyhow::Error {
    match error {
        ReadError::Unreadable(ino, cause) => {
            anyhow!(
                "cannot read {}: {cause}; replace or remove that file first",
                name(snapshot, ino)
            )
        }
        ReadError::Other(error) => error,
    }
}

fn name(snapshot: &FullSnapshot, ino: Ino) -> String {
    let path = snapshot.path(ino).map(|path| format!("\"{}\", ", path.escape_ascii()));
    format!("{}inode {}", path.unwrap_or_default(), ino.0)
}
