//! A file's pages, its size under a write grant, and turns at a grant.

use super::Kernel;
use crate::check::Offsets;
use crate::executor::Gate;
use kinfs_client::{AcquireStep, Snapshot};
use kinfs_host::{Inode, Mount};
use kinfs_proto::meta::{Grant, Request, Written};
use kinfs_proto::{Attrs, Error, Generation, Ino};
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

/// Small, so that writers share pages and reads span them.
pub(super) const PAGE: usize = 4;

pub(super) struct Page {
    pub bytes: [u8; PAGE],
    pub dirty: bool,
}

/// What has been made of a file under the present write grant.
pub(super) struct Draft {
    pub written: Written,
    /// What has changed since the last `fsync`.
    pub unsynced: Offsets,
    /// The start of the call that made the first change.
    pub since: u64,
    /// When it made it.
    pub begun: u64,
}

#[derive(Default)]
pub(super) struct State {
    pub pages: BTreeMap<usize, Page>,
    pub data_version: Generation,
    /// When a page last came from the I/O server or a peer.
    pub filled: u64,
    /// How often this client has changed the file, or lost its changes.
    pub changes: u64,
    pub draft: Option<Draft>,
}

pub struct File {
    pub inode: Rc<Inode>,
    pub(super) state: RefCell<State>,
    /// The kernel's `i_rwsem`. Its holder may wait for other clients.
    pub(super) changing: Gate,
    /// The locks of all the pages. Their holder waits only for servers.
    pub(super) paging: Gate,
}

impl File {
    pub fn ino(&self) -> Ino {
        self.inode.ino
    }

    /// The attributes in `snapshot`, with those that are ours to keep.
    pub fn attrs(&self, snapshot: &Snapshot) -> Attrs {
        match self.state.borrow().draft {
            Some(Draft { written: Written { size, mtime, .. }, .. }) => {
                Attrs { size, mtime, ..snapshot.attrs }
            }
            None => snapshot.attrs,
        }
    }

    /// Drops the pages if they are of another lineage than `snapshot`.
    pub(super) fn follow(&self, snapshot: &Snapshot) {
        let mut state = self.state.borrow_mut();
        if std::mem::replace(&mut state.data_version, snapshot.data_version)
            != snapshot.data_version
        {
            state.pages.clear();
        }
    }
}

/// One system call's use of a grant.
pub struct Using<'m>(pub &'m Mount, pub Ino);

impl Drop for Using<'_> {
    fn drop(&mut self) {
        self.0.edit(|cache| cache.end_use(self.1, true));
    }
}

impl Kernel {
    pub fn file(&self, inode: Rc<Inode>) -> Rc<File> {
        let mut files = self.files.borrow_mut();
        let file = files.entry(inode.ino).or_insert_with(|| {
            let (state, changing, paging) = Default::default();
            Rc::new(File { inode, state, changing, paging })
        });
        file.clone()
    }

    /// Asks for a turn until the answer is not to wait.
    pub async fn next_turn(&self, ino: Ino, want: Grant) -> AcquireStep {
        let mount = &self.mount;
        let turn = mount.changed.find(|| {
            let idle = !mount.peek(|cache| cache.grants.has_grant_returns());
            let turn = mount.peek(|cache| cache.begin_use(ino, want, mount.now()));
            // A writer's wait may begin by recalling our own read grant.
            if idle && mount.peek(|cache| cache.grants.has_grant_returns()) {
                mount.changed.raise();
            }
            Some(turn).filter(|&turn| turn != AcquireStep::Wait)
        });
        turn.await
    }

    pub(super) async fn turn(&self, ino: Ino, want: Grant) -> Result<Using<'_>, Error> {
        let mount = &*self.mount;
        loop {
            match self.next_turn(ino, want).await {
                AcquireStep::Acquire(grant) => {
                    let _answer = mount.call(&Request::Acquire { ino, grant }).await?;
                    if mount.edit(|cache| cache.inodes.use_granted(ino, mount.now())) {
                        return Ok(Using(mount, ino));
                    }
                }
                AcquireStep::Renew => drop(mount.call(&Request::Renew).await?),
                _ => return Ok(Using(mount, ino)),
            }
        }
    }
}
