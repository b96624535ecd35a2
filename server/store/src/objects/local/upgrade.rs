//! The upgrade of a store of format 1, in which a loss of power may have torn files.
//!
//! Format 1 kept no order between bytes and sums. So it believed a file's sums and its list of
//! objects only if its old manifest was closed, or had been opened in the same boot of the host.
//! Any other file it took as it was. An upgrade does that one last time. It writes format 1, and is
//! done before the version rises, so after a crash either release can go on.

use super::disk::in_parallel;
use super::files::Files;
use super::format1::{read_whole, recompute_sums, OldManifest};
use super::host::{sync_directory, HostFile};
use super::layout::Layout;
use super::table::salt;
use super::version::BLOCK;
use crate::objects::extent::Index;
use kinfs_proto::Ino;
use rangemap::RangeSet;
use std::fs::{self, File};
use std::{io, path::Path};

const BOOT_ID: &str = "/proc/sys/kernel/random/boot_id";

/// Makes a store of format 1, if it is one, stable and true to its sums.
pub fn settle_format_1(dir: &Path) -> io::Result<()> {
    let layout = Layout::open(dir)?;
    if !layout.is_of_format_1() {
        return Ok(());
    }
    // The old server may have been killed. The error may be another program's, and what is not
    // written here fails its checksum.
    if let Err(error) = rustix::fs::syncfs(File::open(dir)?) {
        tracing::warn!(%error, "the disk has reported an error; run \"kinfs check\"");
    }
    match layout.is_closed()? {
        true => Ok(()),
        false => accept_all(&layout),
    }
}

/// Takes over a store of format 1, if it is one. An object is converted when it is first changed.
pub fn raise_version(files: &Files) -> io::Result<()> {
    let layout = &files.disk.layout;
    if !layout.begin_upgrade()? {
        return Ok(());
    }
    // An old manifest lists only the first runs of a sparse file.
    for bucket in layout.buckets() {
        for ino in layout.large_files(&bucket)? {
            let listed = match files.with(ino, |contents| Ok(contents.has_unlisted())) {
                Ok(true) => files.flush(ino),
                other => other.map(drop),
            };
            if let Err(error) = listed {
                tracing::error!(inode = ino.0, %error, "cannot list a file's objects");
            }
        }
    }
    layout.finish_upgrade()
}

/// The number that an old manifest has for this boot of the host.
pub fn current_boot() -> io::Result<u64> {
    let unknown = |cause| io::Error::other(format!("cannot read {BOOT_ID}: {cause}"));
    let text = fs::read_to_string(BOOT_ID).map_err(|error| unknown(error.to_string()))?;
    let id = u128::from_str_radix(&text.trim().replace('-', ""), 16);
    let id = id.map_err(|error| unknown(error.to_string()))?;
    Ok((id ^ (id >> 64)) as u64 | 1)
}

/// Makes the sums and the old manifest of each torn file say what the disk has, which must be stable.
pub fn accept_all(layout: &Layout) -> io::Result<()> {
    let boot = current_boot()?;
    in_parallel(&Vec::from_iter(layout.buckets()), |bucket| {
        let mut replaced = false;
        for ino in layout.files(bucket)? {
            replaced |= accept(layout, ino, boot).map_err(|error| {
                let text = format!(
                    "cannot upgrade inode {}: {error}; free some space or repair the disk, and try again",
                    ino.0
                );
                io::Error::new(error.kind(), text)
            })?;
        }
        replaced.then(|| sync_directory(bucket)).transpose().map(drop)
    })
}

/// Takes one file as it is, and returns whether it was torn.
fn accept(layout: &Layout, ino: Ino, boot: u64) -> io::Result<bool> {
    let old_manifest = match layout.old_manifest(ino)?.map(|text| OldManifest::decode(ino, &text)) {
        // A new file has no old manifest, and nor has one for whose old manifest a full disk had no
        // room.
        None => None,
        Some(Some(old_manifest)) if old_manifest.open.is_some_and(|open| open != boot) => {
            Some(old_manifest)
        }
        Some(_) => return Ok(false),
    };
    let (inode, mut objects) = (ino.0, RangeSet::new());
    for index in layout.later_objects(ino)?.into_iter().chain([Index::FIRST]) {
        let Some(file) = HostFile::open(layout.object(ino, index), true)? else { continue };
        objects.insert(index.0..index.0 + 1);
        let mismatched = match read_whole(&file) {
            Ok(all) => recompute_sums(&file, all, salt(ino, index))?,
            // The object keeps its sums, since it must not keep all other files from being served.
            Err(error) => {
                tracing::error!(inode, %error, "the store failed");
                continue;
            }
        };
        if let Some(&first) = mismatched.first() {
            let (blocks, offset) = (mismatched.len(), index.start() + first as u64 * BLOCK);
            tracing::warn!(
                inode,
                blocks,
                offset,
                "a write was interrupted; the bytes stay as they are"
            );
        }
    }
    if old_manifest.is_none() && objects.is_empty() {
        return Ok(false);
    }
    let mut listed = old_manifest.iter().flat_map(|old_manifest| old_manifest.objects.iter());
    if let Some(gone) = listed.find_map(|run| objects.gaps(run).next()) {
        let offset = Index(gone.start).start();
        tracing::warn!(inode, offset, "a write was interrupted; it has left a hole");
    }
    let failed = old_manifest.is_some_and(|old_manifest| old_manifest.failed);
    layout.set_old_manifest(
        ino,
        &OldManifest { open: failed.then_some(boot), failed, objects }.encode(ino),
    )?;
    Ok(true)
}
