//! The work that is timed, in the guest. Each task checks what it finds.

use std::{
    fs::{self, File},
    io::Write,
    os::unix::fs::MetadataExt,
    path::Path,
    process::Command,
    time::SystemTime,
};

use anyhow::{ensure, Context, Result};
use rustix::{
    fs::syncfs,
    mount::{unmount, UnmountFlags},
};
use serde::{Deserialize, Serialize};

use crate::worker;

const POINT: &str = "/tmp/mount-metadata";
pub const SMALL_FILES: usize = 200;
const SMALL_DIRECTORIES: usize = 4;

/// Paths start at the root of the mount.
#[derive(Clone, Deserialize, Serialize)]
pub enum Task {
    Mount {
        source: String,
        options: String,
    },
    Unmount,
    /// Makes empty files or directories in `dir`, and first that itself if it is `new`.
    Create {
        dir: String,
        new: bool,
        names: Vec<String>,
        directories: bool,
    },
    /// Each path must lead to the inode of that number.
    Stat {
        files: Vec<(String, u64)>,
    },
    /// Makes a tree of small files, with the system calls that tar would make.
    Unpack {
        dir: String,
    },
    /// Lists that tree, and reads each file.
    Read {
        dir: String,
    },
    Remove {
        dir: String,
    },
}

pub fn serve() -> Result<()> {
    fs::create_dir_all(POINT)?;
    worker::serve(|task: Task| task.perform())
}

impl Task {
    fn perform(&self) -> Result<()> {
        let root = Path::new(POINT);
        match self {
            Self::Mount { source, options } => mount(source, options),
            Self::Unmount => {
                return unmount(POINT, UnmountFlags::empty()).context("cannot unmount")
            }
            Self::Create { dir, new, names, directories } => {
                create(&root.join(dir), *new, names, *directories).context("cannot create")
            }
            Self::Stat { files } => {
                files.iter().try_for_each(|(path, ino)| stat(&root.join(path), *ino))
            }
            Self::Unpack { dir } => unpack(&root.join(dir)).context("cannot unpack"),
            Self::Read { dir } => read(&root.join(dir)).context("cannot read"),
            Self::Remove { dir } => fs::remove_dir_all(root.join(dir)).context("cannot remove"),
        }?;
        // After a mount too, so that no task pays for syncing what was there before it.
        syncfs(File::open(root)?).context("cannot sync")
    }
}

fn mount(source: &str, options: &str) -> Result<()> {
    let status = Command::new("mount.kinfs").args([source, POINT, "-o", options]).status()?;
    ensure!(status.success(), "cannot mount {source}");
    Ok(())
}

fn create(dir: &Path, new: bool, names: &[String], directories: bool) -> Result<()> {
    if new {
        fs::create_dir(dir)?;
    }
    for path in names.iter().map(|name| dir.join(name)) {
        if directories { fs::create_dir(path) } else { File::create_new(path).map(drop) }?;
    }
    Ok(())
}

fn stat(path: &Path, ino: u64) -> Result<()> {
    let found = fs::metadata(path).with_context(|| format!("cannot stat {}", path.display()))?;
    ensure!(found.is_file() && found.ino() == ino, "{} is the wrong inode", path.display());
    Ok(())
}

/// From 8 bytes to 8 KiB, and different for each file.
fn contents(number: usize) -> Vec<u8> {
    (number as u64 + 1).to_le_bytes().repeat(1 + number * 397 % 1024)
}

fn unpack(top: &Path) -> Result<()> {
    fs::create_dir(top)?;
    for index in 0..SMALL_DIRECTORIES {
        let dir = top.join(index.to_string());
        fs::create_dir(&dir)?;
        for number in (index..SMALL_FILES).step_by(SMALL_DIRECTORIES) {
            let mut file = File::create_new(dir.join(number.to_string()))?;
            file.write_all(&contents(number))?;
            file.set_modified(SystemTime::UNIX_EPOCH)?;
        }
    }
    Ok(())
}

fn read(top: &Path) -> Result<()> {
    let mut files = 0;
    for dir in fs::read_dir(top)? {
        for entry in fs::read_dir(dir?.path())? {
            let entry = entry?;
            let (path, number) = (entry.path(), entry.file_name().to_string_lossy().parse()?);
            ensure!(fs::read(&path)? == contents(number), "{} is wrong", path.display());
            files += 1;
        }
    }
    ensure!(files == SMALL_FILES, "{} has {files} files", top.display());
    Ok(())
}
