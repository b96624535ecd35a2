//! Commands that make many system calls.

use std::{
    fs::{self, File},
    io::{self, ErrorKind, Read, Write},
    os::unix::fs::{FileExt, OpenOptionsExt},
    path::Path,
};

use nix::{libc, unistd::close};
use rustix::mm::MapFlags;

use crate::{
    mapping::Mapping,
    words::{bad, bytes, number, require, Outcome, Shown},
};

const BLOCK: usize = 256 << 10;
const PAGE: usize = 4096;
/// The seeds that [`identify`] knows are below this.
const SEEDS: u64 = 10;

/// A buffer that is aligned for `O_DIRECT`.
#[repr(align(4096))]
struct Block([u8; BLOCK]);

pub fn run(words: &[&str]) -> Outcome {
    Ok(Some(match *words {
        ["fill", path, size, seed, ref how @ ..] => {
            let mut options = File::options();
            options.write(true).create(true).truncate(true).custom_flags(flags(how)?);
            fill(options.open(path)?, bytes(size)?, number(seed)?)?.shown()
        }
        ["tail", path, rounds] => tail(path, number(rounds)?)?.shown(),
        // Like `fill`, in place.
        ["overwrite", path, size, seed] => {
            fill(File::options().write(true).open(path)?, bytes(size)?, number(seed)?)?.shown()
        }
        ["verify", path, size, seed, "mapped"] => {
            verify_mapped(&File::open(path)?, bytes(size)? as usize, number(seed)?)?.shown()
        }
        ["verify", path, size, seed, ref how @ ..] => {
            let file = File::options().read(true).custom_flags(flags(how)?).open(path)?;
            verify(file, bytes(size)?, number(seed)?)?.shown()
        }
        // Writes `letter` at every other offset, a byte at a time.
        ["stripe", path, first, count, letter] => {
            let file = File::options().write(true).open(path)?;
            for offset in (number(first)?..).step_by(2).take(number(count)?) {
                file.write_all_at(letter.as_bytes(), offset)?;
            }
            close(file)?.shown()
        }
        ["claim", count] => claim(number(count)?)?.join(" "),
        // Like `ls -l` and like `tar -c`. Each gives the bytes in the files that it came across.
        ["inspect", path] => visit(path.as_ref(), false)?.to_string(),
        ["browse", path] => visit(path.as_ref(), true)?.to_string(),
        ["rmtree", path] => fs::remove_dir_all(path)?.shown(),
        _ => return Ok(None),
    }))
}

/// Asks for the status of everything below `directory`, in the order of its listing.
fn visit(directory: &Path, read: bool) -> io::Result<u64> {
    fs::read_dir(directory)?.try_fold(0, |total, entry| {
        let entry = entry?;
        let size = match entry.metadata()? {
            status if status.is_dir() => visit(&entry.path(), read)?,
            _ if read => fs::read(entry.path())?.len() as u64,
            status => status.len(),
        };
        Ok(total + size)
    })
}

fn flags(how: &[&str]) -> io::Result<i32> {
    match how {
        [] => Ok(0),
        ["direct"] => Ok(libc::O_DIRECT),
        _ => Err(bad(&how.join(" "))),
    }
}

/// Makes every word depend on the seed and on its place in the file.
fn pattern(block: &mut [u8], offset: u64, seed: u64) {
    for (word, index) in block.chunks_mut(8).zip(offset / 8 + 1..) {
        let value = (index ^ (seed << 40)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        word.copy_from_slice(&value.to_le_bytes()[..word.len()]);
    }
}

/// The offset and length of each block of a file.
fn blocks(size: u64) -> impl Iterator<Item = (u64, usize)> {
    (0..size).step_by(BLOCK).map(move |offset| (offset, BLOCK.min((size - offset) as usize)))
}

fn fill(mut file: File, size: u64, seed: u64) -> io::Result<()> {
    let mut block = Box::new(Block([0; BLOCK]));
    for (offset, length) in blocks(size) {
        pattern(&mut block.0[..length], offset, seed);
        file.write_all(&block.0[..length])?;
    }
    Ok(close(file)?)
}

fn verify(mut file: File, size: u64, seed: u64) -> io::Result<()> {
    let (mut found, mut wanted) = (Box::new(Block([0; BLOCK])), vec![0; BLOCK]);
    for (offset, length) in blocks(size) {
        let (found, wanted) = (&mut found.0[..length], &mut wanted[..length]);
        pattern(wanted, offset, seed);
        file.read_exact(found)?;
        require(found == wanted, || {
            let same = found.iter().zip(wanted).take_while(|(a, b)| a == b).count();
            format!("byte {} is wrong: {:#04x}", offset + same as u64, found[same])
        })?;
    }
    require(file.read(&mut found.0)? == 0, || "the file is too long".into())
}

/// The rest of the last page must be zeros.
fn verify_mapped(file: &File, size: usize, seed: u64) -> io::Result<()> {
    let mut wanted = vec![0; size.next_multiple_of(PAGE)];
    pattern(&mut wanted[..size], 0, seed);
    let mapping = Mapping::new(file, wanted.len(), MapFlags::PRIVATE)?;
    let wrong = wanted.iter().enumerate().position(|(offset, &byte)| mapping.load(offset) != byte);
    require(wrong.is_none(), || format!("byte {wrong:?} is wrong"))
}

/// Reads up to `length` bytes in one call, and gives how many came and the seed that they all have.
pub fn identify(file: &File, length: usize) -> io::Result<String> {
    let mut found = vec![0; length];
    let length = file.read_at(&mut found, 0)?;
    let mut wanted = vec![0; length];
    let seed = (0..SEEDS).find(|&seed| {
        pattern(&mut wanted, 0, seed);
        wanted == found[..length]
    });
    let seed = seed.ok_or_else(|| io::Error::other(format!("{length} bytes fit no one seed")))?;
    Ok(format!("{length} {seed}"))
}

/// Tries to create the files 0, 1, ... with `O_EXCL`, and returns those that it did.
fn claim(count: u32) -> io::Result<Vec<String>> {
    let mut won = Vec::new();
    for name in (0..count).map(|index| index.to_string()) {
        match File::create_new(&name) {
            Ok(_) => won.push(name),
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
            Err(error) => return Err(error),
        }
    }
    Ok(won)
}

/// Appends pages in one thread, while another reads the last one past the cache without pause.
fn tail(path: &str, rounds: usize) -> io::Result<()> {
    let mut writer = File::options().append(true).create(true).open(path)?;
    let reader = File::options().read(true).custom_flags(flags(&["direct"])?).open(path)?;
    std::thread::scope(|scope| {
        let appender = scope.spawn(move || {
            (0..rounds).try_for_each(|_| {
                std::thread::sleep(std::time::Duration::from_micros(500));
                writer.write_all(&[b'x'; 4096])
            })
        });
        let (mut block, mut offset) = (Box::new(Block([0; BLOCK])), 0);
        while !appender.is_finished() {
            let length = reader.read_at(&mut block.0, offset)?;
            require(!block.0[..length].contains(&0), || format!("zeros after byte {offset}"))?;
            offset += length as u64;
        }
        appender.join().expect("the appender panicked")
    })
}
