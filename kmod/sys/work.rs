// SPDX-License-Identifier: GPL-2.0

//! Work queues, and the items that run on them.
//!
//! No signal reaches an item, so each of its waits needs a deadline or a condition that ends it. An
//! item that may wait for long sleeps as [`Sleep::Idle`](crate::wait::Sleep), or else it counts as a
//! hung task. Items are not frozen for a suspend, since tasks that wait for them could not be.

use super::clock::{self, Deadline};
use super::memory::GFP_NOFS;
use core::sync::atomic::{AtomicBool, Ordering};
use core::{cell::UnsafeCell, mem::offset_of, ptr::NonNull, time::Duration};
use kernel::sync::{Arc, LockClassKey};
use kernel::{bindings, c_str, prelude::*, types::Opaque};

#[doc(hidden)]
pub use kernel::static_lock_class;

/// Whether a queue has a thread of its own, for when there is no memory to start a worker.
#[derive(Clone, Copy, PartialEq)]
pub enum Rescuer {
    /// Reclaim may wait for the queue's items. The rescuer runs one item at a time, so they must not
    /// wait for each other.
    With,
    Without,
}

/// A work queue whose items run on any processor. It has no worker while it is idle.
///
/// # Invariants
///
/// It owns the queue.
pub struct Queue(NonNull<bindings::workqueue_struct>);

// SAFETY: Any task may destroy a queue.
unsafe impl Send for Queue {}
// SAFETY: A queue has its own locks.
unsafe impl Sync for Queue {}

impl Queue {
    /// Makes a queue. The last reference to it must not be dropped by one of its own items.
    pub fn new(name: &CStr, rescuer: Rescuer) -> Result<Arc<Self>> {
        let reclaim = if rescuer == Rescuer::With { bindings::wq_flags_WQ_MEM_RECLAIM } else { 0 };
        let (format, flags) = (c_str!("%s").as_char_ptr(), bindings::wq_flags_WQ_UNBOUND | reclaim);
        let most = bindings::wq_consts_WQ_UNBOUND_MAX_ACTIVE as i32;
        // SAFETY: The format matches its argument.
        let raw = unsafe { bindings::alloc_workqueue(format, flags, most, name.as_char_ptr()) };
        Ok(Arc::new(Self(NonNull::new(raw).ok_or(ENOMEM)?), GFP_KERNEL)?)
    }
}

impl Drop for Queue {
    fn drop(&mut self) {
        // SAFETY: By the invariant. Each item has a reference to its queue, so none is left.
        unsafe { bindings::destroy_workqueue(self.0.as_ptr()) }
    }
}

/// Makes a [`Work`] for a [`Queue`]. Each use of the macro is a class of its own for lockdep.
#[macro_export]
macro_rules! new_work {
    ($queue:expr) => {
        $crate::work::Work::new($queue, $crate::c_str_here!(), $crate::work::static_lock_class!())
    };
}

#[doc(hidden)]
#[macro_export]
macro_rules! c_str_here {
    () => {
        $crate::prelude::c_str!(concat!(file!(), ":", line!()))
    };
}

/// # Invariants
///
/// `work` and `timer` are initialised. `work` is enabled only while a [`Running`] has a reference to
/// the item. Meanwhile only [`run`] touches `body`, and the kernel never runs an item twice at once.
struct Item {
    work: Opaque<bindings::work_struct>,
    timer: Opaque<bindings::timer_list>,
    queue: Arc<Queue>,
    started: AtomicBool,
    body: UnsafeCell<Option<KBox<dyn FnMut() + Send>>>,
}

// SAFETY: The body is `Send`, and the C objects are not tied to a task.
unsafe impl Send for Item {}
// SAFETY: The C objects have their own locks, and the invariant covers the body.
unsafe impl Sync for Item {}

impl Item {
    fn enqueue(&self) {
        let (cpu, queue) = (bindings::wq_misc_consts_WORK_CPU_UNBOUND as i32, self.queue.0);
        // SAFETY: By the invariant. A disabled item is not queued, and any other is kept alive.
        unsafe { bindings::queue_work_on(cpu, queue.as_ptr(), self.work.get()) };
    }
}

impl Drop for Item {
    fn drop(&mut self) {
        // SAFETY: By the invariant. This waits for `expire`, which uses the item.
        unsafe { bindings::timer_shutdown_sync(self.timer.get()) };
    }
}

/// A handle on a work item, with which any context but an interrupt handler can have it run.
///
/// Queueing does nothing before [`Self::start`], or once the item has been stopped. Otherwise a run
/// follows that sees all that the caller has done before.
#[derive(Clone)]
pub struct Work(Arc<Item>);

impl Work {
    /// Use [`new_work!`].
    #[doc(hidden)]
    pub fn new(
        queue: &Arc<Queue>,
        name: &'static CStr,
        key: &'static LockClassKey,
    ) -> Result<Self> {
        // Until the item exists, dropping it would find a timer that is not initialised.
        let room = kernel::sync::UniqueArc::new_uninit(GFP_NOFS)?;
        let item: Arc<Item> = Arc::from(room.write(Item {
            work: Opaque::uninit(),
            timer: Opaque::uninit(),
            queue: queue.clone(),
            started: AtomicBool::new(false),
            body: UnsafeCell::new(None),
        }));
        let (work, key) = (item.work.get(), core::ptr::from_ref(key).cast_mut().cast());
        // SAFETY: The item never moves, and nobody else sees it yet. Name and key are static.
        unsafe {
            bindings::init_work_with_key(work, RUN, false, name.as_char_ptr(), key);
            bindings::disable_work(work);
            bindings::timer_setup(item.timer.get(), Some(expire), 0);
        }
        Ok(Self(item))
    }

    /// Gives the item its `body`, and queues it. Fails with `EBUSY` if it has had one before.
    ///
    /// The body never runs twice at once. Its allocations never wait for writeback, which may be
    /// waiting for it.
    pub fn start(&self, body: impl FnMut() + Send + 'static) -> Result<Running> {
        let body = KBox::into_raw(KBox::new(body, GFP_NOFS)?);
        // SAFETY: The pointer has just come from a box.
        let body = unsafe { KBox::<dyn FnMut() + Send>::from_raw(body) };
        if self.0.started.swap(true, Ordering::Relaxed) {
            return Err(EBUSY);
        }
        // SAFETY: The item has never been enabled, and only one caller comes this far.
        unsafe {
            *self.0.body.get() = Some(body);
            bindings::enable_work(self.0.work.get());
        }
        self.queue();
        Ok(Running(self.clone()))
    }

    /// Has the item run soon.
    pub fn queue(&self) {
        self.0.enqueue();
    }

    /// Has the item run after `span`. There is one timer, which keeps the earliest time and forgets
    /// the others, so each run asks again for the times that it still needs.
    pub fn queue_after(&self, span: Duration) {
        let delay = clock::to_jiffies(span) as usize;
        // SAFETY: By the invariant of the item. The kernel too reads `jiffies` without a lock.
        unsafe {
            let now = (&raw const bindings::jiffies).read_volatile();
            bindings::timer_reduce(self.0.timer.get(), now.wrapping_add(delay));
        }
    }

    /// Like [`Self::queue_after`], for a `deadline`.
    pub fn queue_at(&self, deadline: Deadline) {
        self.queue_after(deadline.left());
    }
}

/// A work item that has been started.
///
/// Dropping this stops the item for good, waits for a run in progress and drops the body. So end
/// the item's waits first, and never drop this from the item itself.
pub struct Running(Work);

impl Drop for Running {
    fn drop(&mut self) {
        let Work(item) = &self.0;
        // SAFETY: By the invariant of the item. Once it is disabled and idle, the body is ours.
        unsafe {
            bindings::disable_work_sync(item.work.get());
            bindings::timer_shutdown_sync(item.timer.get());
            drop((*item.body.get()).take());
        }
    }
}

/// The function of every item. A static has one address, which an inlined function need not have.
static RUN: bindings::work_func_t = Some(run);

/// Whether the calling task is running one of this module's items.
pub fn is_current() -> bool {
    // SAFETY: It only reads the calling task's own worker.
    let function = unsafe { bindings::current_work_func() };
    function.zip(RUN).is_some_and(|(function, run)| core::ptr::fn_addr_eq(function, run))
}

/// # Safety
///
/// The kernel must be running `work`, which belongs to an [`Item`].
#[inline(never)]
unsafe extern "C" fn run(work: *mut bindings::work_struct) {
    // SAFETY: By the invariant the item is alive, and its body is ours.
    unsafe {
        let item = &*work.byte_sub(offset_of!(Item, work)).cast::<Item>();
        let scope = bindings::memalloc_noio_save();
        if let Some(body) = &mut *item.body.get() {
            body();
        }
        bindings::memalloc_noio_restore(scope);
    }
}

/// # Safety
///
/// The kernel must be running `timer`, which belongs to an [`Item`].
unsafe extern "C" fn expire(timer: *mut bindings::timer_list) {
    // SAFETY: Dropping the item waits for its timer.
    unsafe { &*timer.byte_sub(offset_of!(Item, timer)).cast::<Item>() }.enqueue();
}
