//! The room that contents have: under the cap, and on the host's disk.

#[cfg(test)]
mod tests;

use super::host::HostFile;
use super::version::BLOCK;
use crate::objects::{ObjectError, Result, Space};
use crate::{lock, space::is_full};
use rustix::{fs::fstatvfs, io::Errno};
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
/// A block in a new object costs this many more for the table, so the ballast has that many times
/// what is promised on top, up to [`MAX_TABLES`].
const TABLES: u64 = 4;
const MAX_TABLES: u64 = 16 << 20;
const BALLAST: &str = "promised";

pub struct Capacity {
    host: Box<dyn Fn() -> io::Result<HostSpace> + Send + Sync>,
    cap: Option<u64>,
    usage: Mutex<Usage>,
}

/// The bytes of the host's file system.
#[derive(Clone, Copy)]
struct HostSpace {
    total: u64,
    /// What any user may take.
    free: u64,
    /// The free bytes, and what is left of the blocks that the host keeps for root.
    unused: u64,
}

#[derive(Default)]
struct Usage {
    /// What counts against the cap, with the changes that are under way.
    used: u64,
    promised: u64,
    /// What the changes under way have yet to take from the host.
    under_way: u64,
    /// What the host keeps for root, as of the last time that more was free.
    for_root: u64,
    ballast: Option<Ballast>,
}

/// A file that holds promised space against other programs. Writes shrink it when they need the room.
struct Ballast {
    file: HostFile,
    len: u64,
    /// How much of the length the host has really set aside. ZFS sets nothing aside.
    held: u64,
    /// Whether the space that the file last gave up has gone to the blocks that the host keeps for
    /// root.
    shrunk_in_vain: bool,
}

/// What space is wanted for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// A client's write, which may use what has been promised.
    Write,
    Other,
}

/// Room for a change that is under way. What has not been spent goes back when this is dropped.
pub struct SpaceGuard<'a> {
    capacity: &'a Capacity,
    bytes: u64,
    on_host: u64,
}

impl Capacity {
    pub fn new(dir: &Path, cap: Option<u64>, used: u64) -> io::Result<Self> {
        let root = File::open(dir)?;
        let host = Box::new(move || {
            let host = fstatvfs(&root)?;
            let [total, free, unused] = [host.f_blocks, host.f_bavail, host.f_bfree]
                .map(|blocks| blocks.saturating_mul(host.f_frsize));
            Ok(HostSpace { total, free, unused })
        });
        Ok(Self { host, cap, usage: Usage { used, ..Usage::default() }.into() })
    }

    /// Opens the ballast in `dir`, and takes over what an earlier process has promised.
    pub fn resume_promises(&self, dir: &Path) -> io::Result<()> {
        let path = dir.join(BALLAST);
        let file =
            HostFile::open(path.clone(), true)?.map_or_else(|| HostFile::create(path), Ok)?;
        let mut ballast = Ballast { file, len: 0, held: 0, shrunk_in_vain: false };
        ballast.measure()?;
        let mut usage = lock(&self.usage);
        let small = ballast.len * MARGIN / (MARGIN + 1 + MARGIN * TABLES);
        let large = ballast.len.saturating_sub(MAX_TABLES) * MARGIN / (MARGIN + 1);
        usage.promised = small.max(large);
        usage.ballast = Some(ballast);
        Ok(())
    }

    fn host(&self, usage: &mut Usage) -> io::Result<HostSpace> {
        let host = (self.host)()?;
        if host.free > 0 {
            usage.for_root = host.unused.saturating_sub(host.free);
        }
        Ok(host)
    }

    /// The room, in which promised space is free. The host must keep `reserved` bytes for inline files.
    pub fn space(&self, reserved: u64) -> io::Result<Space> {
        let mut usage = lock(&self.usage);
        let host = self.host(&mut usage)?;
        Ok(self.within_cap(&usage, host, reserved))
    }

    fn within_cap(
        &self,
        usage: &Usage,
        HostSpace { total, free, .. }: HostSpace,
        reserved: u64,
    ) -> Space {
        let free = free.saturating_sub(usage.under_way);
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

    /// See [`crate::objects::Objects::promise`].
    pub fn promise(&self, bytes: u64, reserved: u64) -> io::Result<u64> {
        let mut usage = lock(&self.usage);
        let host = self.host(&mut usage)?;
        let spare = host.free.saturating_sub(usage.under_way).saturating_sub(FLOOR);
        let mut promised = bytes.min(self.within_cap(&usage, host, reserved).free);
        if let Some(ballast) = &mut usage.ballast {
            let most = ballast.held + spare;
            let len = promised.saturating_add(promised / MARGIN).min(most);
            // Half of the rest stays for `fallocate`, inline files and the metadata.
            let tables = promised.saturating_mul(TABLES).min(MAX_TABLES).min((most - len) / 2);
            match ballast.resize(len + tables) {
                // Another program has been quicker.
                Err(error) if is_full(&error) => {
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
    pub fn take(&self, bytes: u64, overhead: u64, purpose: Purpose) -> Result<SpaceGuard<'_>> {
        let on_host = bytes.saturating_add(overhead);
        if on_host == 0 {
            return Ok(SpaceGuard { capacity: self, bytes, on_host });
        }
        let mut usage = lock(&self.usage);
        let kept = if purpose == Purpose::Write { 0 } else { usage.promised };
        let after = usage.used.saturating_add(bytes).saturating_add(kept);
        if bytes > 0 && self.cap.is_some_and(|cap| after > cap) {
            return Err(ObjectError::NoSpace);
        }
        let host = self.host(&mut usage)?;
        let free = host.free.saturating_sub(usage.under_way);
        let spare = free.saturating_sub(FLOOR).saturating_sub(kept.saturating_sub(usage.held()));
        if on_host > spare {
            // The overhead may come out of the floor, which promises do not count.
            let lacking = on_host - spare;
            let enough = |ballast: &&mut Ballast| {
                purpose == Purpose::Write && ballast.held > 0 && ballast.held + overhead >= lacking
            };
            let owed = usage.for_root.saturating_sub(host.unused);
            let ballast = usage.ballast.as_mut().filter(enough).ok_or(ObjectError::NoSpace)?;
            self.draw(ballast, lacking + SLACK.saturating_sub(free), owed, host)?;
        }
        usage.used = usage.used.saturating_add(bytes);
        usage.under_way += on_host;
        Ok(SpaceGuard { capacity: self, bytes, on_host })
    }

    /// Frees `bytes` of the ballast for this process. If root has used blocks that the host keeps for
    /// it, the first `owed` bytes go to those, unless this process may use them too.
    fn draw(&self, ballast: &mut Ballast, bytes: u64, owed: u64, before: HostSpace) -> Result<()> {
        if before.free > 0 || ballast.can_grow()? {
            ballast.shrunk_in_vain = false;
            return Ok(ballast.shrink(bytes)?);
        }
        let can_repay = owed > 0 && owed + bytes <= ballast.held;
        if ballast.shrunk_in_vain && !can_repay {
            return Err(ObjectError::NoSpace);
        }
        ballast.shrink(if can_repay { owed + bytes } else { bytes })?;
        let after = (self.host)()?;
        // If no more is unused, another program has been quicker, and the next attempt may win.
        ballast.shrunk_in_vain =
            after.free == 0 && after.unused > before.unused && !ballast.can_grow()?;
        if ballast.shrunk_in_vain {
            tracing::error!("the disk is full beyond what it keeps for root, so promised space cannot be used; free some space");
            return Err(ObjectError::NoSpace);
        }
        Ok(())
    }

    /// Counts something that took up `before` bytes as `after`. A rise comes out of `room` first.
    pub fn adjust(&self, before: u64, after: u64, room: Option<&mut SpaceGuard>) {
        let (mut spent, mut taken) = (0, 0);
        if let Some(room) = room {
            spent = room.bytes.min(after.saturating_sub(before));
            taken = spent.min(room.on_host);
            (room.bytes, room.on_host) = (room.bytes - spent, room.on_host - taken);
        }
        if before + spent != after || taken > 0 {
            let mut usage = lock(&self.usage);
            usage.under_way -= taken;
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
    fn shrink(&mut self, bytes: u64) -> io::Result<()> {
        self.resize(self.held.saturating_sub(bytes))
    }

    /// Whether the host gives this process a block. Its figures do not show who counts as root.
    fn can_grow(&mut self) -> io::Result<bool> {
        let len = self.len;
        let grown = self.resize(len + BLOCK).is_ok();
        self.resize(len).map(|()| grown)
    }

    fn resize(&mut self, len: u64) -> io::Result<()> {
        if len == self.len {
            return Ok(());
        }
        if len < self.len {
            self.file.set_len(len)?;
        } else {
            match self.file.allocate(self.held..len) {
                Err(error) if Errno::from_io_error(&error) == Some(Errno::OPNOTSUPP) => {
                    self.file.set_len(len)?
                }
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

impl Drop for SpaceGuard<'_> {
    fn drop(&mut self) {
        if self.bytes > 0 || self.on_host > 0 {
            let mut usage = lock(&self.capacity.usage);
            usage.used = usage.used.saturating_sub(self.bytes);
            usage.under_way -= self.on_host;
        }
    }
}
