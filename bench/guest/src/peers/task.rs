//! The work that is timed, in the guest.

use std::{
    fs::{self, File},
    io::{Read, Write},
    net::{Ipv4Addr, Shutdown, TcpListener, TcpStream},
    path::{Path, PathBuf},
    process,
};

use anyhow::{ensure, Context, Result};
use rustix::fs::{fadvise, Advice};
use serde::{Deserialize, Serialize};

use crate::{
    work::{Pattern, BLOCK, PAGE},
    worker,
};

const CGROUP: &str = "/sys/fs/cgroup/bench";
const PORT: u16 = 7500;
/// The bytes at each end of a page that are checked while the clock runs.
const EDGE: usize = 16;

#[derive(Deserialize, Serialize)]
pub struct Data {
    pub path: PathBuf,
    pub mebibytes: u64,
    pub seed: u64,
}

#[derive(Deserialize, Serialize)]
pub enum Task {
    /// From now on the worker has this much memory, with the pages that it brings into the cache.
    Confine {
        mebibytes: u64,
    },
    /// Takes one connection, and all that comes on it.
    Receive,
    /// Sends bytes, and ends once the worker on `host` has them all.
    Send {
        host: String,
        mebibytes: u64,
    },
    /// Makes the contents for the next tasks, which would otherwise be timed with them.
    Expect(Data),
    /// Writes the file, and ends with fsync.
    Write,
    /// Reads the file, and checks both ends of every page.
    Read,
    /// Reads the file, and checks every byte.
    Verify,
    /// Empties this guest's cache of the file.
    Forget,
    Remove,
}

struct State {
    listener: TcpListener,
    buffer: Vec<u8>,
    file: Option<(Data, Pattern)>,
}

pub fn serve() -> Result<()> {
    let listener = TcpListener::bind((Ipv4Addr::UNSPECIFIED, PORT))?;
    // The buffer is not zeros, so that its pages are there before the clock starts.
    let mut state = State { listener, buffer: vec![1; BLOCK], file: None };
    worker::serve(|task| state.perform(task))
}

impl State {
    fn perform(&mut self, task: Task) -> Result<()> {
        let file = self.file.as_mut().context("no file has been named");
        match task {
            Task::Confine { mebibytes } => confine(mebibytes).context("cannot limit memory")?,
            Task::Receive => {
                let (mut stream, _) = self.listener.accept()?;
                while stream.read(&mut self.buffer)? > 0 {}
            }
            Task::Send { host, mebibytes } => send(&host, mebibytes, &mut self.buffer)?,
            Task::Expect(data) => {
                let pattern = Pattern::new(data.seed);
                self.file = Some((data, pattern));
            }
            Task::Write => {
                _ = file.and_then(|(it, pattern)| pattern.write(&it.path, it.mebibytes))?
            }
            Task::Read | Task::Verify => {
                let same = if let Task::Read = task { same_edges } else { <[u8]>::eq };
                let (data, pattern) = file?;
                pattern.compare(&data.path, data.mebibytes, &mut self.buffer, same)?
            }
            Task::Forget => fadvise(File::open(&file?.0.path)?, 0, None, Advice::DontNeed)?,
            Task::Remove => fs::remove_file(&file?.0.path)?,
        }
        Ok(())
    }
}

fn confine(mebibytes: u64) -> Result<()> {
    let cgroup = Path::new(CGROUP);
    fs::write(cgroup.with_file_name("cgroup.subtree_control"), "+memory")?;
    fs::create_dir_all(cgroup)?;
    fs::write(cgroup.join("memory.max"), format!("{mebibytes}M"))?;
    Ok(fs::write(cgroup.join("cgroup.procs"), process::id().to_string())?)
}

fn send(host: &str, mebibytes: u64, buffer: &mut [u8]) -> Result<()> {
    let mut stream = TcpStream::connect((host, PORT))?;
    (0..mebibytes).try_for_each(|_| stream.write_all(buffer))?;
    stream.shutdown(Shutdown::Write)?;
    ensure!(stream.read(buffer)? == 0, "{host} has answered");
    Ok(())
}

fn same_edges(found: &[u8], expected: &[u8]) -> bool {
    let mut pages = found.chunks(PAGE).zip(expected.chunks(PAGE));
    pages.all(|(a, b)| a[..EDGE] == b[..EDGE] && a[PAGE - EDGE..] == b[PAGE - EDGE..])
}
