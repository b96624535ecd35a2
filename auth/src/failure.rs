//! Why a connection could not be made.

use rustix::io::Errno;
use std::{fmt, io};

/// An error number for the kernel, and one line for the user.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Failure {
    /// The error number that `mount` fails with.
    pub errno: i32,
    /// The cause and the way out.
    pub reason: String,
}

impl Failure {
    pub(crate) fn new(errno: Errno, reason: impl Into<String>) -> Self {
        Self { errno: errno.raw_os_error(), reason: reason.into() }
    }

    /// Wraps an `error` that came up while doing `what`.
    pub fn io(what: &str, error: &io::Error) -> Self {
        Self::new(Errno::from_io_error(error).unwrap_or(Errno::IO), format!("{what}: {error}"))
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.reason)
    }
}

impl std::error::Error for Failure {}
