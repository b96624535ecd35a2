//! Files in memory that remember every write and sync, and what a crash could leave of them.

use kinfs_store::maps::local::{Files, StoreFile};
use std::io;
use std::sync::{Arc, Mutex};

const SECTOR: usize = 512;

/// The journal, the database and its checksums.
pub type Image = [Vec<u8>; 3];

#[derive(Clone)]
pub enum Event {
    Write {
        file: usize,
        offset: usize,
        bytes: Vec<u8>,
    },
    Resize {
        file: usize,
        size: usize,
    },
    Sync {
        file: usize,
    },
    /// A client has been told that this many changes are done.
    Acknowledged(usize),
}

impl Event {
    fn file(&self) -> Option<usize> {
        match *self {
            Self::Write { file, .. } | Self::Resize { file, .. } | Self::Sync { file } => {
                Some(file)
            }
            Self::Acknowledged(_) => None,
        }
    }

    /// Applies an event. Of a write, it applies only the sectors that `lands` chooses.
    fn apply(&self, image: &mut Image, mut lands: impl FnMut() -> bool) {
        match *self {
            Self::Write { file, offset, ref bytes } => {
                let file = &mut image[file];
                file.resize(file.len().max(offset + bytes.len()), 0);
                for (old, new) in file[offset..].chunks_mut(SECTOR).zip(bytes.chunks(SECTOR)) {
                    if lands() {
                        old[..new.len()].copy_from_slice(new);
                    }
                }
            }
            Self::Resize { file, size } => image[file].resize(size, 0),
            _ => {}
        }
    }
}

#[derive(Clone, Default)]
pub struct Disk(Arc<Mutex<(Image, Vec<Event>)>>);

impl Disk {
    pub fn new(image: Image) -> Self {
        Self(Arc::new(Mutex::new((image, Vec::new()))))
    }

    pub fn files(&self) -> Files {
        Files::new("memory".as_ref(), [0, 1, 2].map(|file| Box::new(File(self.clone(), file)) as _))
    }

    pub fn record(&self, event: Event) {
        let (image, events) = &mut *self.0.lock().unwrap();
        event.apply(image, || true);
        events.push(event);
    }

    pub fn take(&self) -> (Image, Vec<Event>) {
        std::mem::take(&mut self.0.lock().unwrap())
    }
}

struct File(Disk, usize);

impl StoreFile for File {
    fn size(&self) -> io::Result<u64> {
        Ok(self.0 .0.lock().unwrap().0[self.1].len() as u64)
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        self.0.record(Event::Resize { file: self.1, size: size as usize });
        Ok(())
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let image = &self.0 .0.lock().unwrap().0[self.1];
        let bytes = image.get(offset as usize..offset as usize + buffer.len());
        bytes.map(|bytes| buffer.copy_from_slice(bytes)).ok_or(io::ErrorKind::UnexpectedEof.into())
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.0.record(Event::Write { file: self.1, offset: offset as usize, bytes: bytes.into() });
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        self.0.record(Event::Sync { file: self.1 });
        Ok(())
    }
}

/// Goes through events, and knows what was stable after each.
pub struct Replay {
    stable: Image,
    unsynced: Vec<Event>,
}

impl Replay {
    pub fn new(stable: Image) -> Self {
        Self { stable, unsynced: Vec::new() }
    }

    pub fn advance(&mut self, event: Event) {
        let Event::Sync { file } = event else { return self.unsynced.push(event) };
        for synced in self.unsynced.extract_if(.., |event| event.file().is_none_or(|f| f == file)) {
            synced.apply(&mut self.stable, || true);
        }
    }

    /// The disk after a loss of power, with the last write torn. The earlier unsynced writes have
    /// all landed, or none has, or any of their sectors have.
    pub fn crashes(&self, random: &mut fastrand::Rng) -> [Image; 3] {
        [Some(true), Some(false), None].map(|landed| {
            let mut image = self.stable.clone();
            for (index, event) in self.unsynced.iter().enumerate() {
                let landed = landed.filter(|_| index + 1 < self.unsynced.len());
                event.apply(&mut image, || landed.unwrap_or_else(|| random.bool()));
            }
            image
        })
    }
}
