// SPDX-License-Identifier: GPL-2.0

//! Registering a file system, mounting it and unmounting it.

use super::{dentry, export, superblock, xattr, Operations};
use crate::errno::to_int;
use crate::inode::{Inode, Slot};
use crate::superblock::{Private, SuperBlock};
use crate::work::{Running, Work};
use crate::{context::Context, memory, prelude::fmt, sysfs::Directory, FileSystem};
use core::sync::atomic::{AtomicPtr, Ordering};
use core::{marker::PhantomData, ptr};
use kernel::ffi::{c_int, c_void};
use kernel::types::{ARef, Opaque};
use kernel::{bindings, c_str, error::to_result, page::PAGE_SHIFT, prelude::*, str::CString};

/// Starts the work items that use a superblock.
pub struct Items<'a, F: FileSystem> {
    sb: &'static SuperBlock<F>,
    running: &'a mut KVec<Running>,
}

impl<F: FileSystem> Items<'_, F> {
    /// Like [`Work::start`]. The item is stopped after [`MountOps::unmount`].
    pub fn start(
        &mut self,
        work: &Work,
        mut body: impl FnMut(&SuperBlock<F>) + Send + 'static,
    ) -> Result {
        // The room comes first, since dropping a running item would wait for it.
        self.running.reserve(1, GFP_KERNEL)?;
        let sb = self.sb;
        Ok(self.running.push(work.start(move || body(sb))?, GFP_KERNEL)?)
    }
}

/// From the options of a mount to its end.
pub trait MountOps: FileSystem {
    /// The options that have been parsed so far.
    type Options: Default + Send;
    /// How far to read ahead, in bytes.
    const READAHEAD: usize;

    /// Takes one option. The kernel has dealt with the generic ones, and with the source.
    fn parse(
        context: &Context,
        options: &mut Self::Options,
        key: &[u8],
        value: Option<&[u8]>,
    ) -> Result;
    /// Makes the state of a new superblock.
    fn connect(
        context: &Context,
        shared: &Self::Shared,
        options: &mut Self::Options,
    ) -> Result<Self::Mount>;
    /// Whether the mount can never be written.
    fn read_only(mount: &Self::Mount) -> bool;
    /// Gives the root inode.
    fn root(sb: &SuperBlock<Self>) -> Result<ARef<Inode<Self>>>;
    /// Checks the options of a remount, which can change only the generic ones.
    fn remount(context: &Context, mount: &Self::Mount, options: &Self::Options) -> Result;
    /// Starts the work items that use the superblock, at the end of mounting.
    fn start_items(mount: &Self::Mount, items: &mut Items<'_, Self>) -> Result;
    /// Begins to unmount: no file is open any more, and the waits of the work items must end. Once the
    /// items have been stopped, the mount must hold no reference to an inode or a dentry. The compiler
    /// does not check that none outlives its superblock.
    fn unmount(mount: &Self::Mount);
}

/// The kernel's record of the file system. It holds lockdep's keys, which must be static.
struct Record {
    kind: Opaque<bindings::file_system_type>,
    /// The `Registered` for which the record is in use, or null.
    user: AtomicPtr<c_void>,
}

// SAFETY: Only whoever has set `user` writes `kind`, and then the kernel under its own lock.
unsafe impl Sync for Record {}

static RECORD: Record = Record { kind: Opaque::uninit(), user: AtomicPtr::new(ptr::null_mut()) };

pub(super) struct Registered<F: FileSystem> {
    pub(super) slab: *mut bindings::kmem_cache,
    shared: F::Shared,
    /// `/sys/fs/NAME`, which has a directory for each mount.
    directory: Directory,
}

impl<F: FileSystem> Registered<F> {
    /// # Safety
    ///
    /// `F` must be registered for all of `'a`, as it is while the kernel calls it.
    pub(super) unsafe fn get<'a>() -> &'a Self {
        // SAFETY: The caller vouches for it.
        unsafe { &*RECORD.user.load(Ordering::Acquire).cast() }
    }
}

impl<F: FileSystem> Drop for Registered<F> {
    fn drop(&mut self) {
        // SAFETY: Nothing is mounted, and the barrier waits for the last inode to be freed.
        unsafe {
            bindings::rcu_barrier();
            bindings::kmem_cache_destroy(self.slab);
        }
    }
}

/// A file system that can be mounted, until this is dropped.
///
/// # Invariants
///
/// It is the user of [`RECORD`]. Mounts pin the module, and so this.
pub struct Registration<F: FileSystem> {
    _registered: Pin<KBox<Registered<F>>>,
}

// SAFETY: Any task may unregister, and the shared state is `Send`.
unsafe impl<F: FileSystem> Send for Registration<F> {}
// SAFETY: A shared reference gives access to nothing.
unsafe impl<F: FileSystem> Sync for Registration<F> {}

impl<F: Operations> Registration<F> {
    /// Registers `F`. Keep the result for as long as `module` is loaded.
    pub fn new(module: &ThisModule, shared: F::Shared) -> Result<Self> {
        let directory = Directory::new(F::NAME, None)?;
        let align = align_of::<Slot<F::Node>>() as u32;
        let mut args = bindings::kmem_cache_args { align, ..Default::default() };
        let (name, size) = (F::INODE_SLAB.as_char_ptr(), size_of::<Slot<F::Node>>() as u32);
        // A slab that may be merged leaves its name in sysfs for good.
        let flags =
            bindings::SLAB_RECLAIM_ACCOUNT | bindings::SLAB_ACCOUNT | bindings::SLAB_NO_MERGE;
        // SAFETY: The name is static, and the arguments are valid.
        let slab = unsafe { bindings::__kmem_cache_create_args(name, size, &mut args, flags) };
        if slab.is_null() {
            return Err(ENOMEM);
        }
        let registered = KBox::pin(Registered { slab, shared, directory }, GFP_KERNEL)?;
        let user = ptr::from_ref::<Registered<F>>(&registered).cast_mut().cast();
        let taken = RECORD.user.compare_exchange(
            ptr::null_mut(),
            user,
            Ordering::AcqRel,
            Ordering::Acquire,
        );
        let registration = taken.map(|_| Self { _registered: registered }).map_err(|_| EBUSY)?;
        // SAFETY: The record is ours until `drop` has unregistered it.
        to_result(unsafe {
            RECORD.kind.get().write(bindings::file_system_type {
                name: F::NAME.as_char_ptr(),
                owner: module.as_ptr(),
                fs_flags: bindings::FS_RENAME_DOES_D_MOVE as c_int,
                init_fs_context: Some(init_context::<F>),
                kill_sb: Some(kill::<F>),
                ..Default::default()
            });
            bindings::register_filesystem(RECORD.kind.get())
        })?;
        Ok(registration)
    }
}

impl<F: FileSystem> Drop for Registration<F> {
    fn drop(&mut self) {
        // SAFETY: By the invariant. The kernel ignores a record that it has refused.
        unsafe { bindings::unregister_filesystem(RECORD.kind.get()) };
        RECORD.user.store(ptr::null_mut(), Ordering::Release);
    }
}

struct Tables<F>(PhantomData<F>);

impl<F: Operations> Tables<F> {
    const CONTEXT: &'static bindings::fs_context_operations =
        &table!(bindings::fs_context_operations {
            free: free_context::<F>,
            parse_param: parse::<F>,
            get_tree: get_tree::<F>,
            reconfigure: reconfigure::<F>,
        });
}

unsafe extern "C" fn init_context<F: Operations>(fc: *mut bindings::fs_context) -> c_int {
    let Ok(options) = KBox::new(F::Options::default(), GFP_KERNEL) else {
        return ENOMEM.to_errno();
    };
    // SAFETY: The context is new. It owns the options until `free_context`.
    unsafe {
        ((*fc).fs_private, (*fc).ops) = (KBox::into_raw(options).cast(), Tables::<F>::CONTEXT)
    };
    0
}

unsafe extern "C" fn free_context<F: Operations>(fc: *mut bindings::fs_context) {
    // SAFETY: `init_context` boxed the options. `s_fs_info` is set if no superblock took it.
    unsafe {
        drop(KBox::from_raw((*fc).fs_private.cast::<F::Options>()));
        if !(*fc).s_fs_info.is_null() {
            drop(KBox::from_raw((*fc).s_fs_info.cast::<Private<F>>()));
        }
    }
}

unsafe extern "C" fn parse<F: Operations>(
    fc: *mut bindings::fs_context,
    param: *mut bindings::fs_parameter,
) -> c_int {
    // SAFETY: The context is locked, and the parameter's type says what its union holds.
    let (context, options, key, value) = unsafe {
        let is_string = (*param).type_() == bindings::fs_value_type_fs_value_is_string;
        let value =
            is_string.then(|| CStr::from_char_ptr((*param).__bindgen_anon_1.string).as_bytes());
        let key = CStr::from_char_ptr((*param).key).as_bytes();
        (Context::new(fc), &mut *(*fc).fs_private.cast(), key, value)
    };
    to_int(if key == b"source" { Err(ENOPARAM) } else { F::parse(&context, options, key, value) })
}

unsafe extern "C" fn get_tree<F: Operations>(fc: *mut bindings::fs_context) -> c_int {
    // SAFETY: The context is locked, and pins the module.
    let (context, shared, options) = unsafe {
        let shared = &Registered::<F>::get().shared;
        (Context::new(fc), shared, &mut *(*fc).fs_private.cast())
    };
    let private = F::connect(&context, shared, options).and_then(|mount| {
        Ok(KBox::new(Private::<F> { mount, items: KVec::new(), directory: None }, GFP_KERNEL)?)
    });
    // SAFETY: The context owns `s_fs_info` until a new superblock takes it.
    to_int(private.and_then(|private| unsafe {
        (*fc).s_fs_info = KBox::into_raw(private).cast();
        to_result(bindings::get_tree_nodev(fc, Some(fill::<F>)))
    }))
}

unsafe extern "C" fn fill<F: Operations>(
    raw: *mut bindings::super_block,
    _: *mut bindings::fs_context,
) -> c_int {
    // SAFETY: The superblock is new and locked, and has taken `s_fs_info` from the context.
    to_int(unsafe { describe::<F>(raw).and_then(|()| start(SuperBlock::<F>::from_raw(raw))) })
}

/// # Safety
///
/// `raw` must be a new superblock of `F`, which nobody else sees yet.
unsafe fn describe<F: Operations>(raw: *mut bindings::super_block) -> Result {
    // SAFETY: The caller vouches for it, and the tables are static.
    unsafe {
        (*raw).s_op = superblock::Tables::<F>::OPS;
        (*raw).s_d_op = dentry::Tables::<F>::OPS;
        (*raw).s_export_op = export::Tables::<F>::OPS;
        (*raw).s_xattr = xattr::Tables::<F>::HANDLERS.as_ptr();
        (*raw).s_magic = F::MAGIC;
        (*raw).s_maxbytes = i64::MAX;
        ((*raw).s_blocksize, (*raw).s_blocksize_bits) = (1 << PAGE_SHIFT, PAGE_SHIFT as u8);
        (*raw).s_time_gran = 1;
        (*raw).s_flags |= bindings::SB_POSIXACL;
        if F::read_only(SuperBlock::<F>::from_raw(raw).mount()) {
            (*raw).s_flags |= bindings::SB_RDONLY;
        }
        // Each cgroup then has its own writeback, and its writers are slowed to the pace of that.
        (*raw).s_iflags |= bindings::SB_I_CGROUPWB as usize;
        // Named for the device, which is where tools look to tune readahead.
        let (format, device) = (c_str!("%u:%u").as_char_ptr().cast_mut(), (*raw).s_dev);
        to_result(bindings::super_setup_bdi_name(raw, format, device >> 20, device & 0xfffff))?;
        (*(*raw).s_bdi).ra_pages = F::READAHEAD >> PAGE_SHIFT;
        (*(*raw).s_bdi).io_pages = F::READAHEAD >> PAGE_SHIFT;
    }
    Ok(())
}

/// # Safety
///
/// `sb` must be new. It is not `'static`, but `kill` stops the work items before it goes.
unsafe fn start<F: Operations>(sb: &'static SuperBlock<F>) -> Result {
    let root = ARef::into_raw(F::root(sb)?).as_ptr().cast();
    // SAFETY: Nobody else sees the superblock. This consumes the reference to the root.
    unsafe { (*sb.raw()).s_root = bindings::d_make_root(root) };
    if load!(sb, s_root).is_null() {
        return Err(ENOMEM);
    }
    let device = load!(sb, s_dev);
    let name = CString::try_from_fmt(fmt!("{}:{}", device >> 20, device & 0xfffff))?;
    // SAFETY: The kernel is calling `F`, and only mounting and unmounting touch this field.
    unsafe {
        let directory = Directory::new(&name, Some(&Registered::<F>::get().directory))?;
        (*sb.private()).directory = Some(directory);
    }
    // SAFETY: Only mounting and unmounting touch this field.
    F::start_items(sb.mount(), &mut Items { sb, running: unsafe { &mut (*sb.private()).items } })
}

unsafe extern "C" fn reconfigure<F: Operations>(fc: *mut bindings::fs_context) -> c_int {
    // SAFETY: The context and its superblock are locked.
    unsafe {
        let (context, sb) = (Context::new(fc), SuperBlock::<F>::from_raw((*(*fc).root).d_sb));
        if F::read_only(sb.mount()) {
            (*fc).sb_flags |= bindings::SB_RDONLY as u32;
        }
        let checked = F::remount(&context, sb.mount(), &*(*fc).fs_private.cast());
        to_int(checked.and_then(|()| to_result(bindings::sync_filesystem(sb.raw()))))
    }
}

unsafe extern "C" fn kill<F: Operations>(raw: *mut bindings::super_block) {
    // SAFETY: The superblock is locked and has no users, so only the work items still see it.
    unsafe {
        let private = SuperBlock::<F>::from_raw(raw).private();
        // The work items hold inodes, all of which must be put before the kernel evicts them.
        F::unmount(&(*private).mount);
        drop(ptr::replace(&raw mut (*private).items, KVec::new()));
        // Its name is the device's number, which another mount may get from here on.
        drop(ptr::replace(&raw mut (*private).directory, None));
        bindings::kill_anon_super(raw);
        // An RCU path walk may still be looking at a lazily unmounted file system.
        memory::synchronize_rcu();
        drop(KBox::from_raw(private));
    }
}
