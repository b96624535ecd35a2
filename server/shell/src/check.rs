//! Checking and repairing the stores in a cluster's directory.

use crate::cluster::{random, DATA, META};
use crate::{clock, Cluster};
use anyhow::{ensure, Context, Result};
use kinfs_mds::check::{self, Area, Failure, Findings, Report, Verdict};
use kinfs_proto::HashKey;
use kinfs_store::cache::{Partitions, StoreCache};
use kinfs_store::maps::local::{Files, LocalStore, Pipeline};
use kinfs_store::maps::{Backend, Fault, Progress, Record, Transaction};
use kinfs_store::objects::{Inspect, LocalObjects};
use std::sync::{mpsc, Arc};

/// The bytes for blocks of metadata.
const CACHE: usize = 32 << 20;
/// One repair can uncover the need for another, as when it makes a file readable.
const MAX_REPAIRS: usize = 4;

/// The result of [`Cluster::check`].
#[derive(Debug)]
pub struct Checked {
    /// How the stores are now.
    pub report: Report,
    /// What was wrong before.
    pub repaired: Findings,
}

impl Cluster {
    /// Verifies the stores, which no server may be using. Only with `repair` does it change them.
    pub fn check(&self, repair: bool) -> Result<Checked> {
        let _locks = [self.lock(META)?, self.lock(DATA)?];
        // With separate servers, each machine may have only its own.
        let split = self.settings()?.iod.is_some();
        let here = [META, DATA].map(|store| !split || self.path(store).exists());
        ensure!(here != [false; 2], "{} has neither {META}/ nor {DATA}/", self.dir().display());
        let mut repaired = Findings::default();
        for _ in 0..if repair { MAX_REPAIRS } else { 0 } {
            let report = self.pass(here, true)?;
            if report.problems.count == 0 {
                return Ok(Checked { report, repaired });
            }
            repaired.append(report.problems);
        }
        Ok(Checked { report: self.pass(here, false)?, repaired })
    }

    fn pass(&self, [meta, data]: [bool; 2], repair: bool) -> Result<Report> {
        let (dir, mut problems) = (self.path(DATA), Findings::default());
        let opened = data.then(|| LocalObjects::open_to_check(&dir, repair)).transpose();
        let opened = opened.with_context(|| format!("cannot open the store {}", dir.display()))?;
        let (objects, damage) = opened.unzip();
        damage.into_iter().flatten().for_each(|text| problems.add(Area::Records, None, text));
        let objects = objects.as_ref().map(|objects| objects as &dyn Inspect);

        let fresh = (HashKey { k0: random()?, k1: random()? }, clock::wall());
        let verdict = match objects.filter(|_| !meta) {
            Some(objects) => check::check_contents_alone(objects),
            None => {
                (Files::open_unchanging(&self.path(META)).and_then(open).map_err(Failure::Maps))
                    .and_then(|(mut maps, _)| check::check(&mut maps, objects, fresh))
            }
        };
        let mut verdict = match verdict {
            Err(Failure::Maps(Fault::Damaged(what))) => {
                problems.add(Area::Checksums, None, format!("the metadata is unreadable: {what}"));
                if repair {
                    let rebuilt = LocalStore::rebuild(&self.path(META));
                    rebuilt.context("cannot repair the metadata; restore it from a backup")?;
                }
                Verdict::default()
            }
            verdict => verdict?,
        };
        if repair {
            objects.map_or(Ok(()), |objects| verdict.mend(objects))?;
            self.commit(verdict.changes)?;
        }
        problems.append(std::mem::take(&mut verdict.report.problems));
        Ok(Report { problems, ..verdict.report })
    }

    fn commit(&self, changes: Vec<Record>) -> Result<()> {
        if changes.is_empty() {
            return Ok(());
        }
        let (mut maps, woken) = open(Files::open(&self.path(META))?)?;
        maps.append(Transaction { number: 1, changes });
        maps.write_back();
        maps.start();
        loop {
            match maps.progress()? {
                Some(Progress::WrittenBack(_)) => return Ok(()),
                Some(_) => {}
                None => woken.recv()?,
            }
        }
    }
}

/// The maps, and what says when they have made progress.
fn open(files: Files) -> Result<(LocalStore, mpsc::Receiver<()>), Fault> {
    let cache = StoreCache::new(Box::new(Partitions::default()), CACHE);
    let (wake, woken) = mpsc::channel();
    Ok((
        LocalStore::open(files, cache, Pipeline::spawn, Arc::new(move || _ = wake.send(())))?,
        woken,
    ))
}
