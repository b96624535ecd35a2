//! What a check has to say.

use kinfs_proto::Ino;

/// How many findings of each sort are listed. The rest are only counted.
const MAX_LISTED: usize = 1000;

/// What a finding is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Area {
    /// Entries, link counts and the shape of the tree.
    Links,
    /// Sizes of files and of directories, and totals.
    Sizes,
    /// What nothing leads to.
    Orphans,
    /// Bytes that are not what was written, or are gone.
    Checksums,
    /// Any other record that contradicts the rest.
    Records,
}

impl Area {
    /// The word for this area in a report.
    pub fn name(self) -> &'static str {
        match self {
            Self::Links => "links",
            Self::Sizes => "sizes",
            Self::Orphans => "orphans",
            Self::Checksums => "checksums",
            Self::Records => "records",
        }
    }
}

/// One thing that is wrong.
#[derive(Clone, Debug)]
pub struct Finding {
    /// What the finding is about.
    pub area: Area,
    /// The inode, if the finding is about one.
    pub ino: Option<Ino>,
    /// One of the inode's paths, if it has any.
    pub path: Option<Vec<u8>>,
    /// The finding in words, with names escaped.
    pub text: String,
}

/// Some findings.
#[derive(Clone, Debug, Default)]
pub struct Findings {
    /// The first thousand findings.
    pub listed: Vec<Finding>,
    /// How many findings there are in all.
    pub count: u64,
}

impl Findings {
    /// Adds a finding that has no path yet.
    pub fn add(&mut self, area: Area, ino: impl Into<Option<Ino>>, text: impl Into<String>) {
        self.count += 1;
        if self.listed.len() < MAX_LISTED {
            self.listed.push(Finding { area, ino: ino.into(), path: None, text: text.into() });
        }
    }

    /// Adds all of `more`.
    pub fn append(&mut self, more: Self) {
        self.count += more.count;
        self.listed.extend(more.listed);
        self.listed.truncate(MAX_LISTED);
    }
}

/// The result of a check.
#[derive(Clone, Debug, Default)]
pub struct Report {
    /// The inodes that there are.
    pub inodes: u64,
    /// The space that the verified contents take up.
    pub bytes: u64,
    /// What a repair would put right.
    pub problems: Findings,
    /// What a repair would not put right. The store is clean if there is nothing of either sort.
    pub unrepairable: Findings,
    /// Files with bytes that an earlier repair has written off, or whose write a crash has
    /// interrupted.
    pub losses: Findings,
}

impl Report {
    /// Adds the report of another rank.
    pub fn append(&mut self, more: Self) {
        (self.inodes, self.bytes) = (self.inodes + more.inodes, self.bytes + more.bytes);
        self.problems.append(more.problems);
        self.unrepairable.append(more.unrepairable);
        self.losses.append(more.losses);
    }
}
