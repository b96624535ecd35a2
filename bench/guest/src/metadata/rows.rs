//! What each technique gains.

use anyhow::{ensure, Result};
use kinfs_proto::{Ino, Kind};

use super::{
    loader::Loader,
    store::Store,
    table::Figure::{Requests, Time},
    task::{Task, SMALL_FILES},
    trials::{Bench, Features},
};

const CREATIONS: usize = 300;
/// The entries in a directory that exists before the creations.
const EXISTING: usize = 3000;
const STATS: usize = 1000;
const PATHS: usize = 100;
const DEPTH: usize = 8;
/// The entries in each directory on a path.
const SIBLINGS: usize = 200;

const NO_PREFETCH: Features = Features { prefetch: false, ..Features::ALL };
const PREFETCH: [(&str, Features); 2] =
    [("prefetch on", Features::ALL), ("prefetch off", NO_PREFETCH)];

pub fn create(bench: &mut Bench, kind: Kind) -> Result<()> {
    let variants = [
        ("all on", Features::ALL),
        ("prefetch only", Features { prefetch: true, ..Features::NONE }),
        ("all off", Features::NONE),
    ];
    let what = if kind == Kind::File { "creates" } else { "mkdirs" };
    for new in [true, false] {
        let mut store = Store::new()?;
        let [table] = bench.compare(&variants, |bench, features| {
            let dir = if new { bench.name() } else { bench.directory(&store, EXISTING)?.name };
            Ok([bench.measure_creation(&mut store, features, &dir, (kind, CREATIONS))?])
        })?;
        table.print(&match new {
            true => format!("{CREATIONS} {what} in a new directory"),
            false => format!("{CREATIONS} {what} in an unread directory of {EXISTING} entries"),
        });
        table.print_ratios(Time, (0, 2), Some(0.5));
        table.print_ratios(Time, (1, 2), None);
    }
    Ok(())
}

pub fn stat(bench: &mut Bench) -> Result<()> {
    let mut store = Store::new()?;
    let dir = bench.directory(&store, STATS)?;
    let tasks = [bench.stats(&dir, STATS)];
    let [table] = bench
        .compare(&PREFETCH, |bench, features| Ok([bench.measure(&mut store, features, &tasks)?]))?;
    table.print(&format!("Cold stats of all {STATS} files of a directory, shuffled"));
    table.print_ratios(Requests, (0, 1), Some(0.03));
    table.print_ratios(Time, (0, 1), None);
    Ok(())
}

pub fn paths(bench: &mut Bench) -> Result<()> {
    let mut store = Store::new()?;
    let files = store.load(|loader| {
        let mut tops = loader.create(Ino::ROOT, bench.names(SIBLINGS), Kind::Directory)?;
        bench.random.shuffle(&mut tops);
        tops.into_iter().take(PATHS).map(|top| deepen(bench, loader, top)).collect()
    })?;
    let tasks = [Task::Stat { files }];
    let [table] = bench
        .compare(&PREFETCH, |bench, features| Ok([bench.measure(&mut store, features, &tasks)?]))?;
    table.print(&format!(
        "Cold stats of {PATHS} paths, {DEPTH} levels deep, with {SIBLINGS} entries at each level"
    ));
    table.print_ratios(Requests, (0, 1), Some(0.5));
    table.print_ratios(Time, (0, 1), None);
    Ok(())
}

/// Fills one random directory at each level below `top`, and returns a file at the bottom.
fn deepen(bench: &mut Bench, loader: &mut Loader, top: (String, Ino)) -> Result<(String, u64)> {
    let (mut path, mut ino) = top;
    for level in 2..=DEPTH {
        let kind = if level == DEPTH { Kind::File } else { Kind::Directory };
        let siblings = loader.create(ino, bench.names(SIBLINGS), kind)?;
        let (name, chosen) = &siblings[bench.random.usize(..SIBLINGS)];
        (path, ino) = (format!("{path}/{name}"), *chosen);
    }
    Ok((path, ino.0))
}

pub fn small(bench: &mut Bench) -> Result<()> {
    let variants = [
        ("all on", Features::ALL),
        ("prefetch off", NO_PREFETCH),
        ("inline off", Features { inline: false, ..Features::ALL }),
    ];
    let mut store = Store::new()?;
    let [unpack, read, remove] = bench.compare(&variants, |bench, features| {
        let dir = bench.name();
        let mut measure = |task| bench.measure(&mut store, features, &[task]);
        let costs = [
            measure(Task::Unpack { dir: dir.clone() })?,
            measure(Task::Read { dir: dir.clone() })?,
            measure(Task::Remove { dir: dir.clone() })?,
        ];
        ensure!(store.load(|loader| loader.entries(&dir))?.is_none(), "{dir} is still there");
        Ok(costs)
    })?;
    unpack.print(&format!("Unpacking {SMALL_FILES} files of up to 8 KiB"));
    unpack.print_ratios(Time, (0, 2), Some(1.0));
    read.print("Reading them, cold, in the order of their directories");
    read.print_ratios(Time, (0, 1), Some(1.0));
    read.print_ratios(Time, (0, 2), Some(1.0));
    remove.print("Removing them, cold");
    remove.print_ratios(Time, (0, 2), Some(1.0));
    Ok(())
}
