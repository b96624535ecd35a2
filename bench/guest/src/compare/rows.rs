//! The work that is compared, in the order in which it is done, and what kinfs is to achieve.

use serde::{Deserialize, Serialize};

/// What a row is held against.
#[derive(Clone, Copy, PartialEq)]
pub enum Goal {
    /// kinfs takes at most 1.1 times the time of tmpfs.
    Local,
    /// kinfs is so many times as fast as the best of the others.
    Faster(f64),
    /// kinfs is 1.2 times as fast as the best of the others, or reaches 90% of a bare TCP stream.
    Stream,
}

macro_rules! rows {
    ($($row:ident, $name:literal, $goal:expr;)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
        pub enum Row {
            $($row,)*
        }

        impl Row {
            pub const ALL: &[Self] = &[$(Self::$row,)*];

            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$row => $name,)*
                }
            }

            pub fn goal(self) -> Goal {
                use Goal::*;
                match self {
                    $(Self::$row => $goal,)*
                }
            }
        }
    };
}

// The cold ones come first, each on files of its own, so that one new mount does for all.
rows! {
    ColdStat, "Cold stat", Faster(2.0);
    ColdList, "Cold ls -l", Faster(2.0);
    ColdFind, "Cold find", Faster(2.0);
    ColdTree, "Cold read of a tree", Faster(3.0);
    ColdGit, "Cold git status", Faster(3.0);
    ColdImport, "Cold Python imports", Faster(3.0);
    Read, "Sequential read", Stream;
    RandomRead, "Random 4 KiB reads", Faster(1.0);
    WarmStat, "Warm stat", Local;
    WarmOpen, "Warm open", Local;
    WarmRead, "Warm read", Local;
    WarmFind, "Warm find", Local;
    WarmGit, "Warm git status", Local;
    Create, "Create", Faster(3.0);
    Unpack, "Unpack", Faster(3.0);
    Remove, "Remove", Faster(3.0);
    Mdtest, "mdtest", Faster(3.0);
    Write, "Sequential write", Stream;
    RandomWrite, "Random 4 KiB writes", Faster(1.0);
    Fsync, "Write and fsync", Faster(1.0);
    Dbench, "dbench", Faster(1.0);
    SharedDir, "Two hosts in a directory", Faster(1.0);
    SharedFile, "Two hosts on a file", Faster(1.0);
}

impl Row {
    pub fn takes_two(self) -> bool {
        matches!(self, Self::SharedDir | Self::SharedFile)
    }
}
