//! Making a cluster, whole or not at all.

use super::{store::blank, DataMark, Store};
use crate::config::template::{self, Values};
use crate::config::{ClusterDir, Placement, DATA, KEYS, META, SETTINGS};
use crate::membership::Formatting;
use anyhow::Result;
use kinfs_auth::{files, Authority};
use std::fs::{self, File};
use std::path::Path;

/// Makes a cluster with new keys and an empty file system, and with `values` among its settings.
pub fn init_cluster(
    dir: &Path,
    values: Values,
    placement: Option<&Placement>,
) -> Result<ClusterDir> {
    let settings = template::fill(values, placement)?;
    create_cluster(dir, placement, |cluster, store| {
        Authority::create(&cluster.path(KEYS))?;
        store.create(&blank()?).map(|()| settings)
    })
}

/// Makes a cluster in `dir`. `fill` writes its keys and its stores, and gives the text of its
/// settings. If that fails, nothing is left.
pub fn create_cluster(
    dir: &Path,
    placement: Option<&Placement>,
    fill: impl FnOnce(&ClusterDir, &Store) -> Result<Vec<u8>>,
) -> Result<ClusterDir> {
    let formatting = placement.map(Formatting::begin).transpose()?;
    let missing = |path: &&Path| !path.as_os_str().is_empty() && path.symlink_metadata().is_err();
    let new_dirs: Vec<_> = dir.ancestors().take_while(missing).collect();
    let cluster = ClusterDir::unchecked(dir);
    let complete = || {
        let store = match &formatting {
            Some(formatting) => Store::Rados(formatting.ceph().clone()),
            None => {
                [META, DATA].into_iter().try_for_each(|name| cluster.make_private(name))?;
                Store::Local(cluster.clone())
            }
        };
        let settings = fill(&cluster, &store)?;
        if let Store::Local(_) = store {
            DataMark::of(&cluster).write()?;
        }
        File::open(dir)?.sync_all()?;
        // The settings come last, since they are what marks the directory as a cluster.
        files::create_private(&cluster.path(SETTINGS), &settings)?;
        File::open(dir)?.sync_all()?;
        new_dirs.iter().try_for_each(|dir| File::open(dir.join(".."))?.sync_all())?;
        formatting.map_or(Ok(()), |formatting| formatting.keep(&cluster.keys()?.tickets))
    };
    let made = cluster.claim().and_then(|()| complete().inspect_err(|_| cluster.clear()));
    if made.is_err() {
        for dir in new_dirs {
            // Only an empty directory can go, so this loses nothing.
            let _ = fs::remove_dir(dir);
        }
    }
    made.map(|()| cluster)
}
