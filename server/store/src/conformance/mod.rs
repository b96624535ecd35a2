//! What every store must do. Each case runs on the local store, and on RADOS under `qemu/ceph`:
//!
//! ```text
//! qemu/ceph --osds 3 -- cargo test --release --workspace --lib conformance -- --ignored
//! ```

mod ceph;
mod faults;
mod formats;
mod librados;
mod limits;
mod losses;
mod maps;
mod objects;
mod takeover;

use crate::maps::local::{tests, LocalStore};
use crate::maps::Maps;
use crate::objects::{Inspect, LocalObjects, Objects, Space};
use tempfile::TempDir;

/// A store of a test's own. Each opening finds what the earlier ones have left.
trait Store: Sync {
    type Objects: Inspect;
    /// The granularity with which the store tells data from holes at the end of a write.
    const GRAIN: u64;

    fn new() -> Self;
    /// Opens the maps, which nobody else may have open.
    fn maps(&self, budget: usize) -> Maps;
    fn objects(&self) -> Self::Objects;
    /// Whether no contents take up space, as `objects` has counted or the store shows.
    fn is_empty(&self, objects: &impl Objects) -> bool;
}

struct Local {
    maps: TempDir,
    objects: TempDir,
}

impl Local {
    const CAP: u64 = 64 << 20;
}

impl Store for Local {
    type Objects = LocalObjects;
    const GRAIN: u64 = 1;

    fn new() -> Self {
        let store = Self { maps: TempDir::new().unwrap(), objects: TempDir::new().unwrap() };
        LocalStore::create(store.maps.path(), &[]).unwrap();
        LocalObjects::format(store.objects.path()).unwrap();
        store
    }

    fn maps(&self, budget: usize) -> Maps {
        tests::open(self.maps.path(), budget).unwrap()
    }

    fn objects(&self) -> LocalObjects {
        LocalObjects::open(self.objects.path(), Some(Self::CAP)).unwrap()
    }

    fn is_empty(&self, objects: &impl Objects) -> bool {
        objects.space().unwrap() == Space { total: Self::CAP, free: Self::CAP }
    }
}

/// Makes each of these functions of a [`Store`] a test of both.
macro_rules! on_each_store {
    ($($case:ident),+ $(,)?) => {
        mod local {
            use crate::conformance::{Local, Store};
            $(#[test]
            fn $case() {
                super::$case(&Local::new());
            })+
        }

        mod rados {
            use crate::conformance::{ceph::Rados, Store};
            $(#[test]
            #[ignore = "needs qemu/ceph"]
            fn $case() {
                super::$case(&Rados::new());
            })+
        }
    };
}
use on_each_store;
