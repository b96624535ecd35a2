//! The server's own disk: an ext4 on a loop device, which can lose power and fill up.
//!
//! It is mounted only in the cluster's mount namespace. When that ends the kernel unmounts it, and
//! frees the loop device, which `mount -o loop` has marked for that.

use std::{
    fs::{self, File},
    io,
    os::{fd::AsRawFd, unix::fs::MetadataExt},
    path::{Path, PathBuf},
    process::Command,
    time::{Duration, SystemTime},
};

use anyhow::{ensure, Context, Result};
use fastrand::Rng;
use nix::{
    errno::Errno,
    fcntl::{fallocate, FallocateFlags},
    libc,
    mount::umount,
    sys::stat::major,
};

use crate::{
    layout::State,
    process::{output, wait_until},
};

const BLOCK: u64 = 4096;
const LOOP_MAJOR: u64 = 7;
/// These numbers are from the kernel's `linux/ext4.h`.
const EXT4_IOC_SHUTDOWN: libc::Ioctl = 0x8004_587d;
const EXT4_GOING_FLAGS_NOLOGFLUSH: u32 = 2;
/// How long a command such as `kinfs stats` may keep the disk busy.
const UNMOUNT_LIMIT: Duration = Duration::from_secs(10);
/// The most ranges of one file that are written back before a loss of power.
const MAX_RANGES: u8 = 3;

pub struct Disk {
    image: PathBuf,
    point: PathBuf,
}

impl Disk {
    /// Makes and mounts a sparse disk of this many MiB.
    pub fn create(state: &State, mebibytes: u32) -> Result<Self> {
        let disk = Self { image: state.file("disk.img"), point: state.file("disk") };
        File::create(&disk.image)?.set_len(u64::from(mebibytes) << 20)?;
        let format = format!("-q -b {BLOCK} -m 0 -E lazy_itable_init,lazy_journal_init");
        output(Command::new("/sbin/mkfs.ext4").args(format.split(' ')).arg(&disk.image))
            .context("cannot format the server's disk, which needs e2fsprogs")?;
        fs::create_dir(&disk.point)?;
        disk.mount()?;
        disk.filler()?.sync_all()?;
        Ok(disk)
    }

    pub fn server_dir(&self) -> PathBuf {
        self.point.join("server")
    }

    /// With `noauto_da_alloc`, ext4 does not write back a file because it is renamed or emptied.
    fn mount(&self) -> Result<()> {
        let options = ["-t", "ext4", "-o", "loop,noinit_itable,noauto_da_alloc"];
        output(Command::new("/bin/mount").args(options).arg(&self.image).arg(&self.point))
            .map(drop)
            .context("cannot mount the server's disk, which needs root and loop devices")
    }

    /// Opens the root of the disk. If that is not mounted, the directory belongs to a file system
    /// of the host's, which no fault may touch.
    fn root(&self) -> Result<File> {
        let root = File::open(&self.point)?;
        let device = root.metadata()?.dev();
        let mounted = major(device) == LOOP_MAJOR && device != self.image.metadata()?.dev();
        ensure!(mounted, "the server's disk is not mounted; start another cluster");
        Ok(root)
    }

    /// Opens the file that stands for another program's.
    fn filler(&self) -> Result<File> {
        self.root()?;
        Ok(File::options().create(true).append(true).open(self.point.join("filler"))?)
    }

    /// Takes every block that is free now.
    pub fn fill(&self) -> Result<()> {
        let filler = self.filler()?;
        let mut step = self.image.metadata()?.len().next_power_of_two();
        while step >= BLOCK {
            let end = filler.metadata()?.len();
            match fallocate(&filler, FallocateFlags::empty(), end as i64, step as i64) {
                Err(Errno::ENOSPC) => step /= 2,
                other => other?,
            }
        }
        Ok(filler.sync_all()?)
    }

    /// Gives back what [`Self::fill`] took.
    pub fn free(&self) -> Result<()> {
        let filler = self.filler()?;
        filler.set_len(0)?;
        Ok(filler.sync_all()?)
    }

    /// Writes back some of the unsynced pages, as the kernel may at any time.
    pub fn write_back_some(&self, rng: &mut Rng) -> Result<()> {
        write_back_below(&self.server_dir(), rng)?;
        // A sync of any file commits ext4's journal, and with it all names and allocated blocks.
        if rng.u8(..4) > 0 {
            let filler = self.filler()?;
            filler.set_modified(SystemTime::now())?;
            filler.sync_all()?;
        }
        Ok(())
    }

    /// Drops all that has not been written back, and mounts the disk again. No server may be running.
    pub fn lose_power(&self) -> Result<()> {
        shut_down(&self.root()?).context("cannot shut down the server's disk")?;
        let unmounted = wait_until(UNMOUNT_LIMIT, || match umount(&self.point) {
            Err(Errno::EBUSY) => Ok(false),
            other => Ok(other.map(|()| true)?),
        })?;
        ensure!(unmounted, "a program still uses {}; end it first", self.point.display());
        self.mount()
    }
}

fn write_back_below(directory: &Path, rng: &mut Rng) -> io::Result<()> {
    for entry in fs::read_dir(directory)? {
        let entry = entry?;
        let status = entry.metadata()?;
        if status.is_dir() {
            write_back_below(&entry.path(), rng)?;
        } else if status.is_file() && status.len() > 0 {
            let (file, blocks) = (File::open(entry.path())?, status.len().div_ceil(BLOCK));
            for _ in 0..rng.u8(..=MAX_RANGES) {
                // The start of a file is where its header or its checksums are.
                let first = if rng.u8(..4) == 0 { 0 } else { rng.u64(..blocks) };
                let most = if rng.bool() { 2 } else { blocks - first };
                write_back(&file, first * BLOCK, rng.u64(1..=most) * BLOCK)?;
            }
        }
    }
    Ok(())
}

#[allow(unsafe_code)]
fn write_back(file: &File, offset: u64, length: u64) -> io::Result<()> {
    let flags = libc::SYNC_FILE_RANGE_WRITE | libc::SYNC_FILE_RANGE_WAIT_AFTER;
    // SAFETY: The call takes no pointer, and the descriptor is open.
    let result =
        unsafe { libc::sync_file_range(file.as_raw_fd(), offset as i64, length as i64, flags) };
    Ok(Errno::result(result).map(drop)?)
}

#[allow(unsafe_code)]
fn shut_down(root: &File) -> io::Result<()> {
    // SAFETY: The request reads one `u32`, which outlives the call.
    let result =
        unsafe { libc::ioctl(root.as_raw_fd(), EXT4_IOC_SHUTDOWN, &EXT4_GOING_FLAGS_NOLOGFLUSH) };
    Ok(Errno::result(result).map(drop)?)
}
