//! Verifying a store that nobody serves, and planning its repair.
//!
//! Inodes and directory entries are believed, and all else is worked out from them. Work that a
//! start would finish is no problem: cuts, spills, removals, and files that a mount may have open.
//! Each step repairs a model in memory, so that the next finds only what is wrong besides.

mod contents;
mod fragments;
mod inodes;
mod names;
mod ranks;
mod report;
mod sessions;
mod tables;

pub use contents::check_contents_alone;
pub use ranks::{files_of, Common, Part};
pub use report::{Area, Finding, Findings, Report};

use crate::migration::Preview;
use crate::records::{Inode, Superblock};
use kinfs_proto::meta::HeldName;
use kinfs_proto::{Generation, HashKey, Ino, NameHash, Rank, Time};
use kinfs_store::maps::{Backend, Fault, Record};
use kinfs_store::objects::{Inspect, ObjectError};
use std::collections::BTreeMap;
use std::fmt;

/// Why a check could not be finished.
#[derive(Debug)]
pub enum Failure {
    /// The maps could not be read.
    Maps(Fault),
    /// The objects could not be read, or those of one file could not.
    Objects(Option<Ino>, ObjectError),
}

impl From<Fault> for Failure {
    fn from(fault: Fault) -> Self {
        Self::Maps(fault)
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Maps(fault) => fault.fmt(f),
            Self::Objects(Some(ino), error) => {
                write!(f, "the contents of inode {}: {error}", ino.0)
            }
            Self::Objects(None, error) => write!(f, "the store of contents: {error}"),
        }
    }
}

impl std::error::Error for Failure {}

/// What a repair does to one file's objects.
#[derive(Clone, Copy, Debug)]
enum ObjectRepair {
    Fence(Generation),
    Repair,
    WriteOff(u64),
}

/// What a check has found, and what would put it right.
#[derive(Debug, Default)]
pub struct Verdict {
    /// What the check has found.
    pub report: Report,
    /// The records that a repair changes, in one transaction.
    pub changes: Vec<Record>,
    repairs: Vec<(Ino, ObjectRepair)>,
}

impl Verdict {
    /// Does the part of the repair that is not in [`Self::changes`].
    pub fn repair_objects(&self, objects: &dyn Inspect) -> Result<(), Failure> {
        let Ok(repairer) = objects.repairer() else { return Ok(()) };
        self.repairs.iter().try_for_each(|&(ino, repair)| {
            let done = match repair {
                ObjectRepair::Fence(fence) => repairer.replace_fence(ino, fence),
                ObjectRepair::Repair => repairer.repair(ino),
                ObjectRepair::WriteOff(len) => repairer.write_off(ino, len),
            };
            done.map_err(|error| Failure::Objects(Some(ino), error))
        })
    }
}

struct Node {
    inode: Inode,
    /// Whether the inode is to be stored again. What follows from that is not reported too.
    repaired: bool,
    /// The entries that lead to the inode.
    names: Vec<HeldName>,
}

struct Checker<'a> {
    maps: Preview<'a>,
    part: &'a Part,
    now: Time,
    superblock: Superblock,
    /// Whether the superblock is a new one, whose key for names may be another.
    rekeyed: bool,
    nodes: BTreeMap<Ino, Node>,
    entries: BTreeMap<(Ino, NameHash), Ino>,
    changes: BTreeMap<Vec<u8>, Option<Vec<u8>>>,
    verdict: Verdict,
}

/// Reads all of `maps`, and of `objects` if they are at hand, and changes neither. `key` is random,
/// in case the key for names has been lost.
pub fn check(
    maps: &mut dyn Backend,
    objects: Option<&dyn Inspect>,
    fresh: (HashKey, Time),
) -> Result<Verdict, Failure> {
    check_part(maps, &Part::default(), objects, fresh)
}

/// Like [`check`], for one of several ranks.
pub fn check_part(
    maps: &mut dyn Backend,
    part: &Part,
    objects: Option<&dyn Inspect>,
    (key, now): (HashKey, Time),
) -> Result<Verdict, Failure> {
    let superblock = Superblock::new(key);
    let (rekeyed, nodes, entries, changes, verdict) = Default::default();
    let maps = Preview::new(maps)?;
    let mut checker =
        Checker { maps, part, now, superblock, rekeyed, nodes, entries, changes, verdict };

    checker.read_superblock()?;
    let complete = checker.read_inodes()?;
    checker.rejoin_other_ranks();
    checker.check_sessions()?;
    checker.check_inline_files()?;
    checker.check_symlinks()?;
    let removals = checker.read_removals()?;
    if let Some(objects) = objects {
        checker.check_objects(objects, &removals)?;
    }
    checker.check_names()?;
    checker.check_fragments()?;
    checker.check_xattrs()?;
    checker.check_indexes()?;
    checker.check_layout()?;
    if part.rank == Rank::ROOT {
        checker.check_principals()?;
    }
    checker.finish(complete)
}
