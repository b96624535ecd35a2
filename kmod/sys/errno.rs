// SPDX-License-Identifier: GPL-2.0

//! Error numbers that the `kernel` crate lacks, and results in the shapes that C expects.

use kernel::ffi::c_int;
use kernel::{bindings, prelude::*};

macro_rules! errors {
    ($($name:ident)*) => {$(
        // SAFETY: `Error` is as large as its one field, a negative error number.
        pub const $name: Error = unsafe { core::mem::transmute(-(bindings::$name as i32)) };
    )*};
}

errors!(ECONNRESET ELOOP ENAMETOOLONG ENODATA ENOTCONN EOPNOTSUPP EOVERFLOW EPROTO ESTALE ETIMEDOUT);

/// Whether `error` says no more than that the other end cannot be reached.
pub fn is_of_network(error: Error) -> bool {
    use bindings::{ECONNREFUSED, EHOSTUNREACH, ENETDOWN, ENETUNREACH};
    let unreachable = [ECONNREFUSED, EHOSTUNREACH, ENETDOWN, ENETUNREACH];
    unreachable.contains(&error.to_errno().unsigned_abs())
        || [ECONNRESET, EPIPE, ETIMEDOUT].contains(&error)
}

/// The error with the positive number `errno`, or `EIO` if no program should see that.
pub fn from_number(errno: i32) -> Error {
    if (1..=bindings::EHWPOISON as i32).contains(&errno) {
        Error::from_errno(-errno)
    } else {
        EIO
    }
}

pub(super) fn to_int(result: Result) -> c_int {
    result.map_or_else(Error::to_errno, |()| 0)
}

pub(super) fn to_size(result: Result<usize>) -> isize {
    result.map_or_else(|error| error.to_errno() as isize, |size| size as isize)
}

pub(super) fn from_size(size: isize) -> Result<usize> {
    usize::try_from(size).map_err(|_| Error::from_errno(size as c_int))
}
