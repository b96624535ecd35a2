//! The files that the work is done on. Each is made once in the guest's memory, and copied from there.

use std::{
    fs::{self, File},
    io::Read,
    path::Path,
    time::Duration,
};

use anyhow::Result;

use super::outside::{self, shell};
use crate::work::{time, Pattern, BLOCK};

/// The number of files in a flat directory, and in a tree.
pub const FILES: usize = 300;
const PER_DIR: usize = 20;
/// The size of the file that is read and written in order.
pub const MEBIBYTES: u64 = 64;

pub const ORIGINALS: &str = "/tmp/stock";
/// Packages from Python's own library, with their compiled modules.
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

/// Times a read of the large file, which is then read once more, and checked.
pub fn read_large(path: &Path, mebibytes: u64) -> Result<Duration> {
    // The buffer is not zeros, so that its pages are there before the clock starts.
    let mut found = vec![1; BLOCK];
    let taken = time(|| {
        let mut file = File::open(path)?;
        (0..mebibytes).try_for_each(|_| Ok(file.read_exact(&mut found)?))
    })?;
    Pattern::new(0).check(path, mebibytes).map(|_| taken)
}

fn make_originals() -> Result<()> {
    for (path, text) in tree() {
        let path = Path::new(ORIGINALS).join("tree").join(path);
        path.parent().map_or(Ok(()), fs::create_dir_all)?;
        fs::write(path, text)?;
    }
    let text = format!(
        "{} tree.tar -C tree .; cp -r tree git; mkdir python
        cd git; git init -q --template=; git add -A
        git -c user.name=kinfs -c user.email= commit -qm tree; git gc -q
        cd $(python3 -ISc 'import os; print(os.path.dirname(os.__file__))')
        cp -rLp {PACKAGES} {ORIGINALS}/python; python3 -m compileall -q {ORIGINALS}/python",
        outside::PACK
    );
    shell(Path::new(ORIGINALS), &text).map(drop)
}

/// Fills a new directory with all that the rows read.
pub fn install(dir: &Path) -> Result<()> {
    if !Path::new(ORIGINALS).exists() {
        make_originals()?;
    }
    fs::create_dir(dir)?;
    ["stat", "list"].into_iter().try_for_each(|name| create_flat(&dir.join(name), FILES))?;
    Pattern::new(0).write(&dir.join("large"), MEBIBYTES)?;
    outside::lay_out(dir)?;
    // Git trusts its index only for files that are older than that.
    let text = format!(
        "cp -r {ORIGINALS}/tree find; cp -r {ORIGINALS}/tree {ORIGINALS}/git .; cp -r --preserve=timestamps {ORIGINALS}/python .
        sync -f .; sleep 2; git -C git status; git -C git status; sync -f ."
    );
    shell(dir, &text).map(drop)
}
