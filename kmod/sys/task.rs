// SPDX-License-Identifier: GPL-2.0

//! The calling task, and kernel threads.

use super::memory::GFP_NOFS;
use core::ptr::NonNull;
use kernel::error::from_err_ptr;
use kernel::ffi::{c_int, c_void};
use kernel::{bindings, c_str, page::PAGE_SIZE, prelude::*};

/// The user as whom the calling task uses files.
#[inline]
pub fn fsuid() -> u32 {
    // SAFETY: Every task has credentials.
    unsafe { bindings::current_fsuid() }.val
}

/// The group as which the calling task uses files.
pub fn fsgid() -> u32 {
    // SAFETY: Every task has credentials.
    unsafe { bindings::current_fsgid() }.val
}

/// Whether the calling task may administer the whole system.
pub fn is_admin() -> bool {
    // SAFETY: The capability exists.
    unsafe { bindings::capable(bindings::CAP_SYS_ADMIN as c_int) }
}

/// Whether the calling task may set and clear the flags that make a file immutable or append-only.
pub fn may_change_flags() -> bool {
    // SAFETY: The capability exists.
    unsafe { bindings::capable(bindings::CAP_LINUX_IMMUTABLE as c_int) }
}

/// The id of the calling task's process, in the first namespace.
pub fn process() -> u32 {
    // SAFETY: The current task is valid, and keeps this id for life.
    unsafe { (*bindings::get_current()).tgid as u32 }
}

/// Whether the calling task is exiting. No signal can end its waits any more.
pub fn is_exiting() -> bool {
    // SAFETY: The current task is valid, and only it changes its flags.
    unsafe { (*bindings::get_current()).flags & bindings::PF_EXITING != 0 }
}

/// Whether the calling task is a kernel thread, other than one that runs another module's work item.
pub fn is_kernel_thread() -> bool {
    // SAFETY: The current task is valid, and only it changes its flags.
    let flags = unsafe { (*bindings::get_current()).flags };
    flags & (bindings::PF_KTHREAD | bindings::PF_WQ_WORKER) == bindings::PF_KTHREAD
        || super::work::is_current()
}

/// The bytes of memory that the calling task's cgroup can count on, if its siblings take as much.
/// Without a limit it is very large.
pub fn memory_share() -> u64 {
    // SAFETY: It only reads, under RCU.
    (unsafe { bindings::cgroup_memory_share() } as u64).saturating_mul(PAGE_SIZE as u64)
}

/// How many processors are online.
pub fn processors() -> usize {
    // SAFETY: It only reads.
    unsafe { bindings::num_online_cpus() as usize }
}

/// Lets other tasks run, if any should.
pub fn relax() {
    // SAFETY: It only sleeps.
    unsafe { bindings::cond_resched() };
}

/// Waits until every task that is running or preempted in the kernel has slept, or left it.
pub fn wait_for_preempted() {
    // SAFETY: It only sleeps.
    unsafe { bindings::synchronize_rcu_tasks() };
}

/// A kernel thread whose allocations never wait for writeback, which may be waiting for it.
///
/// Dropping this waits for the thread's function to return, so tell that to stop first.
///
/// # Invariants
///
/// It owns a reference to `task`, and `work`, which only the thread uses until it has ended.
pub struct Thread {
    task: NonNull<bindings::task_struct>,
    work: *mut c_void,
    free: unsafe fn(*mut c_void),
}

// SAFETY: Any task may stop a thread, and its work is `Send`.
unsafe impl Send for Thread {}
// SAFETY: A shared reference gives access to nothing.
unsafe impl Sync for Thread {}

impl Thread {
    /// Runs `work` in a new thread, unless that is dropped before it has started.
    pub fn spawn<W: FnOnce() + Send + 'static>(name: &CStr, work: W) -> Result<Self> {
        let work = KBox::into_raw(KBox::new(Some(work), GFP_NOFS)?).cast();
        let (format, name) = (c_str!("%s").as_char_ptr(), name.as_char_ptr());
        // SAFETY: `run` gets what it expects, and the format matches its argument.
        let task = from_err_ptr(unsafe {
            bindings::kthread_create_on_node(
                Some(run::<W>),
                work,
                bindings::NUMA_NO_NODE,
                format,
                name,
            )
        });
        // SAFETY: No thread was made, so `work` is still ours.
        let task = task.inspect_err(|_| unsafe { free::<W>(work) })?;
        // SAFETY: A new thread is not null, and cannot end before it is woken.
        let task = unsafe {
            bindings::get_task_struct(task);
            bindings::wake_up_process(task);
            NonNull::new_unchecked(task)
        };
        Ok(Self { task, work, free: free::<W> })
    }
}

/// # Safety
///
/// `work` must be an `Option<W>` that nobody else uses meanwhile.
unsafe extern "C" fn run<W: FnOnce()>(work: *mut c_void) -> c_int {
    // SAFETY: The scope may last for the thread's life. The caller vouches for `work`.
    let work = unsafe {
        bindings::memalloc_noio_save();
        (*work.cast::<Option<W>>()).take()
    };
    work.into_iter().for_each(|work| work());
    0
}

/// # Safety
///
/// `work` must be a boxed `Option<W>` that the caller owns.
unsafe fn free<W>(work: *mut c_void) {
    // SAFETY: The caller vouches for it.
    drop(unsafe { KBox::from_raw(work.cast::<Option<W>>()) });
}

impl Drop for Thread {
    fn drop(&mut self) {
        // SAFETY: By the invariant. Once stopped, the thread has left `work` and this module.
        unsafe {
            bindings::kthread_stop_put(self.task.as_ptr());
            (self.free)(self.work);
        }
    }
}
