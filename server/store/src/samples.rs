//! The stored samples of earlier formats, for tests.

use std::{path::Path, process::Command};
use tempfile::TempDir;

/// Unpacks an archive, whose path starts at this crate's folder.
pub fn unpack(archive: &str) -> TempDir {
    let dir = TempDir::new().unwrap();
    let archive = Path::new(env!("CARGO_MANIFEST_DIR")).join(archive);
    let unpacked = Command::new("tar").arg("-xf").arg(archive).arg("-C").arg(dir.path()).status();
    assert!(unpacked.unwrap().success());
    dir
}
