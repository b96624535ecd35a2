//! The small text files of a cluster: credentials, keys and settings.

use anyhow::{anyhow, bail, ensure, Context, Result};
use kinfs_proto::limits::MAX_TEXT;
use rustix::fs::OFlags;
use serde::de::DeserializeOwned;
use std::fs::{self, File, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::Path;

/// Reads a regular file of at most [`MAX_TEXT`] bytes.
pub fn read(path: &Path) -> io::Result<Vec<u8>> {
    read_up_to(path, MAX_TEXT)
}

pub(crate) fn read_up_to(path: &Path, most: u64) -> io::Result<Vec<u8>> {
    // Looked at first, since merely opening a device can have effects.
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

/// Parses TOML as editors save it. An error gives the line's number and never its text, which
/// may be part of a key.
pub fn parse_toml<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    let text = decode(bytes)?;
    toml::from_str(&text).map_err(|error| {
        let message = error.message().trim().replace('\n', "; ");
        match error.span().filter(|span| span.end > 0).and_then(|span| text.get(..span.start)) {
            Some(before) => anyhow!("line {}: {message}", before.matches('\n').count() + 1),
            None => anyhow!(message),
        }
    })
}

/// UTF-8, or the UTF-16 that a byte-order mark announces, with any kind of line end.
fn decode(bytes: &[u8]) -> Result<String> {
    let text = match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes)?,
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes)?,
        _ => match std::str::from_utf8(bytes) {
            Ok(text) if !text.contains('\0') => text.to_owned(),
            _ => bail!("not UTF-8 text; save it as UTF-8"),
        },
    };
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String> {
    let (pairs, rest) = bytes.as_chunks();
    ensure!(rest.is_empty(), "not UTF-16 text");
    char::decode_utf16(pairs.iter().copied().map(unit))
        .collect::<Result<_, _>>()
        .map_err(|_| anyhow!("not UTF-16 text"))
}
