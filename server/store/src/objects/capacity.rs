//! The room that contents have: under the cap, and on the host's disk.

use super::{ObjectError, Result, Space};
use crate::lock;
use rustix::fs::{fallocate, fstatvfs, FallocateFlags};
use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::sync::Mutex;
use std::{io, path::Path};

/// What contents leave free on the host: for fences and manifests, and for metadata on the same disk.
const FLOOR: u64 = 2 << 20;
/// What the host may need for its own records of a write.
const SLACK: u64 = 32 << 10;
/// The ballast has a byte more for this many that are promised, which is for the objects' tables.
const MARGIN: u64 = 4;
const BALLAST: &str = "promised";

pub struct Capacity {
    root: File,
    cap: Option<u64>,
    usage: Mutex<Usage>,
}

#[derive(Default)]
struct Usage {
    /// What counts against the cap, with the changes that are under way.
    used: u64,
    promised: u64,
    ballast: Option<Ballast>,
}

/// A file that holds promised space against other programs. Writes shrink it when they need the room.
struct Ballast {
    file: File,
    len: u64,
    /// How much of that the host has really set aside. ZFS sets nothing aside.
    held: u64,
}

/// What space is wanted for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// A client's write, which may use what has been promised.
    Write,
    Other,
}

/// Room for a change that is under way. What has not been spent goes back when this is dropped.
pub struct Room<'a> {
    capacity: &'a Capacity,
    bytes: u64,
}

impl Capacity {
    pub fn new(dir: &Path, cap: Option<u64>, used: u64) -> io::Result<Self> {
        Ok(Self { root: File::open(dir)?, cap, usage: Usage { used, ..Usage::default() }.into() })
    }

    /// Opens the ballast in `dir`, and takes over what an earlier process has promised.
    pub fn resume_promises(&self, dir: &Path) -> io::Result<()> {
        let mut options = File::options();
        let file = options.write(true).create(true).truncate(false).open(dir.join(BALLAST))?;
        let mut ballast = Ballast { file, len: 0, held: 0 };
        ballast.measure()?;
        let mut usage = lock(&self.usage);
        usage.promised = ballast.len - ballast.len / (MARGIN + 1);
        usage.ballast = Some(ballast);
        Ok(())
    }

    /// The size of the host's file system, and all that is free there.
    fn host(&self) -> io::Result<Space> {
        let host = fstatvfs(&self.root)?;
        let bytes = |blocks: u64| blocks.saturating_mul(host.f_frsize);
        Ok(Space { total: bytes(host.f_blocks), free: bytes(host.f_bavail) })
    }

    /// The room, in which promised space is free. The host must keep `reserved` bytes for inline files.
    pub fn space(&self, reserved: u64) -> io::Result<Space> {
        let usage = lock(&self.usage);
        Ok(self.within_cap(&usage, self.host()?, reserved))
    }

    fn within_cap(&self, usage: &Usage, Space { total, free }: Space, reserved: u64) -> Space {
        let free = free.saturating_sub(FLOOR).saturating_sub(reserved) + usage.held();
        match self.cap {
            Some(cap) => {
                Space { total: cap.min(total), free: cap.saturating_sub(usage.used).min(free) }
            }
            None => Space { total, free },
        }
    }

    /// What is free and has not been promised.
    pub fn unpromised(&self, reserved: u64) -> io::Result<u64> {
        Ok(self.space(reserved)?.free.saturating_sub(lock(&self.usage).promised))
    }

    /// See [`super::Objects::promise`].
    pub fn promise(&self, bytes: u64, reserved: u64) -> io::Result<u64> {
        let mut usage = lock(&self.usage);
        let host = self.host()?;
        let mut promised = bytes.min(self.within_cap(&usage, host, reserved).free);
        if let Some(ballast) = &mut usage.ballast {
            let most = ballast.held + host.free.saturating_sub(FLOOR);
            match ballast.resize(promised.saturating_add(promised / MARGIN).min(most)) {
                // Another program has been quicker.
                Err(error)
                    if matches!(
                        error.kind(),
                        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded
                    ) =>
                {
                    ballast.measure()?;
                    promised = promised.min(ballast.held);
                }
                resized => resized?,
            }
        }
        usage.promised = promised;
        Ok(promised)
    }

    /// Takes room for `bytes`, and on the host for `overhead` more. There is always room for nothing.
    pub fn take(&self, bytes: u64, overhead: u64, purpose: Purpose) -> Result<Room<'_>> {
        let on_host = bytes.saturating_add(overhead);
        if on_host == 0 {
            return Ok(Room { capacity: self, bytes });
        }
        let mut usage = lock(&self.usage);
        let kept = if purpose == Purpose::Write { 0 } else { usage.promised };
        let after = usage.used.saturating_add(bytes).saturating_add(kept);
        if bytes > 0 && self.cap.is_some_and(|cap| after > cap) {
            return Err(ObjectError::NoSpace);
        }
        let free = self.host()?.free;
        let spare = free.saturating_sub(FLOOR).saturating_sub(kept.saturating_sub(usage.held()));
        if on_host > spare {
            // The overhead may come out of the floor, which promises do not count.
            let lacking = on_host - spare;
            let enough = |ballast: &&mut Ballast| {
                purpose == Purpose::Write && ballast.held > 0 && ballast.held + overhead >= lacking
            };
            let ballast = usage.ballast.as_mut().filter(enough).ok_or(ObjectError::NoSpace)?;
            ballast.resize(ballast.held.saturating_sub(lacking + SLACK.saturating_sub(free)))?;
        }
        usage.used = usage.used.saturating_add(bytes);
        Ok(Room { capacity: self, bytes })
    }

    /// Counts something that took up `before` bytes as `after`. A rise comes out of `room` first.
    pub fn adjust(&self, before: u64, after: u64, room: Option<&mut Room>) {
        let mut spent = 0;
        if let Some(room) = room {
            spent = room.bytes.min(after.saturating_sub(before));
            room.bytes -= spent;
        }
        if before + spent != after {
            let mut usage = lock(&self.usage);
            usage.used = usage.used.saturating_add(after).saturating_sub(before + spent);
        }
    }
}

impl Usage {
    fn held(&self) -> u64 {
        self.ballast.as_ref().map_or(0, |ballast| ballast.held)
    }
}

impl Ballast {
    fn resize(&mut self, len: u64) -> io::Result<()> {
        if len == self.len {
            return Ok(());
        }
        if len < self.len {
            self.file.set_len(len)?;
        } else {
            match fallocate(&self.file, FallocateFlags::empty(), self.held, len - self.held) {
                Err(rustix::io::Errno::OPNOTSUPP) => self.file.set_len(len)?,
                grown => grown?,
            }
        }
        self.measure()
    }

    fn measure(&mut self) -> io::Result<()> {
        let metadata = self.file.metadata()?;
        (self.len, self.held) = (metadata.len(), metadata.len().min(metadata.blocks() * 512));
        Ok(())
    }
}

impl Drop for Room<'_> {
    fn drop(&mut self) {
        self.capacity.adjust(self.bytes, 0, None);
    }
}
