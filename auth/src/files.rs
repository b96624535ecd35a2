//! The small text files of a cluster: credentials, keys and settings.

pub use crate::toml_text::parse_toml;

use anyhow::{Context, Result};
use kinfs_proto::limits::MAX_TEXT;
use rustix::fs::OFlags;
use std::fs::{self, File, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::Path;

/// Reads a regular file of at most [`MAX_TEXT`] bytes.
pub fn read(path: &Path) -> io::Result<Vec<u8>> {
    read_up_to(path, MAX_TEXT)
}

pub(crate) fn read_up_to(path: &Path, most: u64) -> io::Result<Vec<u8>> {
    // The file's type is checked first, since merely opening a device can have effects.
    if !fs::metadata(path)?.is_file() {
        return Err(io::Error::other("not a regular file"));
    }
    let flags = OFlags::NONBLOCK | OFlags::NOCTTY;
    let file = File::options().read(true).custom_flags(flags.bits() as i32).open(path)?;
    let mut bytes = Vec::new();
    file.take(most + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > most {
        return Err(io::Error::other(format!("larger than {} KiB", most >> 10)));
    }
    Ok(bytes)
}

/// Makes a new file that only its owner can read, and takes it to stable storage.
pub fn create_private(path: &Path, contents: &[u8]) -> Result<()> {
    let create = || {
        let mut file = File::options().write(true).create_new(true).mode(0o600).open(path)?;
        file.write_all(contents)?;
        file.sync_all()
    };
    create().with_context(|| format!("cannot write {}", path.display()))
}

/// Whether anybody but its owner has access to `path`.
pub fn is_exposed(path: &Path) -> io::Result<bool> {
    Ok(fs::metadata(path)?.permissions().mode() & 0o077 != 0)
}

/// Takes others' access to `path` away. False if they had none.
pub fn make_private(path: &Path) -> io::Result<bool> {
    let mode = fs::metadata(path)?.permissions().mode();
    if mode & 0o077 == 0 {
        return Ok(false);
    }
    fs::set_permissions(path, Permissions::from_mode(mode & 0o700)).map(|()| true)
}
