//! The files of a frozen store. They are read once and in order, so nothing is set aside of what
//! has been read.
//!
//! Lock order: one file, then the scratch file. `files` and `invalidated` are held for no I/O.

use super::file::FrozenFile;
use super::scratch::Scratch;
use crate::lock;
use crate::objects::{ObjectError, Objects};
use kinfs_proto::Ino;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, Mutex, RwLock};
use std::{fs::File, io};

/// Why the old contents are not available.
#[derive(Clone, Debug)]
pub enum FrozenError {
    /// This file could not be read.
    Unreadable(Ino, Arc<ObjectError>),
    /// More bytes have changed than may be set aside.
    TooManyBytes,
    /// Files have changed in more places than are tracked.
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
    /// The files that have yet to be read to their end.
    wanted: Range<Ino>,
    /// The wanted files that have changed, or are being read.
    touched: BTreeMap<Ino, Arc<Mutex<FrozenFile>>>,
}

/// What the reader shares with the writers.
pub(super) struct FrozenState {
    objects: Arc<dyn Objects>,
    scratch: Scratch,
    files: Mutex<Files>,
    invalidated: Mutex<Option<FrozenError>>,
}

impl FrozenState {
    pub fn new(objects: Arc<dyn Objects>, end: Ino, scratch: File, limit: u64) -> Self {
        let files = Mutex::new(Files { wanted: Ino(0)..end, touched: BTreeMap::new() });
        Self {
            objects,
            scratch: Scratch::new(scratch, limit),
            files,
            invalidated: Mutex::default(),
        }
    }

    pub fn is_wanted(&self) -> bool {
        lock(&self.invalidated).is_none()
    }

    /// Sets aside what `range` has, unless that has been done.
    pub fn keep(&self, ino: Ino, range: Range<u64>) {
        let Some(file) = (!range.is_empty()).then(|| self.file(ino)).flatten() else { return };
        let kept = lock(&file).keep(&*self.objects, &self.scratch, range);
        kept.unwrap_or_else(|error| self.invalidate(error));
    }

    /// A change that `needs` bytes has found no room. Returns true if the scratch file may be why, and
    /// its space has been given back.
    pub fn release_space(&self, needs: u64) -> bool {
        let is_in_the_way = self.scratch.is_in_the_way(needs);
        if is_in_the_way {
            self.invalidate(io::Error::from(io::ErrorKind::StorageFull).into());
        }
        is_in_the_way
    }

    fn file(&self, ino: Ino) -> Option<Arc<Mutex<FrozenFile>>> {
        let mut files = lock(&self.files);
        let new = || Arc::new(Mutex::new(FrozenFile::new(ino)));
        files.wanted.contains(&ino).then(|| files.touched.entry(ino).or_insert_with(new).clone())
    }

    /// Only the first cause counts. It is recorded before any change goes on without being saved.
    fn invalidate(&self, cause: FrozenError) {
        lock(&self.invalidated).get_or_insert(cause);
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
    state: Arc<FrozenState>,
    /// The lock of the changes that were under way, until they have been waited for.
    earlier: Option<Arc<RwLock<()>>>,
}

impl Frozen {
    pub(super) fn new(state: Arc<FrozenState>, earlier: Arc<RwLock<()>>) -> Self {
        Self { state, earlier: Some(earlier) }
    }

    /// The first data that `ino` had in `range`: its offset, and up to
    /// [`kinfs_proto::limits::MAX_IO`] bytes. No later call may ask for anything before their end,
    /// nor for an earlier file.
    pub fn read(
        &mut self,
        ino: Ino,
        range: Range<u64>,
    ) -> Result<Option<(u64, Vec<u8>)>, FrozenError> {
        self.with_file(ino, |file, state| file.read(&*state.objects, &state.scratch, range))
    }

    /// Like [`Objects::require`], at the time of the freeze. No later call may ask for an earlier file.
    pub fn require(&mut self, ino: Ino) -> Result<(), FrozenError> {
        let recorded = self.with_file(ino, |file, state| file.is_recorded(&*state.objects))?;
        let missing =
            || FrozenError::Unreadable(ino, Arc::new(ObjectError::Damaged { ino, offset: 0 }));
        recorded.then_some(()).ok_or_else(missing)
    }

    fn with_file<T>(
        &mut self,
        ino: Ino,
        action: impl FnOnce(&mut FrozenFile, &FrozenState) -> Result<T, FrozenError>,
    ) -> Result<T, FrozenError> {
        if let Some(earlier) = self.earlier.take() {
            drop(earlier.write());
        }
        let state = &*self.state;
        state.skip_to(ino);
        let read = match state.file(ino) {
            Some(file) => action(&mut lock(&file), state),
            None => Err(io::Error::other("the files were not read in order").into()),
        };
        // This is checked after the read, since a writer may have invalidated the state meanwhile.
        lock(&state.invalidated).clone().map_or(read, Err)
    }
}

impl Drop for Frozen {
    fn drop(&mut self) {
        self.state.invalidate(io::Error::from(io::ErrorKind::BrokenPipe).into());
    }
}
