//! The work that is timed, in the guest.

use std::{
    fs::{self, File},
    io::{Read, Write},
    path::Path,
    time::{Duration, Instant},
};

use anyhow::{bail, ensure, Result};

pub const BLOCK: usize = 1 << 20;
const BLOCKS: u64 = 128;
pub const FILE_SIZE: u64 = BLOCKS * BLOCK as u64;
pub const PAGE: usize = 4096;
/// The number of entries, which are files and directories in turn.
const ENTRIES: usize = 2000;

pub fn run(words: &[String]) -> Result<Duration> {
    match words.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["write", path, seed] => Pattern::new(seed.parse()?).write(path.as_ref(), BLOCKS),
        ["check", path, seed] => Pattern::new(seed.parse()?).check(path.as_ref(), BLOCKS),
        ["read", path, kibibytes] => read(path, kibibytes.parse::<usize>()? << 10),
        ["quiet", directory] => quiet(Path::new(directory)),
        ["creates", top, threads] => crate::parallel::creates(top.as_ref(), threads.parse()?),
        _ => bail!("no such work: {}", words.join(" ")),
    }
}

/// Contents in which every page differs, and which cost next to nothing to make.
pub struct Pattern(Vec<u8>);

impl Pattern {
    pub fn new(seed: u64) -> Self {
        let word = |index: u64| (index ^ (seed << 40)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        Self((0..BLOCK as u64 / 8).flat_map(|index| word(index).to_le_bytes()).collect())
    }

    /// Makes a file of so many `mebibytes` of the pattern, and syncs it.
    pub fn write(&mut self, path: &Path, mebibytes: u64) -> Result<Duration> {
        time(|| {
            let mut file = File::create_new(path)?;
            (0..mebibytes).try_for_each(|number| file.write_all(self.block(number)))?;
            Ok(file.sync_all()?)
        })
    }

    /// Checks every byte of a file that [`Self::write`] has made.
    pub fn check(&mut self, path: &Path, mebibytes: u64) -> Result<Duration> {
        time(|| self.compare(path, mebibytes, &mut vec![0; BLOCK], <[u8]>::eq))
    }

    /// Reads such a file through `buffer`, and compares each block by `same`.
    pub fn compare(
        &mut self,
        path: &Path,
        mebibytes: u64,
        buffer: &mut [u8],
        same: fn(&[u8], &[u8]) -> bool,
    ) -> Result<()> {
        let mut file = File::open(path)?;
        for number in 0..mebibytes {
            file.read_exact(buffer)?;
            ensure!(
                same(buffer, self.block(number)),
                "MiB {number} of {} is wrong",
                path.display()
            );
        }
        Ok(())
    }

    fn block(&mut self, number: u64) -> &[u8] {
        for page in self.0.chunks_mut(PAGE) {
            page[..8].copy_from_slice(&number.to_le_bytes());
        }
        &self.0
    }
}

pub fn time(work: impl FnOnce() -> Result<()>) -> Result<Duration> {
    let began = Instant::now();
    work().map(|()| began.elapsed())
}

fn read(path: &str, length: usize) -> Result<Duration> {
    // The buffer is not zeros, so that its pages are there before the clock starts.
    let mut buffer = vec![1; length];
    time(|| {
        let (mut file, mut total) = (File::open(path)?, 0);
        while let length @ 1.. = file.read(&mut buffer)? {
            total += length as u64;
        }
        ensure!(total == FILE_SIZE, "{path} has {total} bytes");
        Ok(())
    })
}

fn quiet(directory: &Path) -> Result<Duration> {
    let entry = |index: usize| (directory.join(index.to_string()), index % 2 == 1);
    let entries: Vec<_> = (0..ENTRIES).map(entry).collect();
    let taken = time(|| {
        for (path, is_directory) in &entries {
            if *is_directory { fs::create_dir(path) } else { File::create_new(path).map(drop) }?;
        }
        for (path, is_directory) in &entries {
            let found = fs::metadata(path)?.is_dir();
            ensure!(found == *is_directory, "{} has the wrong type", path.display());
        }
        for (path, is_directory) in &entries {
            if *is_directory { fs::remove_dir(path) } else { fs::remove_file(path) }?;
        }
        Ok(())
    })?;
    ensure!(fs::read_dir(directory)?.count() == 0, "{} is not empty", directory.display());
    Ok(taken)
}
