// SPDX-License-Identifier: GPL-2.0

//! Queueing work items when a socket becomes ready.
//!
//! A watch sits on the socket's wait queue, as `epoll` does. So it replaces none of the socket's
//! callbacks, which TLS has taken over, and it is woken only when a whole TLS record has arrived.

use super::{memory::GFP_NOFS, work::Work};
use core::sync::atomic::{AtomicBool, Ordering};
use kernel::bindings::{self, EPOLLERR, EPOLLHUP, EPOLLIN, EPOLLOUT};
use kernel::ffi::{c_int, c_uint, c_void};
use kernel::{prelude::*, types::Opaque};

/// # Invariants
///
/// It stays in its box, and `entry` is on `queue`.
#[repr(C)]
pub(super) struct Watch {
    /// This is the first field, because the kernel hands [`wake`] a pointer to it.
    entry: Opaque<bindings::wait_queue_entry>,
    queue: *mut bindings::wait_queue_head,
    reader: Work,
    writer: Work,
    /// Whether there may be something to receive. It saves the calls that would find nothing.
    pub(super) readable: AtomicBool,
}

impl Watch {
    /// # Safety
    ///
    /// `queue` must outlive the result, which must not be moved out of its box.
    pub(super) unsafe fn new(
        queue: *mut bindings::wait_queue_head,
        reader: &Work,
        writer: &Work,
    ) -> Result<KBox<Self>> {
        let room = KBox::new_uninit(GFP_NOFS)?;
        let entry =
            Opaque::new(bindings::wait_queue_entry { func: Some(wake), ..Default::default() });
        let watch = KBox::write(
            room,
            Self {
                entry,
                queue,
                reader: reader.clone(),
                writer: writer.clone(),
                readable: true.into(),
            },
        );
        // SAFETY: The caller vouches for the queue, and `drop` takes the entry off it.
        unsafe { bindings::add_wait_queue(queue, watch.entry.get()) };
        // The socket looks for waiters without a lock. This pairs with `wq_has_sleeper`.
        core::sync::atomic::fence(Ordering::SeqCst);
        Ok(watch)
    }

    pub(super) fn writer(&self) -> &Work {
        &self.writer
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        // SAFETY: By the invariant. This takes the lock under which `wake` runs.
        unsafe { bindings::remove_wait_queue(self.queue, self.entry.get()) }
    }
}

/// # Safety
///
/// `entry` must be that of a [`Watch`], whose queue is locked.
unsafe extern "C" fn wake(
    entry: *mut bindings::wait_queue_entry,
    _mode: c_uint,
    _flags: c_int,
    key: *mut c_void,
) -> c_int {
    // SAFETY: The caller vouches for it.
    let watch = unsafe { &*entry.cast::<Watch>() };
    // A change of the connection's state comes without a key.
    let events = if key.is_null() { EPOLLHUP } else { key.addr() as bindings::__poll_t };
    if events & (EPOLLIN | EPOLLERR | EPOLLHUP) != 0 {
        watch.readable.store(true, Ordering::SeqCst);
        watch.reader.queue();
    }
    if events & (EPOLLOUT | EPOLLERR | EPOLLHUP) != 0 {
        watch.writer.queue();
    }
    0
}
