//! What a guest is asked to do. Each task gives its seconds, or fails if its result is wrong.

use std::{
    fs::{self, File},
    io::{Read, Write},
    net::{Shutdown, TcpStream},
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use anyhow::{bail, ensure, Result};
use serde::{Deserialize, Serialize};

use super::fixtures::{self, flat_name, FILES, MEBIBYTES};
use super::{outside, rows::Row};
use crate::work::{time, Pattern, BLOCK};
use crate::worker::serve_figures;

/// Warm work is repeated for this long.
const WARM: Duration = Duration::from_millis(300);
/// The number of files or records from each of two hosts.
const SHARED: usize = 100;

#[derive(Serialize, Deserialize)]
pub enum Task {
    Install(PathBuf),
    /// `tag` is new for each run.
    Work {
        row: Row,
        dir: PathBuf,
        tag: String,
        host: u8,
    },
    /// Whether this host sees all that two have done.
    Agree {
        row: Row,
        dir: PathBuf,
        tag: String,
    },
    Mdtest {
        dir: PathBuf,
        program: PathBuf,
    },
    /// Moves as many bytes as the large file has, to the host's `port` or from it.
    Stream {
        port: u16,
        sending: bool,
    },
    Create {
        dir: PathBuf,
        count: usize,
    },
    Stat {
        dir: PathBuf,
        count: usize,
    },
    Write {
        path: PathBuf,
        mebibytes: u64,
    },
    Read {
        path: PathBuf,
        mebibytes: u64,
    },
}

/// A task that fails says why, and is answered with NaN.
pub fn serve() -> Result<()> {
    serve_figures(|task: Task| {
        Ok(task.perform().inspect_err(|error| eprintln!("{error:#}")).unwrap_or(f64::NAN))
    })
}

fn seconds(work: impl FnOnce() -> Result<()>) -> Result<f64> {
    Ok(time(work)?.as_secs_f64())
}

/// Times `work` up to `syncfs`.
fn synced(dir: &Path, work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let handle = File::open(dir)?;
    rustix::fs::syncfs(&handle)?;
    seconds(|| work().and_then(|()| Ok(rustix::fs::syncfs(&handle)?)))
}

/// The median of some passes, after one that does not count.
fn warm(mut pass: impl FnMut() -> Result<f64>) -> Result<f64> {
    pass()?;
    let (began, mut times) = (Instant::now(), kinfs_figures::Samples::default());
    loop {
        times.add(pass()?);
        if began.elapsed() >= WARM {
            return Ok(times.median());
        }
    }
}

/// `visit` gets each file of the tree, and its contents.
fn each_source(dir: &Path, mut visit: impl FnMut(&Path, &[u8]) -> Result<bool>) -> Result<f64> {
    let files =
        Vec::from_iter(fixtures::tree().map(|(path, text)| (dir.join("tree").join(path), text)));
    let mut check = |(path, text): &(PathBuf, Vec<u8>)| {
        ensure!(visit(path, text)?, "{} is wrong", path.display());
        Ok(())
    };
    warm(|| seconds(|| files.iter().try_for_each(&mut check)))
}

/// Times stats in an order that has nothing to do with that of the directory.
fn stat_flat(dir: &Path, count: usize) -> Result<f64> {
    let mut paths = Vec::from_iter((0..count).map(|number| dir.join(flat_name(number))));
    fastrand::Rng::with_seed(1).shuffle(&mut paths);
    seconds(|| {
        paths.iter().try_for_each(|path| {
            ensure!(fs::metadata(path)?.is_file(), "{} is no file", path.display());
            Ok(())
        })
    })
}

fn expect_entries(dir: &Path, expected: usize) -> Result<()> {
    let count = fs::read_dir(dir)?.count();
    ensure!(count == expected, "{} has {count} entries, and not {expected}", dir.display());
    Ok(())
}

fn create(dir: &Path, count: usize) -> Result<f64> {
    let taken = synced(dir.parent().unwrap_or(dir), || fixtures::create_flat(dir, count))?;
    expect_entries(dir, count).map(|()| taken)
}

fn record(host: u8, number: usize) -> String {
    format!("{host}-{number:04}")
}

/// The path that one run of `row` makes.
pub fn own_path(row: Row, dir: &Path, tag: &str) -> PathBuf {
    dir.join(format!("{row:?}-{tag}"))
}

fn work(row: Row, dir: &Path, tag: &str, host: u8) -> Result<f64> {
    let (own, unpacked) = (own_path(row, dir, tag), &format!("unpacked-{tag}"));
    let mut buffer = vec![0; 64 << 10];
    match row {
        Row::ColdStat => stat_flat(&dir.join("stat"), FILES),
        Row::ColdList => outside::list(dir),
        Row::ColdFind => outside::find(dir, "find"),
        Row::ColdTree => outside::pack(dir, "tree"),
        Row::ColdGit => outside::git_status(dir),
        Row::ColdImport => outside::import(dir),
        Row::Read => Ok(fixtures::read_large(&dir.join("large"), MEBIBYTES)?.as_secs_f64()),
        Row::RandomRead => outside::random_reads(dir),
        Row::WarmStat => {
            each_source(dir, |path, text| Ok(fs::metadata(path)?.len() == text.len() as u64))
        }
        Row::WarmOpen => each_source(dir, |path, _| Ok(File::open(path).is_ok())),
        Row::WarmRead => each_source(dir, |path, text| {
            let len = File::open(path)?.read(&mut buffer)?;
            Ok(len == text.len() && buffer[len - 8..len] == text[len - 8..])
        }),
        Row::WarmFind => warm(|| outside::find(dir, "find")),
        Row::WarmGit => warm(|| outside::git_status(dir)),
        Row::Create => create(&own, FILES),
        Row::Unpack => {
            let taken = synced(dir, || outside::unpack(dir, unpacked))?;
            outside::find(dir, unpacked).map(|_| taken)
        }
        Row::Remove => {
            if !dir.join(unpacked).exists() {
                outside::unpack(dir, unpacked)?;
            }
            let taken = synced(dir, || outside::remove(dir, unpacked))?;
            ensure!(!dir.join(unpacked).exists(), "{unpacked} is still there");
            Ok(taken)
        }
        Row::Write => {
            let taken = Pattern::new(0).write(&own, MEBIBYTES)?.as_secs_f64();
            Pattern::new(0).check(&own, MEBIBYTES)?;
            Ok(fs::remove_file(own).map(|()| taken)?)
        }
        Row::RandomWrite => outside::random_writes(dir),
        Row::Fsync => outside::fsyncs(dir),
        Row::Dbench => outside::dbench(dir, &format!("dbench-{tag}")),
        Row::SharedDir => {
            let make = |number| Ok(File::create_new(own.join(record(host, number))).map(drop)?);
            synced(dir, || (0..SHARED).try_for_each(make))
        }
        Row::SharedFile => seconds(|| {
            let mut file = File::options().append(true).create(true).open(&own)?;
            (0..SHARED)
                .try_for_each(|number| file.write_all((record(host, number) + "\n").as_bytes()))?;
            Ok(file.sync_all()?)
        }),
        Row::Mdtest => bail!("mdtest needs its program"),
    }
}

fn agree(row: Row, path: &Path) -> Result<()> {
    if row == Row::SharedDir {
        return expect_entries(path, 2 * SHARED);
    }
    let mut found = Vec::from_iter(fs::read_to_string(path)?.lines().map(String::from));
    found.sort();
    let expected = [1, 2].into_iter().flat_map(|host| (0..SHARED).map(move |it| record(host, it)));
    ensure!(
        expected.eq(found.iter().cloned()),
        "{} of {} appended lines are there",
        found.len(),
        2 * SHARED
    );
    Ok(())
}

fn stream(port: u16, sending: bool) -> Result<f64> {
    let (mut socket, mut block) = (TcpStream::connect(("server", port))?, vec![1; BLOCK]);
    seconds(|| {
        socket.write_all(&[sending.into()])?;
        for _ in 0..MEBIBYTES {
            if sending { socket.write_all(&block) } else { socket.read_exact(&mut block) }?;
        }
        // The other end closes when it has everything.
        socket.shutdown(Shutdown::Write)?;
        Ok(socket.read(&mut block).map(drop)?)
    })
}

impl Task {
    fn perform(self) -> Result<f64> {
        match self {
            Self::Install(dir) => seconds(|| fixtures::install(&dir)),
            Self::Work { row, dir, tag, host } => work(row, &dir, &tag, host),
            Self::Agree { row, dir, tag } => seconds(|| agree(row, &own_path(row, &dir, &tag))),
            Self::Mdtest { dir, program } => outside::mdtest(&dir, &program),
            Self::Stream { port, sending } => stream(port, sending),
            Self::Create { dir, count } => create(&dir, count),
            Self::Stat { dir, count } => stat_flat(&dir, count),
            Self::Write { path, mebibytes } => {
                Ok(Pattern::new(0).write(&path, mebibytes)?.as_secs_f64())
            }
            Self::Read { path, mebibytes } => {
                Ok(fixtures::read_large(&path, mebibytes)?.as_secs_f64())
            }
        }
    }
}
