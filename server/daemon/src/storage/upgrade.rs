//! Bringing the files of format 1 up to date while they are served.

use crate::membership::Ceph;
use kinfs_store::objects::{RadosObjects, Result};
use std::{io, thread};
use tracing::{info, warn};

/// The cluster map's key for the mark that this has been done.
const DONE: &str = "lengths";

/// Has the length of each object recorded in the background, unless that has been done. It is safe
/// to interrupt, and the next start does the rest.
pub fn start(ceph: Ceph) -> io::Result<()> {
    let work = move || match record_lengths(&ceph) {
        Ok(0) => {}
        Ok(objects) => info!(objects, "the lengths of an earlier kinfs's objects are recorded"),
        Err(error) => warn!(%error, "cannot record the objects' lengths until the next start"),
    };
    thread::Builder::new().name("kinfs-upgrade".into()).spawn(work).map(drop)
}

fn record_lengths(ceph: &Ceph) -> Result<u64> {
    if !ceph.map_object.read(DONE)?.is_empty() {
        return Ok(0);
    }
    let objects = RadosObjects::new(ceph.pools.clone()).record_lengths()?;
    ceph.map_object.swap(DONE, &[], b"recorded")?;
    Ok(objects)
}
