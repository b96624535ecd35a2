// SPDX-License-Identifier: GPL-2.0

//! The calling task.

use kernel::{bindings, ffi::c_int, page::PAGE_SIZE};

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
pub fn memory_budget() -> u64 {
    // SAFETY: It only reads, under RCU.
    (unsafe { bindings::cgroup_memory_budget() } as u64).saturating_mul(PAGE_SIZE as u64)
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
