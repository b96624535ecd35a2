//! What has been measured: one file for each cluster.

use std::{collections::BTreeMap, fs, path::Path};

use anyhow::{Context, Result};
use kinfs_figures::Samples;
use serde::{Deserialize, Serialize};

use super::rows::{Goal, Row};

/// The milliseconds that are added to each round trip.
pub const DELAYS: [u8; 2] = [0, 1];

pub const KINFS: &str = "kinfs";
pub const ENCRYPTED: &str = "encrypt=all";
pub const TMPFS: &str = "tmpfs";
pub const TCP: &str = "TCP";
/// The other file systems, each with its name in `qemu/cluster`.
pub const RIVALS: [(&str, &str); 4] =
    [("NFS", "nfs"), ("CephFS", "ceph"), ("Gfarm", "gfarm"), ("MooseFS", "moosefs")];

/// The milliseconds of each run, with none for one that has failed or got a wrong result.
type Runs = Vec<Option<f64>>;

#[derive(Default, Serialize, Deserialize)]
pub struct Results {
    pub machine: String,
    /// The runs by contender, delay and row.
    runs: BTreeMap<String, BTreeMap<u8, BTreeMap<String, Runs>>>,
}

/// How kinfs stands in one row.
#[derive(Clone, Copy)]
pub struct Comparison {
    pub against: &'static str,
    /// That rival's time over kinfs's, and the least that it should be.
    pub speedup: f64,
    pub target: f64,
}

impl Comparison {
    pub fn is_met(&self) -> bool {
        self.speedup >= self.target
    }
}

impl Results {
    /// Adds one run. `seconds` is NaN for a wrong result.
    pub fn add(&mut self, (contender, delay, row): (&str, u8, Row), seconds: f64) {
        let rows = self.runs.entry(contender.into()).or_default().entry(delay).or_default();
        let millis = Some((seconds * 1e6).round() / 1e3).filter(|it| !it.is_nan());
        rows.entry(row.name().into()).or_default().push(millis);
    }

    pub fn save(&self, dir: &Path, name: &str) -> Result<()> {
        fs::create_dir_all(dir)?;
        Ok(fs::write(dir.join(name).with_extension("json"), serde_json::to_string(self)? + "\n")?)
    }

    /// Loads the results of kinfs, and of each rival that has some.
    pub fn load(dir: &Path) -> Result<Self> {
        let path = |name: &str| dir.join(name).with_extension("json");
        let read = |path: &Path| {
            let text = fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
            serde_json::from_slice::<Self>(&text)
                .with_context(|| format!("{} is malformed", path.display()))
        };
        let mut all = read(&path(KINFS))?;
        for path in RIVALS.iter().map(|(_, name)| path(name)).filter(|path| path.exists()) {
            all.runs.extend(read(&path)?.runs);
        }
        Ok(all)
    }

    fn runs(&self, (contender, delay, row): (&str, u8, Row)) -> Option<&Runs> {
        self.runs.get(contender)?.get(&delay)?.get(row.name())
    }

    pub fn is_wrong(&self, cell: (&str, u8, Row)) -> bool {
        self.runs(cell).is_some_and(|runs| runs.contains(&None))
    }

    /// The runs of one cell. None unless it has been measured, and was right each time.
    pub fn samples(&self, cell: (&str, u8, Row)) -> Option<Samples> {
        let mut samples = Samples::default();
        self.runs(cell)?.iter().try_for_each(|run| run.map(|millis| samples.add(millis)))?;
        Some(samples)
    }

    pub fn median(&self, cell: (&str, u8, Row)) -> Option<f64> {
        self.samples(cell).map(|samples| samples.median())
    }

    /// The fastest rival whose results are right, and its time over that of kinfs.
    pub fn speedup(&self, delay: u8, row: Row) -> Option<(&'static str, f64)> {
        let times = RIVALS
            .iter()
            .filter_map(|&(contender, _)| Some((contender, self.median((contender, delay, row))?)));
        let (best, time) = times.min_by(|a, b| a.1.total_cmp(&b.1))?;
        Some((best, time / self.median((KINFS, delay, row))?))
    }

    pub fn comparison(&self, delay: u8, row: Row) -> Option<Comparison> {
        let ours = self.median((KINFS, delay, row))?;
        let beside = |contender| Some((contender, self.median((contender, delay, row))? / ours));
        let judge = |(against, speedup), target| Comparison { against, speedup, target };
        match row.goal() {
            Goal::Local => Some(judge(beside(TMPFS)?, 1.0 / 1.1)),
            Goal::Faster(least) => Some(judge(self.speedup(delay, row)?, least)),
            Goal::Stream => {
                let (rival, bare) =
                    (judge(self.speedup(delay, row)?, 1.2), beside(TCP).map(|it| judge(it, 0.9)));
                bare.filter(|bare| bare.is_met() && !rival.is_met()).or(Some(rival))
            }
        }
    }
}
