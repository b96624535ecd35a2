//! The local store's directory.
//!
//! ```text
//! format              the layout's version
//! upgrading           is there until an upgrade from format 1 has finished
//! reserved            the bytes that are counted as used for inline files, if any ever were
//! promised            holds the space that clients have been promised
//! SS/INO              a file's first object, which is also the record that it has had contents
//! SS/INO.d/INDEX      its other objects
//! SS/INO.d/manifest   the list of them, if they have gaps
//! SS/INO.fence        a symlink to its fence, which is atomic and needs no block on a full disk
//! SS/INO.seal         in a file of format 1, a symlink to the list of its objects
//! ```
//! Numbers are hexadecimal. `SS` is the second byte of `INO`: files made together stay together.

use super::host::{present, sync_directory, unlink};
use crate::objects::extent::Index;
use kinfs_proto::{Generation, Ino};
use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

pub const BUCKETS: usize = 256;

const VERSION: u32 = 2;
const FORMAT: &str = "kinfs objects ";
const UPGRADING: &str = "upgrading";
const CLOSED: &str = "closed";
/// The files of format 1 that have no use after an upgrade.
const OBSOLETE: [&str; 2] = [CLOSED, "epoch"];
const FENCE: &str = "fence";
const OLD_MANIFEST: &str = "seal";
const NEW: &str = "new";

/// The paths of one store.
pub struct Layout {
    root: PathBuf,
    version: u32,
}

impl Layout {
    /// Makes an empty store in `root`.
    pub fn format(root: &Path) -> io::Result<()> {
        fs::create_dir_all(root)?;
        let format = File::create_new(root.join("format"))?;
        Self { root: root.into(), version: VERSION }.buckets().try_for_each(fs::create_dir)?;
        write_version(format)?;
        sync_directory(root)
    }

    /// Checks that `root` has a store of a version that can be read.
    pub fn open(root: &Path) -> io::Result<Self> {
        let format = fs::read(root.join("format"))?;
        let version = str::from_utf8(&format).ok().and_then(|text| text.strip_prefix(FORMAT));
        match version.and_then(|version| version.trim().parse().ok()) {
            Some(version @ 1..=VERSION) => Ok(Self { root: root.into(), version }),
            Some(version) => Err(io::Error::other(format!(
                "its layout has version {version}, and this kinfs knows only up to {VERSION}; upgrade kinfs"
            ))),
            None => Err(io::Error::other(format!(
                "its file \"format\" is damaged; if this kinfs made it, write \"{FORMAT}{VERSION}\" there"
            ))),
        }
    }

    pub fn is_of_format_1(&self) -> bool {
        self.version == 1
    }

    /// Whether the last server of format 1 has closed the old manifest of every file.
    pub fn is_closed(&self) -> io::Result<bool> {
        self.root.join(CLOSED).try_exists()
    }

    /// Raises the version of an older store. Returns true if an upgrade has yet to be finished.
    pub fn begin_upgrade(&self) -> io::Result<bool> {
        let mark = self.root.join(UPGRADING);
        if self.version < VERSION {
            File::create(&mark)?;
            sync_directory(&self.root)?;
            write_version(File::options().write(true).open(self.root.join("format"))?)?;
        }
        mark.try_exists()
    }

    pub fn finish_upgrade(&self) -> io::Result<()> {
        for name in OBSOLETE.into_iter().chain([UPGRADING]) {
            unlink(&self.root.join(name))?;
        }
        sync_directory(&self.root)
    }

    /// The directory that has a file's first object.
    pub fn bucket(&self, ino: Ino) -> PathBuf {
        self.root.join(format!("{:02x}", bucket_of(ino)))
    }

    /// The directory of a file's other objects.
    pub fn overflow(&self, ino: Ino) -> PathBuf {
        self.beside(ino, "d")
    }

    pub fn manifest(&self, ino: Ino) -> PathBuf {
        self.overflow(ino).join("manifest")
    }

    pub fn object(&self, ino: Ino, index: Index) -> PathBuf {
        match index {
            Index::FIRST => self.bucket(ino).join(format!("{:x}", ino.0)),
            Index(index) => self.overflow(ino).join(format!("{index:x}")),
        }
    }

    /// A file's objects after the first.
    pub fn later_objects(&self, ino: Ino) -> io::Result<BTreeSet<Index>> {
        let mut objects = BTreeSet::new();
        for entry in present(fs::read_dir(self.overflow(ino)))?.into_iter().flatten() {
            let index = entry?.file_name().to_str().and_then(hexadecimal).map(Index);
            objects.extend(index.filter(|&index| Index::FIRST < index && index < Index::END));
        }
        Ok(objects)
    }

    /// Returns a file's fence, or `None` if that is damaged.
    pub fn fence(&self, ino: Ino) -> io::Result<Option<Generation>> {
        let text = self.link(ino, FENCE)?;
        Ok(text.map_or(Some(0), |text| hexadecimal(&text)).map(Generation))
    }

    /// Replaces a file's fence in one step. That is stable once its bucket is.
    pub fn set_fence(&self, ino: Ino, fence: Generation) -> io::Result<()> {
        self.set_link(ino, FENCE, &format!("{:x}", fence.0))
    }

    /// Like [`Self::set_fence`], for the file's old manifest.
    pub fn set_old_manifest(&self, ino: Ino, text: &str) -> io::Result<()> {
        self.set_link(ino, OLD_MANIFEST, text)
    }

    fn set_link(&self, ino: Ino, kind: &str, text: &str) -> io::Result<()> {
        let new = self.beside(ino, NEW);
        unlink(&new)?;
        symlink(text, &new)?;
        fs::rename(new, self.beside(ino, kind))
    }

    /// The text of the old manifest that a file of format 1 has.
    pub fn old_manifest(&self, ino: Ino) -> io::Result<Option<String>> {
        self.link(ino, OLD_MANIFEST)
    }

    /// A file that is no symlink has an empty text.
    fn link(&self, ino: Ino, kind: &str) -> io::Result<Option<String>> {
        match present(fs::read_link(self.beside(ino, kind))) {
            Err(error) if error.kind() == io::ErrorKind::InvalidInput => Ok(Some(String::new())),
            target => Ok(target?.map(|target| target.to_string_lossy().into())),
        }
    }

    /// Returns whether the file had an old manifest.
    pub fn remove_old_manifest(&self, ino: Ino) -> io::Result<bool> {
        unlink(&self.beside(ino, OLD_MANIFEST))
    }

    /// Removes all of a file but its first object and its fence, and says whether there was anything.
    pub fn sweep(&self, ino: Ino) -> io::Result<bool> {
        let overflow = present(fs::remove_dir_all(self.overflow(ino)))?.is_some();
        Ok(overflow | self.remove_old_manifest(ino)? | unlink(&self.beside(ino, NEW))?)
    }

    fn beside(&self, ino: Ino, kind: &str) -> PathBuf {
        self.bucket(ino).join(format!("{:x}.{kind}", ino.0))
    }

    /// The files of which a bucket has anything, if only a fence.
    pub fn files(&self, bucket: &Path) -> io::Result<BTreeSet<Ino>> {
        self.files_with(bucket, "")
    }

    /// The files in a bucket that have more than a first object.
    pub fn large_files(&self, bucket: &Path) -> io::Result<BTreeSet<Ino>> {
        self.files_with(bucket, ".d")
    }

    fn files_with(&self, bucket: &Path, suffix: &str) -> io::Result<BTreeSet<Ino>> {
        let mut files = BTreeSet::new();
        for entry in present(fs::read_dir(bucket))?.into_iter().flatten() {
            let name = entry?.file_name();
            let name = name.to_str().filter(|name| name.ends_with(suffix));
            let number = name.and_then(|name| hexadecimal(name.split('.').next()?));
            files.extend(number.map(Ino).filter(|&ino| self.bucket(ino) == bucket));
        }
        Ok(files)
    }

    pub fn buckets(&self) -> impl Iterator<Item = PathBuf> + '_ {
        (0..BUCKETS as u64).map(|bucket| self.bucket(Ino(bucket << 8)))
    }

    pub fn missing_buckets(&self) -> io::Result<Vec<PathBuf>> {
        let missing =
            |bucket: PathBuf| bucket.try_exists().map(|exists| (!exists).then_some(bucket));
        self.buckets().filter_map(|bucket| missing(bucket).transpose()).collect()
    }
}

pub fn bucket_of(ino: Ino) -> usize {
    usize::from((ino.0 >> 8) as u8)
}

/// Every version's text is as long, so this replaces an older one atomically.
fn write_version(mut format: File) -> io::Result<()> {
    format.write_all(format!("{FORMAT}{VERSION}\n").as_bytes())?;
    format.sync_all()
}

fn hexadecimal(text: &str) -> Option<u64> {
    u64::from_str_radix(text, 16).ok()
}
