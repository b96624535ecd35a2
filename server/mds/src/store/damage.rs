//! Records that are damaged or missing, and naming the files that they belong to.

use crate::records::{from_value, Table};
use kinfs_proto::{limits::MAX_PATH, meta::Entry, Ino};

/// Something that could not be read, and has cost a request.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Damage {
    /// The inode that the damaged record belongs to, if that is known.
    pub ino: Option<Ino>,
    /// The damage in words.
    pub what: String,
    /// The directory and the name that led to the inode, since its own record may not tell.
    pub(crate) place: Option<(Ino, Vec<u8>)>,
}

impl Damage {
    /// The damage that the I/O server has found in the contents of `ino`.
    pub fn of_contents(ino: Ino) -> Self {
        Self { ino: Some(ino), what: "its contents are damaged".into(), place: None }
    }

    /// The damage to the record of `key`.
    pub(crate) fn of_record(key: &[u8]) -> Self {
        const OF_INODES: [(Table, &str); 7] = [
            (Table::Inodes, "its attributes are damaged"),
            (Table::Contents, "its contents are damaged"),
            (Table::Targets, "its target is damaged"),
            (Table::Xattrs, "its extended attributes are damaged"),
            (Table::Entries, "one of its entries is damaged"),
            (Table::Fragments, "one of its fragments is damaged"),
            (Table::Links, "one of its links is damaged"),
        ];
        let known = OF_INODES.into_iter().find(|&(table, _)| key.first() == Some(&(table as u8)));
        let number = key.get(1..).and_then(<[u8]>::first_chunk).filter(|_| known.is_some());
        let other = || format!("the record \"{}\" is damaged", key.escape_ascii());
        Self {
            ino: number.map(|&number| Ino(u64::from_be_bytes(number))),
            what: known.map_or_else(other, |(_, what)| what.into()),
            place: None,
        }
    }
}

/// A path of `ino`, unless that is too long. `home` gives an inode's directory, and its entry
/// there.
pub fn path_of(
    mut ino: Ino,
    mut home: impl FnMut(Ino) -> Option<(Ino, Vec<u8>)>,
) -> Option<Vec<u8>> {
    let mut path = Vec::new();
    while ino != Ino::ROOT {
        let (dir, entry) = home(ino).filter(|_| path.len() <= MAX_PATH)?;
        let entry = from_value::<Entry>(&entry).ok().filter(|entry| entry.target.ino == ino)?;
        (path, ino) = ([b"/", entry.name.as_bytes(), &path].concat(), dir);
    }
    Some(if path.is_empty() { b"/".into() } else { path })
}
