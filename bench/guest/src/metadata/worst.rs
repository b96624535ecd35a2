//! Work that the techniques cannot help, and must not hurt.

use std::time::Instant;

use anyhow::Result;
use kinfs_proto::Kind;

use super::{
    store::Store,
    table::Figure::Time,
    trials::{Bench, Directory, Features},
};

/// How much slower still counts as no slower.
const LIMIT: Option<f64> = Some(1.1);
const ON_AND_OFF: [(&str, Features); 2] = [("all on", Features::ALL), ("all off", Features::NONE)];
const CREATES: usize = 200;
const SPARSE_LOOKUPS: usize = 1000;
/// The entries in the directory that the large one is compared with.
const THOUSAND: usize = 1000;
const SCALE_LOOKUPS: usize = 300;

/// The large directory, which is filled once, when a row first needs it.
pub struct Large {
    entries: usize,
    filled: Option<(Store, Directory)>,
}

impl Large {
    pub fn new(entries: usize) -> Self {
        Self { entries, filled: None }
    }

    fn get(&mut self, bench: &mut Bench) -> Result<&mut (Store, Directory)> {
        let filled = match self.filled.take() {
            Some(filled) => filled,
            None => {
                let (store, began) = (Store::new()?, Instant::now());
                let dir = bench.directory(&store, self.entries)?;
                println!("\nThe host made {} files in {:.0?}.", self.entries, began.elapsed());
                (store, dir)
            }
        };
        Ok(self.filled.insert(filled))
    }
}

pub fn shared(bench: &mut Bench) -> Result<()> {
    let mut store = Store::new()?;
    let [table] = bench.compare(&ON_AND_OFF, |bench, features| {
        let dir = bench.directory(&store, 0)?.name;
        Ok([bench.measure_creation(&mut store, features, &dir, (Kind::File, CREATES))?])
    })?;
    table.print(&format!("Two hosts, with {CREATES} creates each in one directory at once"));
    table.print_ratios(Time, (0, 1), LIMIT);
    Ok(())
}

pub fn sparse(bench: &mut Bench, large: &mut Large) -> Result<()> {
    let (store, dir) = large.get(bench)?;
    let tasks = [bench.stats(dir, SPARSE_LOOKUPS)];
    let [table] = bench
        .compare(&ON_AND_OFF, |bench, features| Ok([bench.measure(store, features, &tasks)?]))?;
    table.print(&format!("Cold stats of {SPARSE_LOOKUPS} random files of {}", dir.files.len()));
    table.print_ratios(Time, (0, 1), LIMIT);
    Ok(())
}

/// The target is for features off, where every operation reaches the server. With them on, the
/// small directory is soon cached whole.
pub fn scale(bench: &mut Bench, large: &mut Large) -> Result<()> {
    let variants = [
        ("large, off", (true, Features::NONE)),
        ("small, off", (false, Features::NONE)),
        ("large, on", (true, Features::ALL)),
        ("small, on", (false, Features::ALL)),
    ];
    let (store, large) = large.get(bench)?;
    let [lookups, creates] = bench.compare(&variants, |bench, (in_large, features)| {
        let dir = if in_large { &*large } else { &bench.directory(store, THOUSAND)? };
        let tasks = [bench.stats(dir, SCALE_LOOKUPS)];
        Ok([
            bench.measure(store, features, &tasks)?,
            bench.measure_creation(store, features, &dir.name, (Kind::File, CREATES))?,
        ])
    })?;
    for (table, count, what) in
        [(lookups, SCALE_LOOKUPS, "cold stats"), (creates, CREATES, "creates")]
    {
        let entries = large.files.len();
        table.print(&format!(
            "{count} {what} among {entries} entries (large) or {THOUSAND} (small)"
        ));
        table.print_ratios(Time, (0, 1), LIMIT);
        table.print_ratios(Time, (2, 3), None);
    }
    Ok(())
}
