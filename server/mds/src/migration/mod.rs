//! Brings a store from an earlier [`FORMAT`] to the present one. No other code knows an old format.
//!
//! Each rank migrates its own store before it starts an engine, in transactions of bounded size.
//! The first transaction stores a format number that means "under way", which every earlier release
//! refuses, and the last stores [`FORMAT`]. The steps between may be repeated, so after a crash the
//! migration simply starts again.
//!
//! | Format | Has |
//! |---|---|
//! | 1 | Names that users and groups share, and sessions as parts of an export bundle |
//! | 2 | A migration from format 1 that is under way |
//! | 3 | The tables that [`Table`] lists |

mod bundle;
mod preview;
mod principals;
mod target;

pub(crate) use bundle::migrate_bundle;
pub(crate) use preview::Preview;

use crate::records::{from_value, Table, FORMAT};
use kinfs_store::maps::{BlockingAdapter, Fault, Maps};
use target::{Live, Target};

/// The format of a store whose migration from format 1 has begun and not ended.
const UNDER_WAY: u32 = 2;

/// Migrates `maps` if they have an earlier format, and returns that format once the result is
/// stable. It leaves a later or damaged format for the engine to refuse.
pub fn migrate(maps: &mut Maps, blocking: &BlockingAdapter) -> Result<Option<u32>, Fault> {
    let mut target = Live { maps, blocking };
    let earlier = format_of(&mut target)?.filter(|&format| format < FORMAT);
    if earlier.is_some() {
        run(&mut target)?;
        blocking.sync(maps)?;
    }
    Ok(earlier)
}

/// The store's format, unless the record of it is damaged.
fn format_of(target: &mut dyn Target) -> Result<Option<u32>, Fault> {
    let records = target.get_all(&[Table::Format.key([])])?;
    Ok(records.first().and_then(|record| from_value(record.value()?).ok()))
}

/// Does every step, and returns the number of damaged records that it has dropped.
fn run(target: &mut dyn Target) -> Result<u64, Fault> {
    target.commit(vec![Table::Format.key([]).with(&UNDER_WAY)])?;
    let dropped = principals::split_shared_names(target)?;
    target.commit(vec![Table::Format.key([]).with(&FORMAT)])?;
    Ok(dropped)
}
