//! What each change does to attributes: the same on the server and in a client that defers it.

use super::{Changes, NewInode, Written};
use crate::{Attrs, Flags, Generation, Ino, Kind, Policy, Time, Version};

impl Attrs {
    /// The attributes of a new inode with one name. A file starts inline.
    pub fn new(ino: Ino, new: &NewInode<'_>, policy: Policy, now: Time) -> Self {
        let device = matches!(new.kind, Kind::CharDevice | Kind::BlockDevice);
        Self {
            ino,
            version: Version(1),
            generation: Generation(1),
            kind: new.kind,
            mode: new.mode,
            uid: new.uid,
            gid: new.gid,
            flags: Flags::NONE,
            xattrs: Version(u64::from(!new.xattrs.is_empty())),
            policy,
            rdev: if device { new.rdev } else { 0 },
            nlink: if new.kind == Kind::Directory { 2 } else { 1 },
            size: new.target.len() as u64,
            allocated: 0,
            inline: new.kind == Kind::File,
            atime: now,
            mtime: now,
            ctime: now,
            btime: now,
        }
    }

    /// Marks a change that was made at `now`. It is all that a rename does to what it moves.
    ///
    /// A change may have waited behind one with a later time. The ctime then follows that later
    /// time closely.
    pub fn changed(&mut self, now: Time) {
        self.version.0 = self.version.0.wrapping_add(1);
        let overtaken = now < self.ctime && !self.ctime.is_far_ahead_of(now);
        self.ctime =
            if overtaken { Time::from_nanos(self.ctime.as_nanos().saturating_add(1)) } else { now };
    }

    /// A directory has gained (`step` is 1) or lost (-1) an entry of this `kind`. A rename takes
    /// out what it replaces, then what it moves, and then enters that.
    pub fn count_entry(&mut self, kind: Kind, step: i32, now: Time) {
        self.size = self.size.saturating_add_signed(step.into());
        if kind == Kind::Directory {
            self.nlink = self.nlink.saturating_add_signed(step);
        }
        self.changed(now);
        self.mtime = self.ctime;
    }

    /// Records that the inode has gained a name.
    pub fn linked(&mut self, now: Time) {
        self.nlink = self.nlink.saturating_add(1);
        self.changed(now);
    }

    /// Records that the inode has lost a name.
    pub fn unlinked(&mut self, now: Time) {
        self.nlink = if self.kind == Kind::Directory { 0 } else { self.nlink.saturating_sub(1) };
        self.changed(now);
    }

    /// Makes `changes`.
    pub fn set(&mut self, changes: Changes, now: Time) {
        self.mode = changes.mode.unwrap_or(self.mode);
        self.uid = changes.uid.unwrap_or(self.uid);
        self.gid = changes.gid.unwrap_or(self.gid);
        self.flags = changes.flags.unwrap_or(self.flags);
        self.policy = changes.policy.unwrap_or(self.policy);
        self.atime = changes.atime.unwrap_or(self.atime);
        self.mtime = changes.mtime.unwrap_or(self.mtime);
        self.changed(now);
    }

    /// Takes in what the holder of the write grant reports.
    pub fn publish(&mut self, written: Written) {
        self.size = self.size.max(written.size);
        self.allocated = written.allocated;
        self.mtime = written.mtime;
        self.changed(self.ctime.max(written.ctime));
    }
}
