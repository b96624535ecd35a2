//! The files that the work is done on. Each is made once in the guest's memory, and copied from there.

use std::{
    fs::{self, File},
    io::{Read, Write},
    path::Path,
    time::Duration,
};

use anyhow::{ensure, Result};

use super::outside::{self, shell};
use crate::work::{time, Pattern, BLOCK};

/// In a flat directory, and in a tree.
pub const FILES: usize = 300;
const PER_DIR: usize = 20;
/// Of the file that is read and written in order.
pub const MEBIBYTES: u64 = 64;

pub const STOCK: &str = "/tmp/stock";
/// From Python's own library, with their compiled modules.
pub const PACKAGES: &str = "email json logging http urllib xml html concurrent";

pub fn flat_name(number: usize) -> String {
    format!("file-{number:06}")
}

/// The paths in the tree, each with its contents: text of 128 bytes to 32 KiB, and 2 KiB at the median.
pub fn tree() -> impl Iterator<Item = (String, Vec<u8>)> {
    let mut random = fastrand::Rng::with_seed(1);
    (0..FILES).map(move |number| {
        let (dir, size) = (number / PER_DIR, 2f64.powf(7.0 + 8.0 * random.f64()) as usize);
        let text = std::iter::repeat_with(|| random.alphanumeric() as u8).take(size).collect();
        (format!("part-{}/module-{dir}/source-{number}.c", dir / 5), text)
    })
}

pub fn create_flat(dir: &Path, count: usize) -> Result<()> {
    fs::create_dir(dir)?;
    (0..count).try_for_each(|number| Ok(File::create_new(dir.join(flat_name(number))).map(drop)?))
}

pub fn write_large(path: &Path, mebibytes: u64) -> Result<Duration> {
    let mut pattern = Pattern::new(0);
    time(|| {
        let mut file = File::create_new(path)?;
        (0..mebibytes).try_for_each(|number| file.write_all(pattern.block(number)))?;
        Ok(file.sync_all()?)
    })
}

/// It is then read once more, and checked.
pub fn read_large(path: &Path, mebibytes: u64) -> Result<Duration> {
    // Not zeros, so that its pages are there before the clock starts.
    let mut found = vec![1; BLOCK];
    let taken = time(|| {
        let mut file = File::open(path)?;
        (0..mebibytes).try_for_each(|_| Ok(file.read_exact(&mut found)?))
    })?;
    check_large(path, mebibytes).map(|()| taken)
}

pub fn check_large(path: &Path, mebibytes: u64) -> Result<()> {
    let (mut file, mut found, mut pattern) = (File::open(path)?, vec![0; BLOCK], Pattern::new(0));
    for number in 0..mebibytes {
        file.read_exact(&mut found)?;
        ensure!(found == pattern.block(number), "MiB {number} of {} is wrong", path.display());
    }
    Ok(())
}

fn stock() -> Result<()> {
    for (path, text) in tree() {
        let path = Path::new(STOCK).join("tree").join(path);
        path.parent().map_or(Ok(()), fs::create_dir_all)?;
        fs::write(path, text)?;
    }
    let text = format!(
        "{} tree.tar -C tree .; cp -r tree git; mkdir python
        cd git; git init -q --template=; git add -A
        git -c user.name=kinfs -c user.email= commit -qm tree; git gc -q
        cd $(python3 -ISc 'import os; print(os.path.dirname(os.__file__))')
        cp -rLp {PACKAGES} {STOCK}/python; python3 -m compileall -q {STOCK}/python",
        outside::PACK
    );
    shell(Path::new(STOCK), &text).map(drop)
}

/// Fills a new directory with all that the rows read.
pub fn install(dir: &Path) -> Result<()> {
    if !Path::new(STOCK).exists() {
        stock()?;
    }
    fs::create_dir(dir)?;
    ["stat", "list"].into_iter().try_for_each(|name| create_flat(&dir.join(name), FILES))?;
    write_large(&dir.join("large"), MEBIBYTES)?;
    outside::lay_out(dir)?;
    // Git trusts its index only for files that are older than that.
    let text = format!(
        "cp -r {STOCK}/tree find; cp -r {STOCK}/tree {STOCK}/git .; cp -r --preserve=timestamps {STOCK}/python .
        sync -f .; sleep 2; git -C git status; git -C git status; sync -f ."
    );
    shell(dir, &text).map(drop)
}
