//! The module's device: one message for each read and each write.

use anyhow::{anyhow, Context, Result};
use kinfs_proto::{to_vec, upcall::Downcall};
use nix::libc;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use tokio::io::{unix::AsyncFd, Interest};

/// The open device.
pub struct Device(AsyncFd<File>);

impl Device {
    /// Becomes the module's one helper.
    pub fn open(path: &Path) -> Result<Self> {
        let file = File::options().read(true).write(true).custom_flags(libc::O_NONBLOCK).open(path);
        let shown = path.display();
        let file = file.map_err(|error| match error.raw_os_error() {
            Some(libc::ENOENT | libc::ENODEV | libc::ENXIO) => anyhow!(
                "the kinfs module is not loaded (there is no {shown}); load it with \"modprobe kinfs\""
            ),
            Some(libc::EACCES | libc::EPERM) => anyhow!("only root may open {shown}; run as root"),
            Some(libc::EBUSY) => anyhow!("another kinfs-helperd is already running; one is enough"),
            _ => anyhow!("cannot open {shown}: {error}"),
        })?;
        Self::new(file).with_context(|| format!("cannot poll {shown}"))
    }

    /// Wraps a descriptor that does not block.
    #[allow(unsafe_code)]
    pub fn new(file: File) -> io::Result<Self> {
        // SAFETY: A `File` owns one open descriptor until it is dropped, and this one is never
        // lent out mutably, so it cannot be swapped for another.
        Ok(Self(unsafe { AsyncFd::register_with_interest(file, Interest::READABLE) }?))
    }

    /// Waits for the next upcall, and returns its size.
    pub async fn receive(&self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.async_io(Interest::READABLE, |mut file| file.read(buffer)).await
    }

    /// Answers an upcall. It is no error if the module has stopped waiting.
    pub fn send(&self, downcall: &Downcall<'_>) -> io::Result<()> {
        match self.0.get_ref().write(&to_vec(downcall)) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
            _ => Ok(()),
        }
    }
}
