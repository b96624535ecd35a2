//! Making a cluster from a backup, through the interfaces that every back end has.

use super::format::{Item, Reader};
use super::Copied;
use crate::config::{template, ClusterDir, Placement, DATA, KEYS, META, RESTORING, SETTINGS};
use crate::{random::random, storage::create_cluster};
use anyhow::{bail, ensure, Context, Result};
use kinfs_auth::Authority;
use kinfs_mds::backup::{self, Summary};
use kinfs_mds::Engine;
use kinfs_proto::{limits::MAX_FILE_SIZE, Generation, Ino, Rank};
use kinfs_store::maps::{BlockingAdapter, Maps};
use kinfs_store::objects::{Objects, Writer};
use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::{ops::Range, path::Path};

/// About the bytes of records in one transaction.
const TRANSACTION: usize = 256 << 10;
/// The most parts of files in the directory of keys.
const MAX_KEYS: usize = 1024;
const BAD: &str = "cannot use the backup";
const DISORDERED: &str = "cannot use the backup: its parts do not fit together";

/// Makes a cluster in `dir`, which is empty or does not exist, and shows `watch` each step. With a
/// `placement` its stores are in RADOS. If it fails, it leaves nothing.
pub fn restore(
    input: impl Read,
    dir: &Path,
    placement: Option<&Placement>,
    mut watch: impl FnMut(&Copied),
) -> Result<Copied> {
    let mut reader = Reader::new(input).context(BAD)?;
    clear_leftovers(dir)?;
    let (mut copied, mut marker) = (Copied::default(), None);
    let cluster = create_cluster(dir, placement, |cluster, store| {
        let file = marker.insert(File::create_new(cluster.path(RESTORING))?);
        file.try_lock()?;
        File::open(dir)?.sync_all()?;
        store.create(&[])?;
        let (objects, (maps, blocking)) = (store.objects()?, store.maps(Rank::ROOT)?);
        let mut target =
            Target { cluster, placement, maps, blocking, objects: &objects, seen: Seen::default() };
        loop {
            let item = reader.item().context(BAD)?;
            let summary = copied.count(item).context(BAD)?;
            target.add(item, summary)?;
            watch(&copied);
            if item == Item::End {
                reader.finish().context(BAD)?;
                return target.finish();
            }
        }
    })?;
    fs::remove_file(cluster.path(RESTORING))?;
    File::open(dir)?.sync_all()?;
    Ok(copied)
}

/// Removes what a restore that was killed has left.
fn clear_leftovers(dir: &Path) -> Result<()> {
    let Ok(marker) = File::options().write(true).open(dir.join(RESTORING)) else { return Ok(()) };
    // A file of somebody else's may have that name.
    let own = |name: &str| [RESTORING, KEYS, META, DATA, SETTINGS, "lost+found"].contains(&name);
    let mut names = fs::read_dir(dir)?.flatten().map(|entry| entry.file_name());
    if marker.metadata()?.len() == 0 && names.all(|name| name.to_str().is_some_and(own)) {
        ensure!(marker.try_lock().is_ok(), "another restore into {} is running", dir.display());
        ClusterDir::unchecked(dir).clear();
    }
    Ok(())
}

struct Target<'a> {
    cluster: &'a ClusterDir,
    placement: Option<&'a Placement>,
    maps: Maps,
    blocking: BlockingAdapter,
    objects: &'a dyn Objects,
    seen: Seen,
}

#[derive(Default)]
struct Seen {
    settings: Option<Vec<u8>>,
    keys: usize,
    last_key: Option<Vec<u8>>,
    /// The bytes of records in the open transaction.
    uncommitted: usize,
    inline_bytes: Option<u64>,
    /// The files that the records have promised, and that have not come.
    files_due: u64,
    file: Option<OpenFile>,
}

struct OpenFile {
    ino: Ino,
    /// Where more data may go.
    rest: Range<u64>,
    allocated: u64,
}

impl Target<'_> {
    fn add(&mut self, item: Item<'_>, summary: Summary) -> Result<()> {
        match item {
            Item::Begin { .. } => {}
            Item::Settings { text } => {
                self.seen.settings = Some(template::relocate(text, self.placement).context(BAD)?)
            }
            Item::Key { name, bytes } => self.key(name, bytes)?,
            Item::Record { key, value } => self.record(key, value, summary)?,
            Item::File { ino } => {
                ensure!(self.end_file()? < Some(ino), DISORDERED);
                let expected = backup::expected(&mut self.maps, ino)?.context(DISORDERED)?;
                self.seen.files_due = self.seen.files_due.checked_sub(1).context(DISORDERED)?;
                self.seen.file = Some(OpenFile { ino, rest: 0..expected.size, allocated: 0 });
            }
            Item::Data { offset, bytes } => {
                let OpenFile { ino, rest, allocated } =
                    self.seen.file.as_mut().context(DISORDERED)?;
                let end = offset.saturating_add(bytes.len() as u64);
                ensure!(rest.start <= offset && end <= rest.end.min(MAX_FILE_SIZE), DISORDERED);
                let writer = Writer { ino: *ino, generation: Generation(1) };
                let stored = self.objects.write(writer, offset, bytes);
                (*allocated, rest.start) = (stored.context("cannot store the contents")?, end);
            }
            Item::End => _ = self.end_file()?,
            Item::Failed { .. } => bail!(DISORDERED),
        }
        Ok(())
    }

    fn key(&mut self, name: &str, bytes: &[u8]) -> Result<()> {
        self.seen.keys += 1;
        let plain = Path::new(name).file_name().is_some_and(|last| last == name);
        ensure!(plain && self.seen.keys <= MAX_KEYS, DISORDERED);
        let path = self.cluster.path(KEYS).join(name);
        let file = File::options().append(true).create(true).mode(0o600).open(&path);
        let written =
            file.and_then(|mut file| file.write_all(bytes).and_then(|()| file.sync_all()));
        written.with_context(|| format!("cannot write {}", path.display()))
    }

    fn record(&mut self, key: &[u8], value: &[u8], summary: Summary) -> Result<()> {
        let seen = &mut self.seen;
        ensure!(seen.file.is_none() && seen.last_key.as_deref() < Some(key), DISORDERED);
        seen.last_key = Some(key.into());
        match summary {
            Summary::Totals(totals) => seen.inline_bytes = Some(totals.inline_bytes),
            Summary::Inode(Some(_)) => seen.files_due += 1,
            Summary::Inode(None) | Summary::None => {}
        }
        self.maps.set(key, Some(value));
        self.changed(key.len() + value.len())
    }

    /// Ends and gives the file that was being filled.
    fn end_file(&mut self) -> Result<Option<Ino>> {
        let Some(OpenFile { ino, allocated, .. }) = self.seen.file.take() else {
            // The last record has just come, and they may be of an earlier format.
            kinfs_mds::migrate(&mut self.maps, &self.blocking)
                .context("cannot store the metadata")?;
            return Ok(None);
        };
        backup::set_allocated(&mut self.maps, ino, allocated)?;
        self.changed(0).map(|()| Some(ino))
    }

    fn changed(&mut self, bytes: usize) -> Result<()> {
        /// What a record takes in the cache beside its bytes, about.
        const OVERHEAD: usize = 256;
        self.seen.uncommitted += bytes + OVERHEAD;
        if self.seen.uncommitted >= TRANSACTION {
            self.seen.uncommitted = 0;
            self.blocking.submit(&mut self.maps).context("cannot store the metadata")?;
        }
        Ok(())
    }

    /// Takes everything to stable storage, and gives the settings.
    fn finish(self) -> Result<Vec<u8>> {
        let Self { cluster, maps, blocking, objects, seen, .. } = self;
        let Seen {
            settings: Some(settings),
            inline_bytes: Some(inline),
            files_due: 0,
            keys: 1..,
            ..
        } = seen
        else {
            bail!(DISORDERED)
        };
        // Mounts from before may know of versions and generations that will now be used again, and
        // have tickets for them. Credentials are not affected.
        Authority::new_ticket_key(&cluster.path(KEYS))?;
        Engine::finish_restore(maps, random()?, |maps| blocking.sync(maps))
            .context("cannot store the metadata")?;
        let synced = objects.reserve(inline).and_then(|()| objects.sync_all());
        synced.context("cannot store the contents").map(|()| settings)
    }
}
