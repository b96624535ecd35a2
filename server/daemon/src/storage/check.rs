//! Checking and repairing a cluster's stores.

use super::{store::small_cache, DataMark, Store};
use crate::config::{ClusterDir, DATA, META};
use crate::{clock, random::random};
use anyhow::{bail, ensure, Context, Result};
use kinfs_mds::check::{self, Area, Common, Failure, Findings, Part, Report, Verdict};
use kinfs_proto::{HashKey, Rank};
use kinfs_store::maps::local::{Files, LocalStore};
use kinfs_store::maps::staged::{Pipeline, StagedStore};
use kinfs_store::maps::Fault;
use kinfs_store::objects::{Inspect, LocalObjects, RadosObjects};
use std::{collections::BTreeSet, mem::take, sync::Arc};

/// One repair can uncover the need for another, as when it makes a file readable.
const MAX_REPAIRS: usize = 4;

/// The result of [`crate::Cluster::check`].
#[derive(Debug)]
pub struct Checked {
    /// The state of the stores, after any repair.
    pub report: Report,
    /// The problems that were repaired.
    pub repaired: Findings,
}

/// Which of the two stores this machine has.
#[derive(Clone, Copy)]
struct Present {
    meta: bool,
    data: bool,
}

/// Verifies the stores, which no server may be using. Only with `repair` does it change them.
pub fn check(cluster: &ClusterDir, repair: bool) -> Result<Checked> {
    let (store, _exclusion) = Store::take(cluster)?;
    // With separate servers, each machine may have only its own.
    let split = cluster.settings()?.iod.is_some();
    let [meta, data] = [META, DATA].map(|store| !split || cluster.path(store).exists());
    ensure!(meta || data, "{} has neither {META}/ nor {DATA}/", cluster.dir().display());
    match store {
        Store::Local(_) if data && repair => DataMark::of(cluster).claim(meta)?,
        Store::Local(_) if data => _ = DataMark::of(cluster).is_present()?,
        Store::Local(_) | Store::Rados(_) => {}
    }
    // A repair opens the store as a start does, after which this is no longer to be found.
    let bad_flush = bad_last_flush(cluster)?;
    let mut checked = passes(&store, Present { meta, data }, repair)?;
    if let Some(text) = bad_flush {
        checked.report.losses.add(Area::Checksums, None, text);
    }
    Ok(checked)
}

/// Describes the last flush of a local journal, if it is bad and whoever opens the store next
/// will drop it. A loss of power can leave it so, and therefore the store still counts as clean.
pub fn bad_last_flush(cluster: &ClusterDir) -> Result<Option<String>> {
    match LocalStore::bad_last_flush(&cluster.path(META)) {
        Err(Fault::Missing(_) | Fault::InUse(_) | Fault::Damaged(_)) => Ok(None),
        found => Ok(found?),
    }
}

fn passes(store: &Store, here: Present, repair: bool) -> Result<Checked> {
    let mut repaired = Findings::default();
    for _ in 0..if repair { MAX_REPAIRS } else { 0 } {
        let report = pass(store, here, true)?;
        if report.problems.count == 0 {
            return Ok(Checked { report, repaired });
        }
        repaired.append(report.problems);
    }
    Ok(Checked { report: pass(store, here, false)?, repaired })
}

fn pass(store: &Store, Present { meta, data }: Present, repair: bool) -> Result<Report> {
    let (ranks, mut report) = (store.ranks()?, Report::default());
    let objects = data.then(|| open_objects(store, repair, &mut report.problems)).transpose()?;
    let (mut foreign, mut common) = (BTreeSet::new(), None);
    for &rank in ranks.iter().filter(|&&rank| rank != Rank::ROOT) {
        store.prepare(rank)?;
        let mut maps = open_maps(store, rank)?;
        foreign.extend(check::files_of(&mut maps)?);
        common = Common::gather(common, &mut maps)?;
    }
    for &rank in &ranks {
        // Only the root's rank, which is the first, looks for objects that are nobody's.
        let part = Part { rank, foreign: take(&mut foreign), common };
        report.append(check_rank(store, meta.then_some(&part), objects.as_deref(), repair)?);
        // The root's store is read only now, since it may just have been made anew.
        if repair && rank == Rank::ROOT && ranks.len() > 1 {
            common = Common::gather(common, &mut open_maps(store, rank)?)?;
        }
    }
    Ok(report)
}

/// Checks one rank. Without a `part` there are no maps at hand.
fn check_rank(
    store: &Store,
    part: Option<&Part>,
    objects: Option<&dyn Inspect>,
    repair: bool,
) -> Result<Report> {
    let fresh = (HashKey { k0: random()?, k1: random()? }, clock::wall());
    let verdict = match part {
        Some(part) => {
            let maps = open_maps(store, part.rank).map_err(Failure::Maps);
            maps.and_then(|mut maps| check::check_part(&mut maps, part, objects, fresh))
        }
        None => objects.map_or_else(|| Ok(Verdict::default()), check::check_contents_alone),
    };
    let mut verdict = match verdict {
        Err(Failure::Maps(Fault::Damaged(what))) => {
            let (mut report, text) =
                (Report::default(), format!("the metadata is unreadable: {what}"));
            report.problems.add(Area::Checksums, None, text);
            let cannot = "cannot repair the metadata; restore it from a backup";
            match store {
                _ if !repair => {}
                Store::Local(cluster) => {
                    LocalStore::rebuild(&cluster.path(META)).context(cannot)?
                }
                Store::Rados(_) => bail!(cannot),
            }
            return Ok(report);
        }
        verdict => verdict?,
    };
    if repair {
        objects.map_or(Ok(()), |objects| verdict.repair_objects(objects))?;
        part.map_or(Ok(()), |part| store.commit(part.rank, take(&mut verdict.changes)))?;
    }
    Ok(verdict.report)
}

fn open_objects(store: &Store, repair: bool, problems: &mut Findings) -> Result<Box<dyn Inspect>> {
    let dir = match store {
        Store::Local(cluster) => cluster.path(DATA),
        Store::Rados(ceph) => return Ok(Box::new(RadosObjects::new(ceph.pools.clone()))),
    };
    let opened = LocalObjects::open_to_check(&dir, repair);
    let (objects, damage) =
        opened.with_context(|| format!("cannot open the store {}", dir.display()))?;
    for text in damage {
        problems.add(Area::Records, None, text);
    }
    Ok(Box::new(objects))
}

fn open_maps(store: &Store, rank: Rank) -> Result<StagedStore, Fault> {
    let (cache, wake) = (small_cache(), Arc::new(|| ()));
    match store {
        Store::Local(cluster) => {
            let files = Files::open_unchanging(&cluster.path(META))?;
            LocalStore::open(files, cache, Pipeline::spawn, wake)
        }
        Store::Rados(_) => store.backend(rank, cache, Pipeline::spawn, wake),
    }
}
