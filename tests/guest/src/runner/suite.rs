//! A suite is a list of tests. The clusters that run it are chosen in `plan.rs`.

use crate::test::Body;

pub struct Suite {
    pub module: &'static str,
    pub tests: &'static [(&'static str, Body)],
}

/// Declares the suite `NAME`, of these functions.
macro_rules! suite {
    ($name:ident: $($test:ident),+ $(,)?) => {
        pub const $name: $crate::suite::Suite = $crate::suite::Suite {
            module: module_path!(),
            tests: &[$((stringify!($test), $test)),+],
        };
    };
}
pub(crate) use suite;

/// The limit on holds in the clusters that are for faults.
pub const FEW_HOLDS: u64 = 400;
/// The lease in the clusters that are for faults, in seconds.
pub const SHORT_LEASE: u64 = 2;
