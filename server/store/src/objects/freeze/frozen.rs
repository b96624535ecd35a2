//! The files of a frozen store. They are read once and in order, so nothing is set aside of what
//! has been read.
//!
//! Lock order: one file, then the scratch file. `files` and `spoiled` are held for no I/O.

use super::file::PastFile;
use super::scratch::Scratch;
use crate::lock;
use crate::objects::{ObjectError, Objects};
use kinfs_proto::Ino;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, Mutex, RwLock};
use std::{fs::File, io};

/// Why the old contents are not to be had.
#[derive(Clone, Debug)]
pub enum FrozenError {
    /// This file could not be read.
    Unreadable(Ino, Arc<ObjectError>),
    /// More bytes have changed than may be set aside.
    TooManyBytes,
    /// They have changed in more places than are tracked.
    TooManyPlaces,
    /// The scratch file failed, or its space was needed.
    Scratch(Arc<io::Error>),
}

impl From<io::Error> for FrozenError {
    fn from(error: io::Error) -> Self {
        Self::Scratch(Arc::new(error))
    }
}

struct Files {
    /// Those that have yet to be read to their end.
    wanted: Range<Ino>,
    /// Those of them that have changed, or are being read.
    touched: BTreeMap<Ino, Arc<Mutex<PastFile>>>,
}

/// What the reader shares with the writers.
pub(super) struct Past {
    objects: Arc<dyn Objects>,
    scratch: Scratch,
    files: Mutex<Files>,
    spoiled: Mutex<Option<FrozenError>>,
}

impl Past {
    pub fn new(objects: Arc<dyn Objects>, end: Ino, scratch: File, limit: u64) -> Self {
        let files = Mutex::new(Files { wanted: Ino(0)..end, touched: BTreeMap::new() });
        Self { objects, scratch: Scratch::new(scratch, limit), files, spoiled: Mutex::default() }
    }

    pub fn is_wanted(&self) -> bool {
        lock(&self.spoiled).is_none()
    }

    /// Sets aside what `range` has, unless that has been done.
    pub fn keep(&self, ino: Ino, range: Range<u64>) {
        let Some(file) = (!range.is_empty()).then(|| self.file(ino)).flatten() else { return };
        let kept = lock(&file).keep(&*self.objects, &self.scratch, range);
        kept.unwrap_or_else(|error| self.spoil(error));
    }

    /// A change that `needs` bytes has found no room. True if that may have been our fault, and
    /// the space has been given back.
    pub fn yield_space(&self, needs: u64) -> bool {
        let crowds = self.scratch.crowds(needs);
        if crowds {
            self.spoil(io::Error::from(io::ErrorKind::StorageFull).into());
        }
        crowds
    }

    fn file(&self, ino: Ino) -> Option<Arc<Mutex<PastFile>>> {
        let mut files = lock(&self.files);
        let new = || Arc::new(Mutex::new(PastFile::new(ino)));
        files.wanted.contains(&ino).then(|| files.touched.entry(ino).or_insert_with(new).clone())
    }

    /// Only the first cause counts. It is there before any change goes by unkept.
    fn spoil(&self, cause: FrozenError) {
        lock(&self.spoiled).get_or_insert(cause);
        *lock(&self.files) = Files { wanted: Ino(0)..Ino(0), touched: BTreeMap::new() };
        self.scratch.close();
    }

    fn skip_to(&self, ino: Ino) {
        let mut files = lock(&self.files);
        files.wanted.start = files.wanted.start.max(ino);
        let rest = files.touched.split_off(&ino);
        let passed = std::mem::replace(&mut files.touched, rest);
        drop(files);
        passed.into_values().for_each(|file| lock(&file).forget(&self.scratch, u64::MAX));
    }
}

/// The contents of a store as they were when it was frozen. A change that was under way then may be
/// there in whole, in part or not at all, as after a loss of power.
pub struct Frozen {
    past: Arc<Past>,
    /// Those changes, until they have been waited for.
    earlier: Option<Arc<RwLock<()>>>,
}

impl Frozen {
    pub(super) fn new(past: Arc<Past>, earlier: Arc<RwLock<()>>) -> Self {
        Self { past, earlier: Some(earlier) }
    }

    /// The first data that `ino` had in `range`: its offset, and up to
    /// [`kinfs_proto::limits::MAX_IO`] bytes. No later call may ask for anything before their end,
    /// nor for an earlier file.
    pub fn read(
        &mut self,
        ino: Ino,
        range: Range<u64>,
    ) -> Result<Option<(u64, Vec<u8>)>, FrozenError> {
        self.with_file(ino, |file, past| file.read(&*past.objects, &past.scratch, range))
    }

    /// Like [`Objects::require`], at the time of the freeze. No later call may ask for an earlier file.
    pub fn require(&mut self, ino: Ino) -> Result<(), FrozenError> {
        let recorded = self.with_file(ino, |file, past| file.is_recorded(&*past.objects))?;
        let missing =
            || FrozenError::Unreadable(ino, Arc::new(ObjectError::Damaged { ino, offset: 0 }));
        recorded.then_some(()).ok_or_else(missing)
    }

    fn with_file<T>(
        &mut self,
        ino: Ino,
        action: impl FnOnce(&mut PastFile, &Past) -> Result<T, FrozenError>,
    ) -> Result<T, FrozenError> {
        if let Some(earlier) = self.earlier.take() {
            drop(earlier.write());
        }
        let past = &*self.past;
        past.skip_to(ino);
        let read = match past.file(ino) {
            Some(file) => action(&mut lock(&file), past),
            None => Err(io::Error::other("the files were not read in order").into()),
        };
        // Afterwards, since a writer may have got past meanwhile.
        lock(&past.spoiled).clone().map_or(read, Err)
    }
}

impl Drop for Frozen {
    fn drop(&mut self) {
        self.past.spoil(io::Error::from(io::ErrorKind::BrokenPipe).into());
    }
}
