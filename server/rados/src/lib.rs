//! The part of librados that kinfs uses.
//!
//! The library is loaded by the first [`Cluster::connect`], so that a host without it builds and runs
//! all the rest. The crates that bind it link it at build time.
//!
//! Each operation on an object is atomic, and is submitted asynchronously. One that finds its OSD
//! down waits for as long as that takes.

#![allow(unsafe_code)]

mod api;
mod cluster;
mod read;
mod write;

pub use cluster::{Cluster, Login, Pool};
pub use read::Pairs;
pub use write::{Compare, Pending, WhenFull, Write};

use std::{ffi::CString, io};

/// What a client gets once it has been blocklisted: `ESHUTDOWN`.
const BLOCKLISTED: i32 = 108;
/// A comparison has failed: `ECANCELED`. Versions fail with `ERANGE` or `EOVERFLOW`.
const UNEQUAL: [i32; 3] = [125, 34, 75];

/// Whether an operation has failed, and so done nothing, because of one of its conditions.
pub fn is_unmet(error: &io::Error) -> bool {
    is_absent(error) || error.raw_os_error().is_some_and(|errno| UNEQUAL.contains(&errno))
}

/// Whether the cause is that there is no such object.
pub fn is_absent(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::NotFound
}

fn check(status: i32) -> io::Result<()> {
    (status >= 0).then_some(()).ok_or_else(|| io::Error::from_raw_os_error(-status))
}

fn c_string(text: &str) -> io::Result<CString> {
    Ok(CString::new(text)?)
}
