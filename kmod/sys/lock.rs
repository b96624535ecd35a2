// SPDX-License-Identifier: GPL-2.0

//! Requests for advisory locks.

use super::{errno::EOVERFLOW, syscall};
use core::marker::PhantomData;
use kernel::{bindings, error::to_result, prelude::*};

/// The two families of locks, which ignore each other.
#[derive(Clone, Copy, PartialEq)]
pub enum LockClass {
    /// A POSIX or open file description lock, from `fcntl`.
    Range,
    /// A lock on the whole file, from `flock`.
    Whole,
}

#[derive(Clone, Copy, PartialEq)]
pub enum LockMode {
    Unlocked,
    Shared,
    Exclusive,
}

/// A lock on the bytes from `start` to `end`, both included.
#[derive(Clone, Copy)]
pub struct Lock {
    pub class: LockClass,
    pub mode: LockMode,
    pub owner: u64,
    /// The owning process, or zero if an open file owns the lock.
    pub pid: u32,
    pub start: u64,
    pub end: u64,
}

/// A call of `fcntl` or `flock`, or the unlocking that `close` does.
pub struct LockRequest<'a> {
    file: *mut bindings::file,
    raw: *mut bindings::file_lock,
    owner: PhantomData<&'a mut ()>,
}

impl LockRequest<'_> {
    /// # Safety
    ///
    /// The file and the lock must be valid while the result lives, and the lock must be ours.
    pub(super) unsafe fn new(file: *mut bindings::file, raw: *mut bindings::file_lock) -> Self {
        Self { file, raw, owner: PhantomData }
    }

    fn raw(&self) -> *mut bindings::file_lock {
        self.raw
    }

    /// The lock that is asked for. Its owner is a kernel address, which must not leave this host.
    pub fn lock(&self) -> Lock {
        let flags = load!(self, c.flc_flags);
        let by_process = flags & (bindings::FL_FLOCK | bindings::FL_OFDLCK) == 0;
        Lock {
            class: if flags & bindings::FL_FLOCK != 0 {
                LockClass::Whole
            } else {
                LockClass::Range
            },
            mode: match u32::from(load!(self, c.flc_type)) {
                bindings::F_RDLCK => LockMode::Shared,
                bindings::F_WRLCK => LockMode::Exclusive,
                _ => LockMode::Unlocked,
            },
            owner: load!(self, c.flc_owner) as u64,
            pid: if by_process { load!(self, c.flc_pid) as u32 } else { 0 },
            start: load!(self, fl_start) as u64,
            end: load!(self, fl_end) as u64,
        }
    }

    /// If the range counts from the end of the file, places it anew, at the `size` that is asked for
    /// then. The kernel has placed it by the size that it had cached.
    pub fn place_at_end(&mut self, size: impl FnOnce() -> Result<u64>) -> Result {
        let by_fcntl = load!(self, c.flc_flags) & (bindings::FL_FLOCK | bindings::FL_CLOSE) == 0;
        let Some(asked) = by_fcntl.then(syscall::lock_from_end).flatten() else { return Ok(()) };
        let at = i64::try_from(size()?)?.checked_add(asked.l_start as i64).ok_or(EOVERFLOW)?;
        let (start, end) = match asked.l_len as i64 {
            0 => (at, i64::MAX),
            len @ 1.. => (at, at.checked_add(len - 1).ok_or(EOVERFLOW)?),
            len => (at.saturating_add(len), at.saturating_sub(1)),
        };
        (start >= 0).then_some(()).ok_or(EINVAL)?;
        // SAFETY: The lock is ours.
        unsafe { ((*self.raw).fl_start, (*self.raw).fl_end) = (start, end) };
        Ok(())
    }

    /// Whether the caller would rather wait than fail.
    pub fn waits(&self) -> bool {
        load!(self, c.flc_flags) & bindings::FL_SLEEP != 0
    }

    fn set_mode(&mut self, mode: LockMode) {
        let kind = match mode {
            LockMode::Shared => bindings::F_RDLCK,
            LockMode::Exclusive => bindings::F_WRLCK,
            LockMode::Unlocked => bindings::F_UNLCK,
        };
        // SAFETY: The lock is ours.
        unsafe { (*self.raw).c.flc_type = kind as u8 }
    }

    /// Enters the range in this host's own table with `mode`; if `blocking`, it always waits.
    /// That table is what makes the kernel unlock at `close`, and what `/proc/locks` shows.
    pub fn record(&mut self, mode: LockMode, blocking: bool) -> Result {
        let (asked, flags) = (self.lock().mode, load!(self, c.flc_flags));
        self.set_mode(mode);
        // SAFETY: The file is valid, and the lock is ours.
        let result = to_result(unsafe {
            (*self.raw).c.flc_flags = flags | if blocking { bindings::FL_SLEEP } else { 0 };
            let result = bindings::locks_lock_file_wait(self.file, self.raw);
            (*self.raw).c.flc_flags = flags;
            result
        });
        self.set_mode(asked);
        result
    }

    /// Answers a test from this host's own table, and says whether that had a conflict.
    pub fn test_here(&mut self) -> bool {
        // SAFETY: The file is valid, and the lock is ours.
        unsafe { bindings::posix_test_lock(self.file, self.raw) };
        self.lock().mode != LockMode::Unlocked
    }

    /// Answers a test with a lock of another host, whose process has no number here.
    pub fn report(&mut self, conflict: Lock) {
        self.set_mode(conflict.mode);
        let end = conflict.end.min(i64::MAX as u64);
        // SAFETY: The lock is ours.
        unsafe {
            (*self.raw).c.flc_pid = 0;
            (*self.raw).fl_start = conflict.start.min(end) as i64;
            (*self.raw).fl_end = end as i64;
        }
    }
}
