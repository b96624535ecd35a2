//! Which files are write-shared. This only advises clients: grants keep them right either way.
//!
//! A file becomes shared when a writer that still has it open gives way to another client that
//! wants the contents. It stops being so when the last such writer has closed it, or when for
//! [`CALM`] only one client has used it or nobody has written.

use crate::records::Inode;
use kinfs_proto::{ClientId, Ino, Instant};
use rustc_hash::FxHashMap;
use std::collections::BTreeSet;
use std::time::Duration;

const CALM: Duration = Duration::from_secs(2);

struct Shared {
    /// The clients that had the file open for writing when they last released a grant.
    writers: BTreeSet<ClientId>,
    written: Instant,
    user: ClientId,
    /// When the user last changed.
    passed: Instant,
}

impl Shared {
    fn is_calm(&self, being_written: bool, now: Instant) -> bool {
        now.since(self.passed) >= CALM || (!being_written && now.since(self.written) >= CALM)
    }
}

/// The held files that are write-shared.
#[derive(Default)]
pub struct Sharing(FxHashMap<Ino, Shared>);

impl Sharing {
    pub fn is_shared(&self, inode: &Inode, now: Instant) -> bool {
        self.0.get(&inode.ino()).is_some_and(|file| !file.is_calm(inode.writer.is_some(), now))
    }

    /// How many clients had a shared file open for writing when they last released a grant.
    pub fn writers(&self, ino: Ino) -> u32 {
        self.0.get(&ino).map_or(0, |file| file.writers.len() as u32)
    }

    /// Notes that `client` wants the contents.
    pub fn used(&mut self, inode: &Inode, client: ClientId, now: Instant) {
        let Some(file) = self.0.get_mut(&inode.ino()) else { return };
        if file.is_calm(inode.writer.is_some(), now) {
            self.forget(inode.ino());
        } else if file.user != client {
            (file.user, file.passed) = (client, now);
        }
    }

    /// Notes that `client` has released a write grant, and is going to write again.
    pub fn wrote(&mut self, ino: Ino, client: ClientId, contended: bool, now: Instant) {
        if contended {
            let new = Shared { writers: BTreeSet::new(), written: now, user: client, passed: now };
            self.0.entry(ino).or_insert(new).passed = now;
        }
        if let Some(file) = self.0.get_mut(&ino) {
            file.writers.insert(client);
            file.written = now;
        }
    }

    /// Notes that `client` does not have the file open for writing.
    pub fn closed(&mut self, ino: Ino, client: ClientId) {
        let Some(file) = self.0.get_mut(&ino) else { return };
        file.writers.remove(&client);
        if file.writers.is_empty() {
            self.forget(ino);
        }
    }

    pub fn forget(&mut self, ino: Ino) {
        self.0.remove(&ino);
    }
}
