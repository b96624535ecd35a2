// SPDX-License-Identifier: GPL-2.0

//! Waiting. The `kernel` crate's condition variable and mutex cannot wait killably.

use super::{clock, errno::ETIMEDOUT};
use crate::clock::Deadline;
use core::marker::PhantomData;
use kernel::sync::lock::{mutex::MutexBackend, Guard};
use kernel::sync::{LockClassKey, Mutex};
use kernel::task::MAX_SCHEDULE_TIMEOUT;
use kernel::{bindings, c_str, error::to_result, prelude::*, static_lock_class, types::Opaque};

/// A locked [`Mutex`].
pub type Locked<'a, T> = Guard<'a, T, MutexBackend>;

/// What may end a wait early.
#[derive(Clone, Copy)]
pub enum Sleep {
    /// A fatal signal ends the wait, with `EINTR`.
    Killable,
    /// Any signal ends the wait, with `ERESTARTSYS`.
    Interruptible,
    /// No signal ends the wait, and it counts neither as load nor as a hung task. It is for work items.
    Idle,
}

impl Sleep {
    fn state(self) -> u32 {
        match self {
            Self::Killable => bindings::TASK_KILLABLE,
            Self::Interruptible => bindings::TASK_INTERRUPTIBLE,
            Self::Idle => bindings::TASK_IDLE,
        }
    }

    /// Fails if the calling task has a signal that ends such a wait.
    pub fn check(self) -> Result {
        // SAFETY: The current task is valid.
        let pending =
            unsafe { bindings::signal_pending_state(self.state(), bindings::get_current()) };
        match (pending, self) {
            (0, _) => Ok(()),
            (_, Self::Interruptible) => Err(ERESTARTSYS),
            _ => Err(EINTR),
        }
    }
}

fn raw_key(key: &'static LockClassKey) -> *mut bindings::lock_class_key {
    core::ptr::from_ref(key).cast_mut().cast()
}

/// A condition variable. Whoever changes the condition holds the mutex, and calls [`Self::wake`].
#[pin_data]
pub struct Event {
    #[pin]
    queue: Opaque<bindings::wait_queue_head>,
}

// SAFETY: A wait queue is not tied to a task.
unsafe impl Send for Event {}
// SAFETY: A wait queue has its own lock.
unsafe impl Sync for Event {}

impl Event {
    /// Makes an event that nobody waits for.
    pub fn new() -> impl PinInit<Self> {
        let (name, key) = (c_str!("event").as_char_ptr(), raw_key(static_lock_class!()));
        pin_init!(Self {
            // SAFETY: The slot is pinned, and name and key are static.
            queue <- Opaque::ffi_init(move |slot| unsafe {
                bindings::__init_waitqueue_head(slot, name, key)
            }),
        })
    }

    pub(super) fn raw(&self) -> *mut bindings::wait_queue_head {
        self.queue.get()
    }

    /// Wakes all who wait.
    pub fn wake(&self) {
        // SAFETY: The queue is initialised.
        unsafe { bindings::__wake_up(self.raw(), bindings::TASK_NORMAL, 0, core::ptr::null_mut()) };
    }

    /// Unlocks, and sleeps until woken. Fails on a signal, or with `ETIMEDOUT` at the `deadline`.
    pub fn sleep<T>(
        &self,
        guard: Locked<'_, T>,
        sleep: Sleep,
        deadline: Option<Deadline>,
    ) -> Result {
        sleep.check()?;
        let jiffies = match deadline.map(|deadline| deadline.left()) {
            Some(left) if left.is_zero() => return Err(ETIMEDOUT),
            left => left.map_or(MAX_SCHEDULE_TIMEOUT, clock::to_jiffies),
        };
        let entry = Opaque::<bindings::wait_queue_entry>::uninit();
        // SAFETY: `entry` stays in place until `finish_wait` has taken it off the queue.
        unsafe {
            bindings::init_wait(entry.get());
            bindings::prepare_to_wait(self.raw(), entry.get(), sleep.state() as i32);
            drop(guard);
            bindings::schedule_timeout(jiffies);
            bindings::finish_wait(self.raw(), entry.get());
        }
        Ok(())
    }

    /// Waits until `ready` gives something, and returns that with the mutex still locked.
    pub fn wait<'a, T, R>(
        &self,
        mutex: &'a Mutex<T>,
        sleep: Sleep,
        deadline: Option<Deadline>,
        mut ready: impl FnMut(&mut T) -> Option<R>,
    ) -> Result<(Locked<'a, T>, R)> {
        loop {
            let mut guard = mutex.lock();
            match ready(&mut guard) {
                Some(value) => return Ok((guard, value)),
                None => self.sleep(guard, sleep, deadline)?,
            }
        }
    }
}

/// A held read-write semaphore.
pub struct Held<'a> {
    semaphore: *mut bindings::rw_semaphore,
    exclusive: bool,
    owner: PhantomData<&'a ()>,
}

impl Held<'_> {
    /// Takes `semaphore`, killably.
    ///
    /// # Safety
    ///
    /// The semaphore must be initialised, and outlive the result.
    pub(super) unsafe fn take(
        semaphore: *mut bindings::rw_semaphore,
        exclusive: bool,
    ) -> Result<Self> {
        // SAFETY: The caller vouches for the semaphore.
        to_result(unsafe {
            match exclusive {
                true => bindings::down_write_killable(semaphore),
                false => bindings::down_read_killable(semaphore),
            }
        })?;
        Ok(Self { semaphore, exclusive, owner: PhantomData })
    }
}

impl Drop for Held<'_> {
    fn drop(&mut self) {
        // SAFETY: This task took it that way: the type is not `Send`.
        unsafe {
            match self.exclusive {
                true => bindings::up_write(self.semaphore),
                false => bindings::up_read(self.semaphore),
            }
        }
    }
}
