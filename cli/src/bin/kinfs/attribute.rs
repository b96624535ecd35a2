//! The extended attributes that the module answers itself.

use anyhow::{anyhow, Result};
use kinfs_proto::limits::MAX_XATTR_VALUE;
use rustix::{fs::getxattr, io::Errno};
use std::path::Path;

/// The attribute `name` of `path`, which the user knows as its `what`.
pub fn read(path: &Path, name: &str, what: &str) -> Result<Vec<u8>> {
    let mut value = vec![0; MAX_XATTR_VALUE];
    let len = getxattr(path, name, &mut value[..]);
    value.truncate(len.map_err(|errno| refusal(&format!("read the {what} of"), path, errno))?);
    Ok(value)
}

/// The error for an attempt to `act` on `path`.
pub fn refusal(act: &str, path: &Path, errno: Errno) -> anyhow::Error {
    match errno {
        Errno::OPNOTSUPP | Errno::NODATA => anyhow!("{} is not on a kinfs mount", path.display()),
        _ => anyhow!("cannot {act} {}: {errno}", path.display()),
    }
}
