//! The local store's directory.
//!
//! ```text
//! format            the layout's version
//! reserved          the bytes that are counted as used for inline files, if any ever were
//! closed            is there while no file is open, and so none has to be looked for
//! SS/INO            a file's first object, so that a small file needs no directory
//! SS/INO.d/INDEX    its other objects
//! SS/INO.seal       a symlink to its seal
//! SS/INO.fence      a symlink to its fence, which is atomic and needs no block on a full disk
//! ```
//! Numbers are hexadecimal. `SS` is the second byte of `INO`: files made together stay together.

use super::{extent::Index, object::HEAD};
use kinfs_proto::{limits::MAX_FILE_SIZE, Generation, Ino};
use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{symlink, MetadataExt};
use std::path::{Path, PathBuf};

const VERSION: u32 = 1;
const FORMAT: &str = "kinfs objects ";
const CLOSED: &str = "closed";
const FENCE: &str = "fence";
const SEAL: &str = "seal";

/// The paths of one store.
pub struct Layout(PathBuf);

impl Layout {
    /// Makes an empty store in `root`.
    pub fn format(root: &Path) -> io::Result<()> {
        fs::create_dir_all(root)?;
        let mut format = File::create_new(root.join("format"))?;
        Self(root.into()).shards().try_for_each(fs::create_dir)?;
        File::create_new(root.join(CLOSED))?;
        writeln!(format, "{FORMAT}{VERSION}")?;
        format.sync_all()?;
        sync_directory(root)
    }

    /// Checks that `root` has a store of this version.
    pub fn open(root: &Path) -> io::Result<Self> {
        let format = fs::read(root.join("format"))?;
        let version = str::from_utf8(&format).ok().and_then(|text| text.strip_prefix(FORMAT));
        match version.and_then(|version| version.trim().parse().ok()) {
            Some(VERSION) => Ok(Self(root.into())),
            Some(version) => Err(io::Error::other(format!(
                "its layout has version {version}, and this kinfs knows only {VERSION}; upgrade kinfs"
            ))),
            None => Err(io::Error::other(format!(
                "its file \"format\" is damaged; if this kinfs made it, write \"{FORMAT}{VERSION}\" there"
            ))),
        }
    }

    /// The directory that has a file's first object.
    pub fn shard(&self, ino: Ino) -> PathBuf {
        self.0.join(format!("{:02x}", (ino.0 >> 8) as u8))
    }

    /// The directory of a file's other objects.
    pub fn overflow(&self, ino: Ino) -> PathBuf {
        self.shard(ino).join(format!("{:x}.d", ino.0))
    }

    pub fn object(&self, ino: Ino, index: Index) -> PathBuf {
        match index {
            Index::FIRST => self.shard(ino).join(format!("{:x}", ino.0)),
            Index(index) => self.overflow(ino).join(format!("{index:x}")),
        }
    }

    /// Each of a file's objects, with the bytes that it takes up.
    pub fn objects(&self, ino: Ino) -> io::Result<Vec<(Index, u64)>> {
        let first = present(fs::metadata(self.object(ino, Index::FIRST)))?;
        let mut objects = Vec::from_iter(first.map(|first| (Index::FIRST, allocated(&first))));
        for entry in present(fs::read_dir(self.overflow(ino)))?.into_iter().flatten() {
            let entry = entry?;
            let index = entry.file_name().to_str().and_then(hexadecimal).map(Index);
            if let Some(index) = index.filter(|&index| index <= Index::at(MAX_FILE_SIZE)) {
                objects.push((index, allocated(&entry.metadata()?)));
            }
        }
        Ok(objects)
    }

    /// The bytes that all objects take up. It looks at every one.
    pub fn total(&self) -> io::Result<u64> {
        self.shards().map(|shard| total_below(&shard)).sum()
    }

    pub fn fence(&self, ino: Ino) -> io::Result<Generation> {
        let path = self.beside(ino, FENCE);
        let Some(target) = present(fs::read_link(&path))? else { return Ok(Generation(0)) };
        let fence = target.to_str().and_then(hexadecimal).map(Generation);
        fence.ok_or_else(|| io::Error::other(format!("{} is damaged", path.display())))
    }

    /// Replaces a file's fence. That is stable once its shard is.
    pub fn set_fence(&self, ino: Ino, fence: Generation) -> io::Result<()> {
        self.set_link(ino, FENCE, &format!("{:x}", fence.0))
    }

    /// The text of a file's seal. What is no symlink has an empty one.
    pub fn seal(&self, ino: Ino) -> io::Result<Option<String>> {
        match present(fs::read_link(self.beside(ino, SEAL))) {
            Err(error) if error.kind() == io::ErrorKind::InvalidInput => Ok(Some(String::new())),
            target => Ok(target?.map(|target| target.to_string_lossy().into())),
        }
    }

    /// Replaces a file's seal, or removes it. That is stable once its shard is.
    pub fn set_seal(&self, ino: Ino, text: Option<&str>) -> io::Result<()> {
        match text {
            Some(text) => self.set_link(ino, SEAL, text),
            None => present(fs::remove_file(self.beside(ino, SEAL))).map(drop),
        }
    }

    fn set_link(&self, ino: Ino, kind: &str, text: &str) -> io::Result<()> {
        replace_link(&self.beside(ino, kind), &self.beside(ino, "new"), text)
    }

    /// Removes what a crash may have left of a file that has no object.
    pub fn sweep(&self, ino: Ino) -> io::Result<()> {
        present(fs::remove_file(self.beside(ino, "new")))?;
        present(fs::remove_dir_all(self.overflow(ino))).map(drop)
    }

    fn beside(&self, ino: Ino, kind: &str) -> PathBuf {
        self.shard(ino).join(format!("{:x}.{kind}", ino.0))
    }

    pub fn all_closed(&self) -> bool {
        self.0.join(CLOSED).exists()
    }

    pub fn set_all_closed(&self, closed: bool) -> io::Result<()> {
        match closed {
            true => drop(File::create(self.0.join(CLOSED))?),
            false => drop(present(fs::remove_file(self.0.join(CLOSED)))?),
        }
        sync_directory(&self.0)
    }

    /// The files of which a shard has anything, if only a fence.
    pub fn files(&self, shard: &Path) -> io::Result<BTreeSet<Ino>> {
        let mut files = BTreeSet::new();
        for entry in fs::read_dir(shard)? {
            let name = entry?.file_name();
            let number = name.to_str().and_then(|name| hexadecimal(name.split('.').next()?));
            files.extend(number.map(Ino).filter(|&ino| self.shard(ino) == shard));
        }
        Ok(files)
    }

    pub fn shards(&self) -> impl Iterator<Item = PathBuf> + '_ {
        (0..=u8::MAX).map(|shard| self.shard(Ino(u64::from(shard) << 8)))
    }
}

/// The bytes that an object takes up. Its checksums are not counted.
pub fn allocated(metadata: &fs::Metadata) -> u64 {
    (metadata.blocks() * 512).saturating_sub(HEAD)
}

/// Turns "not found" into `None`.
pub fn present<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

pub fn sync_directory(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}

/// Makes `link` a symlink to `text` in one step, by way of `new`.
fn replace_link(link: &Path, new: &Path, text: &str) -> io::Result<()> {
    present(fs::remove_file(new))?;
    symlink(text, new)?;
    fs::rename(new, link)
}

fn hexadecimal(text: &str) -> Option<u64> {
    u64::from_str_radix(text, 16).ok()
}

fn total_below(dir: &Path) -> io::Result<u64> {
    let mut total = 0;
    for entry in fs::read_dir(dir)? {
        let entry = entry?;
        match entry.metadata()? {
            metadata if metadata.is_dir() => total += total_below(&entry.path())?,
            metadata if metadata.is_file() => total += allocated(&metadata),
            _ => {}
        }
    }
    Ok(total)
}
