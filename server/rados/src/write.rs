//! Operations that change an object. The library copies what it is given.

use crate::api::{spread, Handle};
use crate::{c_string, check, Pool};
use std::ffi::CStr;
use std::{io, ptr::null, ptr::null_mut};

/// How a given text must stand to the stored one, which is empty if there is none.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs)]
pub enum Compare {
    Equal = 1,
    Unequal = 2,
    AtLeast = 4,
}

/// An OSD at its failsafe drops every write that lacks this flag, and sends no reply.
const FULL_TRY: isize = 64;
const FULL_FORCE: isize = 128;

/// What an operation does in a pool that is full.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WhenFull {
    /// The operation fails with `ENOSPC` or `EDQUOT` if it would make an object, or make one
    /// longer. Ceph lets it fill a hole or add to a map.
    Fail = FULL_TRY,
    /// The operation draws on the margin that the OSDs keep, even at their failsafe. The caller
    /// must set a limit to the space that it takes so.
    Proceed = FULL_TRY | FULL_FORCE,
}

/// Conditions and changes, which take effect together or not at all.
pub struct Write<'a> {
    pool: &'a Pool,
    handle: Handle,
}

macro_rules! steps {
    ($($(#[$doc:meta])* $name:ident($($parameter:ident: $type:ty),*) => $function:ident($($argument:expr),*);)*) => {
        impl Write<'_> {$(
            $(#[$doc])*
            pub fn $name(self, $($parameter: $type),*) -> Self {
                // SAFETY: The operation is valid, and each pointer has its length or ends in a zero.
                unsafe { (self.pool.cluster.api.$function)(self.handle, $($argument),*) };
                self
            }
        )*}
    };
}

steps! {
    /// Requires that the object exists.
    if_exists() => write_op_assert_exists();
    /// Requires that the object has that version.
    if_version(version: u64) => write_op_assert_version(version);
    /// Requires that the object exists, and that `text` compares to the attribute as `how` says.
    if_attribute(name: &CStr, how: Compare, text: &str) =>
        write_op_cmpxattr(name.as_ptr(), how as u8, text.as_ptr().cast(), text.len());
    /// Requires that the object exists, and that `key` has that value. An absent key has an empty one.
    if_value(key: &str, value: &[u8]) =>
        write_op_omap_cmp2(key.as_ptr().cast(), Compare::Equal as u8, value.as_ptr().cast(), key.len(), value.len(), null_mut());
    /// Makes the object. If it exists, that fails only if it is to be `new`.
    create(new: bool) => write_op_create(new.into(), null());
    /// Sets an attribute.
    set_attribute(name: &CStr, text: &str) => write_op_setxattr(name.as_ptr(), text.as_ptr().cast(), text.len());
    /// Stores `bytes`.
    write(offset: u64, bytes: &[u8]) => write_op_write(bytes.as_ptr().cast(), bytes.len(), offset);
    /// Replaces all of the object's bytes.
    replace(bytes: &[u8]) => write_op_write_full(bytes.as_ptr().cast(), bytes.len());
    /// Makes a hole. One that reaches the end shortens the object instead, and none lengthens it.
    zero(offset: u64, len: u64) => write_op_zero(offset, len);
    /// Sets the object's size.
    truncate(size: u64) => write_op_truncate(size);
    /// Removes the object.
    remove() => write_op_remove();
    /// Removes the keys with `from <= key < to` from the object's map.
    unset_range(from: &str, to: &str) =>
        write_op_omap_rm_range2(from.as_ptr().cast(), from.len(), to.as_ptr().cast(), to.len());
    /// Removes all keys from the object's map.
    clear() => write_op_omap_clear();
}

impl<'a> Write<'a> {
    /// Sets keys in the object's map.
    pub fn set(self, pairs: &[(impl AsRef<str>, impl AsRef<[u8]>)]) -> Self {
        let (keys, key_lens) = spread(pairs.iter().map(|pair| pair.0.as_ref().as_bytes()));
        let (values, lens) = spread(pairs.iter().map(|pair| pair.1.as_ref()));
        let set = self.pool.cluster.api.write_op_omap_set2;
        // SAFETY: The operation is valid, and the four arrays describe `pairs`.
        unsafe {
            set(
                self.handle,
                keys.as_ptr(),
                values.as_ptr(),
                key_lens.as_ptr(),
                lens.as_ptr(),
                pairs.len(),
            )
        };
        self
    }

    /// Removes keys from the object's map.
    pub fn unset(self, keys: &[impl AsRef<str>]) -> Self {
        let (starts, lens) = spread(keys.iter().map(|key| key.as_ref().as_bytes()));
        let unset = self.pool.cluster.api.write_op_omap_rm_keys2;
        // SAFETY: The operation is valid, and the two arrays describe `keys`.
        unsafe { unset(self.handle, starts.as_ptr(), lens.as_ptr(), keys.len()) };
        self
    }

    /// Starts the operation, on the object called `name`.
    pub fn submit(self, name: &str, when_full: WhenFull) -> io::Result<Pending<'a>> {
        let (pool, name) = (self.pool, c_string(name)?);
        let operate = pool.cluster.api.aio_write_op_operate;
        // SAFETY: All three handles are valid. The call takes the steps out of the operation.
        Pending::start(pool, |completion| unsafe {
            operate(
                self.handle,
                pool.handle,
                completion,
                name.as_ptr(),
                null_mut(),
                when_full as i32,
            )
        })
    }

    /// Starts the operation, and waits for it.
    pub fn run(self, name: &str, when_full: WhenFull) -> io::Result<u64> {
        self.submit(name, when_full)?.wait()
    }
}

impl Drop for Write<'_> {
    fn drop(&mut self) {
        // SAFETY: The operation is ours.
        unsafe { (self.pool.cluster.api.release_write_op)(self.handle) };
    }
}

impl Pool {
    /// An operation with no step yet.
    pub fn change(&self) -> Write<'_> {
        // SAFETY: The call only allocates.
        Write { pool: self, handle: unsafe { (self.cluster.api.create_write_op)() } }
    }
}

/// An operation that is under way. Dropping it waits for it.
pub struct Pending<'a> {
    pool: &'a Pool,
    completion: Handle,
}

impl<'a> Pending<'a> {
    pub(crate) fn start(pool: &'a Pool, submit: impl FnOnce(Handle) -> i32) -> io::Result<Self> {
        let (api, mut completion) = (pool.cluster.api, null_mut());
        // SAFETY: There is no callback, and the call sets the handle.
        check(unsafe { (api.aio_create_completion2)(null_mut(), null_mut(), &mut completion) })?;
        // SAFETY: The completion is ours, and nothing is going to complete it.
        check(submit(completion)).inspect_err(|_| unsafe { (api.aio_release)(completion) })?;
        Ok(Self { pool, completion })
    }

    /// Waits until the change is on stable storage at every replica, and returns the object's version.
    pub fn wait(self) -> io::Result<u64> {
        let (cluster, completion) = (&self.pool.cluster, self.completion);
        // SAFETY: The completion is valid.
        let (status, version) = unsafe {
            (cluster.api.aio_wait_for_complete)(completion);
            (
                (cluster.api.aio_get_return_value)(completion),
                (cluster.api.aio_get_version)(completion),
            )
        };
        self.pool.check(status).map(|()| version)
    }
}

impl Drop for Pending<'_> {
    fn drop(&mut self) {
        let api = self.pool.cluster.api;
        // SAFETY: The completion is ours.
        unsafe {
            (api.aio_wait_for_complete)(self.completion);
            (api.aio_release)(self.completion);
        }
    }
}
