// SPDX-License-Identifier: GPL-2.0

//! The system call that the current task is in: its arguments, and starting it again.

use super::memory::{self, Bytes};
use kernel::ffi::{c_int, c_long};
use kernel::{bindings, error::Error};

/// The flags of tasks whose saved registers describe no system call that they are still in.
const NO_CALLER: u32 = bindings::PF_EXITING
    | bindings::PF_DUMPCORE
    | bindings::PF_KTHREAD
    | bindings::PF_IO_WORKER
    | bindings::PF_USER_WORKER;

/// Where a path is among the arguments of a call.
#[derive(Clone, Copy)]
enum Position {
    /// The path is at this index, and starts at the working directory.
    Plain(usize),
    /// The path follows the descriptor of a directory, which is at this index.
    At(usize),
}

/// The paths that the call `number` resolves.
#[allow(non_upper_case_globals)]
#[rustfmt::skip]
fn positions(number: u32) -> &'static [Position] {
    use bindings::*;
    use Position::{At, Plain};
    match number {
        __NR_newfstatat | __NR_statx | __NR_openat | __NR_openat2 | __NR_faccessat
        | __NR_faccessat2 | __NR_readlinkat | __NR_execveat | __NR_mkdirat | __NR_mknodat
        | __NR_unlinkat | __NR_fchmodat | __NR_fchmodat2 | __NR_fchownat | __NR_utimensat
        | __NR_name_to_handle_at | __NR_open_tree => &[At(0)],
        __NR_execve | __NR_chdir | __NR_chroot | __NR_truncate | __NR_statfs | __NR_getxattr
        | __NR_lgetxattr | __NR_setxattr | __NR_lsetxattr | __NR_listxattr | __NR_llistxattr
        | __NR_removexattr | __NR_lremovexattr => &[Plain(0)],
        __NR_linkat | __NR_renameat | __NR_renameat2 => &[At(0), At(2)],
        __NR_symlinkat => &[At(1)],
        __NR_inotify_add_watch => &[Plain(1)],
        // Newer architectures have only the calls above.
        #[cfg(CONFIG_X86_64)]
        __NR_stat | __NR_lstat | __NR_open | __NR_creat | __NR_access | __NR_readlink
        | __NR_mkdir | __NR_mknod | __NR_rmdir | __NR_unlink | __NR_chmod | __NR_chown
        | __NR_lchown | __NR_utime | __NR_utimes => &[Plain(0)],
        #[cfg(CONFIG_X86_64)]
        __NR_link | __NR_rename => &[Plain(0), Plain(1)],
        #[cfg(CONFIG_X86_64)]
        __NR_symlink => &[Plain(1)],
        #[cfg(CONFIG_X86_64)]
        __NR_futimesat => &[At(0)],
        _ => &[],
    }
}

/// A path as the program's memory has it now, which need not be what the kernel is resolving.
pub(super) struct PathArgument {
    /// The descriptor of the directory at which it starts if it is relative, or `AT_FDCWD`.
    pub(super) dir: c_int,
    /// The path, without a NUL.
    pub(super) path: Bytes,
}

/// The paths of the current system call that can be read without a page fault.
pub(super) fn paths() -> impl Iterator<Item = PathArgument> {
    let call = current_call().map(|(number, arguments)| (positions(number), arguments));
    let (positions, arguments) = call.unwrap_or_default();
    positions.iter().filter_map(move |position| {
        let (dir, path) = match *position {
            Position::Plain(index) => (bindings::AT_FDCWD, index),
            Position::At(index) => (*arguments.get(index)? as c_int, index + 1),
        };
        Some(PathArgument { dir, path: read_path(*arguments.get(path)?)? })
    })
}

/// The range of the lock that the current `fcntl` asks for, if that counts from the end of the file.
pub(super) fn lock_from_end() -> Option<bindings::flock> {
    let (bindings::__NR_fcntl, [_, _, address, ..]) = current_call()? else { return None };
    let mut lock = bindings::flock::default();
    let (to, len) = ((&raw mut lock).cast(), size_of::<bindings::flock>());
    // SAFETY: The buffer is as long as stated, any bytes are valid there, and this checks the address.
    let failed = unsafe { bindings::copy_from_user_nofault(to, address as *const _, len) };
    (failed == 0 && lock.l_whence == bindings::SEEK_END as i16).then_some(lock)
}

/// The error that has the kernel start the current system call again, once it has let go of every lock.
/// The call must have had no effect yet. A task that is in no such call gets `None`.
pub fn restart() -> Option<Error> {
    // SAFETY: It only marks the current task, so that this looks for signals on its way out.
    can_restart().then(|| Error::from_errno(unsafe { bindings::restart_syscall() }))
}

/// Whether [`restart`] gives an error.
pub fn can_restart() -> bool {
    // io_uring would hand the error to the program, as the result of one of its requests.
    number().is_some_and(|number| number != bindings::__NR_io_uring_enter)
}

fn number() -> Option<u32> {
    // SAFETY: The current task is valid, and has saved registers if it came from user space.
    let number = unsafe {
        let task = bindings::get_current();
        if (*task).flags & NO_CALLER != 0 {
            return None;
        }
        bindings::syscall_get_nr(task, bindings::current_pt_regs())
    };
    // It is negative if an exception or an interrupt brought the task here.
    number.try_into().ok()
}

/// The number and the arguments of the current system call, unless it is a compat call, whose numbers
/// mean something else.
fn current_call() -> Option<(u32, [usize; 6])> {
    // SAFETY: It only reads the current task's state.
    let number = number().filter(|_| !unsafe { bindings::in_compat_syscall() })?;
    let mut arguments = [0; 6];
    // SAFETY: A task that is in a system call has saved registers. A call has six arguments.
    unsafe {
        let (task, registers) = (bindings::get_current(), bindings::current_pt_regs());
        bindings::syscall_get_arguments(task, registers, arguments.as_mut_ptr());
    }
    Some((number, arguments))
}

/// Reads from the program without a fault, which could need the lock that the caller holds, or wait for
/// a userfaultfd.
fn read_path(address: usize) -> Option<Bytes> {
    const MAX: c_long = bindings::PATH_MAX as c_long;
    // SAFETY: This checks the address, and gives zero if it would have to fault.
    let size = unsafe {
        bindings::pagefault_disable();
        let size = bindings::strnlen_user(address as *const _, MAX);
        bindings::pagefault_enable();
        size
    };
    // The size counts the NUL.
    let mut path = memory::zeroed((2..=MAX).contains(&size).then(|| size as usize - 1)?).ok()?;
    // SAFETY: The buffer is as long as stated, and this too checks the address.
    let failed = unsafe {
        bindings::copy_from_user_nofault(path.as_mut_ptr().cast(), address as *const _, path.len())
    };
    // Another thread may have shortened it meanwhile.
    (failed == 0 && !path.contains(&0)).then_some(path)
}
