//! Extended attributes. All of an inode's are stored in one record.

use crate::records::{to_value, Inode, Table};
use crate::session::Credential;
use crate::store::{require, Reader, Value};
use kinfs_proto::limits::{MAX_BATCH, MAX_XATTRS, MAX_XATTR_NAME, MAX_XATTR_VALUE};
use kinfs_proto::{meta::Xattr, Error, Kind, List, Version};

/// Checks that `credential` may give `xattr` to an inode of this `kind`.
pub fn check(credential: Credential, kind: Kind, xattr: Xattr<'_>) -> Result<(), Error> {
    let Xattr { name, value } = xattr;
    require(!name.is_empty() && !name.contains(&0), Error::Invalid)?;
    require(name.len() <= MAX_XATTR_NAME, Error::NameTooLong)?;
    require(value.len() <= MAX_XATTR_VALUE, Error::NoSpace)?;
    if name.starts_with(b"trusted.") || name == b"security.capability" {
        credential.privileged()?;
    }
    let ordinary = matches!(kind, Kind::File | Kind::Directory);
    require(ordinary || !name.starts_with(b"user."), Error::NotPermitted)
}

/// Encodes all of an inode's extended attributes as they are stored, unless it has none.
pub fn encode(mut xattrs: Vec<Xattr<'_>>) -> Result<Option<Vec<u8>>, Error> {
    if xattrs.is_empty() {
        return Ok(None);
    }
    xattrs.sort_unstable_by_key(|xattr| xattr.name);
    require(xattrs.windows(2).all(|pair| pair[0].name != pair[1].name), Error::Invalid)?;
    let bytes = to_value(&List::new(&xattrs));
    require(bytes.len() <= MAX_XATTRS && xattrs.len() <= MAX_BATCH, Error::NoSpace)?;
    Ok(Some(bytes))
}

/// Reads the record of an inode's extended attributes, unless it has none.
pub fn read(reader: &Reader<'_>, inode: &Inode) -> Result<Option<Value>, Error> {
    if inode.attrs.xattrs == Version(0) {
        return Ok(None);
    }
    let stored = reader.bytes(&Table::Xattrs.key([inode.ino().0]))?;
    stored.ok_or_else(|| reader.missing("a list of extended attributes")).map(Some)
}

pub fn parse<'a>(reader: &Reader<'_>, stored: &'a Option<Value>) -> Result<Vec<Xattr<'a>>, Error> {
    let Some(bytes) = stored else { return Ok(Vec::new()) };
    Ok(reader.parse::<List<Xattr>>(bytes)?.iter().collect())
}
