// SPDX-License-Identifier: GPL-2.0
//! Saving contents that the server has refused, as when this host was cut off for a whole lease.
//!
//! They are not written to their own file, which another host may have written since. They are
//! collected as soon as the loss is known, and then stored in `lost+found` as a new file that only
//! their owner can read.

use crate::block::Block;
use crate::mount::Mount;
use crate::net::{Client, Job};
use crate::node::Node;
use crate::{Dentry, Inode, SuperBlock};
use kinfs_client::ops::{call::Answer, io};
use kinfs_client::Priority;
use kinfs_client::{Map, Refused};
use kinfs_proto::data::{self, Reply, Ticket};
use kinfs_proto::limits::{MAX_IO, MAX_PATH, MAX_SALVAGED_WHOLE, OBJECT_SIZE};
use kinfs_proto::meta::{Caller, NewInode, Outcome, Place, Request, Written, Xattr};
use kinfs_proto::{Ino, Kind, List, Name, PrincipalId};
use sys::errno::{ENAMETOOLONG, EPROTO};
use sys::folio::HeldFolio;
use sys::memory::{self, Bytes, GFP_NOFS};
use sys::pages::{Pages, PagesUse};
use sys::prelude::*;

const DIRECTORY: &[u8] = b"lost+found";
/// The extended attribute in which a saved file has its former path.
const PATH_XATTR: &[u8] = b"user.kinfs.path";

/// One file's refused contents.
pub(crate) struct Salvage {
    ino: Ino,
    refused: Refused<Bytes>,
    /// In order of position. They are later than what the log had.
    folios: KVVec<HeldFolio>,
    /// Its path within the mount. It is empty if the kernel has forgotten that.
    path: Bytes,
    /// The directories on that path, from the file's own upwards, each with the length of its path.
    dirs: KVec<(Ino, usize)>,
}

impl Salvage {
    fn new(ino: Ino, refused: Refused<Bytes>) -> Self {
        Self { ino, refused, folios: KVVec::new(), path: Bytes::new(), dirs: KVec::new() }
    }

    /// Takes the folios that are dirty or lie beyond `stored`, and all others of a small file.
    fn take_folios(&mut self, inode: &Inode, stored: u64) -> Result {
        let size = self.refused.size;
        inode.mapping().hold_all(|folio| {
            let range = folio.range();
            let wanted = size <= MAX_SALVAGED_WHOLE || folio.is_dirty() || range.end > stored;
            if wanted && range.start < size {
                self.folios.push(folio, GFP_NOFS)?;
            }
            Ok(())
        })
    }

    fn find_path(&mut self, inode: &Inode) -> Result {
        let (mut path, mut start) = (memory::zeroed(MAX_PATH)?, MAX_PATH);
        let mut dirs = KVec::new();
        let mut dentry = Dentry::of(inode).ok_or(ENOENT)?;
        while dentry.has_parent() {
            let (parent, name) = dentry.place();
            let name = name.as_bytes();
            start = start.checked_sub(name.len() + 1).ok_or(ENAMETOOLONG)?;
            let component = Iterator::chain(b"/".iter(), name);
            path.iter_mut().skip(start).zip(component).for_each(|(to, from)| *to = *from);
            dirs.push((parent.inode().ok_or(ENOENT)?.ino(), start), GFP_NOFS)?;
            dentry = parent;
        }
        // One that a file handle has made may not lead to the root.
        inode.sb().is_root(&dentry).then_some(()).ok_or(ENOENT)?;
        dirs.iter_mut().for_each(|(_, end)| *end -= start);
        (self.path, self.dirs) = (memory::copied(path.get(start..).unwrap_or_default())?, dirs);
        Ok(())
    }

    /// Hands it to the worker that stores it.
    fn queue(mut self, mount: &Mount, inode: Option<&Inode>, stored: u64) {
        let ino = self.ino;
        if let Some(inode) = inode {
            // Some is better than none, and the log says how much there is.
            let _ = (self.take_folios(inode, stored), self.find_path(inode));
        }
        let mut queue = mount.salvaged.lock();
        queue.serial += 1;
        let serial = queue.serial;
        let queued = queue.files.insert(serial, self);
        drop(queue);
        match queued {
            Ok(()) => mount.client().update(|cache| cache.work.queue_salvage()),
            Err(_) => {
                pr_err!("writes to inode {} are lost: there is no memory to save them\n", ino.0)
            }
        }
    }
}

/// What has been collected and not stored yet, in order.
#[derive(Default)]
pub(crate) struct Queue {
    files: crate::heap::Tree<u64, Salvage>,
    serial: u64,
}

impl Node {
    /// Collects what a write grant leaves behind. It has `failed` if the server lacks any of it.
    pub(crate) fn salvage_grant(self: &Inode, failed: bool) {
        let (mount, ino) = (self.mount(), self.ino());
        let refused = mount.client().peek(|cache| cache.losses.take_refused(ino));
        let (true, Ok(snapshot)) = (failed || refused.is_some(), self.snapshot()) else { return };
        let (uid, gid, size) = (snapshot.attrs.uid, snapshot.attrs.gid, self.size());
        let logged = refused.and_then(|refused| refused.logged);
        let stored = self.node().state.lock().writing.as_ref().map_or(0, |it| it.published.size);
        Salvage::new(ino, Refused { uid, gid, size, logged }).queue(mount, Some(self), stored);
    }

    /// Collects what the server has refused of a file that has no grant any more. It must come before
    /// the file's pages are dropped.
    pub(crate) fn salvage_refused(self: &Inode) {
        if !self.is_being_written() {
            collect(self.mount(), self.ino(), Some(self));
        }
    }
}

/// Collects what the server has refused of `ino`.
pub(crate) fn collect_refused(sb: &SuperBlock, ino: Ino) {
    match sb.cached_inode(ino.0) {
        // Frozen, or a reader might drop the pages between the two steps of that.
        Some(inode) => drop(inode.mapping().freeze().map(|_frozen| inode.salvage_refused())),
        None => collect(sb.mount(), ino, None),
    }
}

fn collect(mount: &Mount, ino: Ino, inode: Option<&Inode>) {
    if let Some(refused) = mount.client().peek(|cache| cache.losses.take_refused(ino)) {
        Salvage::new(ino, refused).queue(mount, inode, 0);
    }
}

/// Stores the first file that has been collected, and logs where it is.
pub(crate) fn store_next(mount: &Mount) {
    let mut queue = mount.salvaged.lock();
    let first = queue.files.first_from(&0).and_then(|serial| queue.files.remove(&serial));
    drop(queue);
    let Some(mut salvage) = first else { return };
    // One at a time, so that what is still to be collected comes first.
    mount.client().update(|cache| cache.work.queue_salvage());
    let (ino, size) = (salvage.ino.0, salvage.refused.size);
    let result = store(mount, &mut salvage);
    let path = salvage.path.escape_ascii();
    match result {
        Ok(Saved { dir_len, name, bytes }) => {
            let dir = salvage.path.get(..dir_len).unwrap_or_default().escape_ascii();
            pr_err!(
                "the server has refused writes to \"{path}\" (inode {ino}); {bytes} of its {size} \
                 bytes are saved as \"{dir}/lost+found/{}\"\n",
                &*name
            );
        }
        Err(error) => pr_err!(
            "writes to \"{path}\" (inode {ino}) are lost: they could not be stored, nor \
             saved in lost+found ({error:?})\n"
        ),
    }
}

/// Where contents have been saved.
struct Saved {
    /// The length of the path of the directory that has the `lost+found`.
    dir_len: usize,
    name: CString,
    bytes: u64,
}

fn store(mount: &Mount, salvage: &mut Salvage) -> Result<Saved> {
    (salvage.refused.logged.is_some() || !salvage.folios.is_empty()).then_some(()).ok_or(ENOENT)?;
    let name = CString::try_from_fmt(fmt!("{}-{:08x}", salvage.ino.0, memory::random() as u32))?;
    // A host whose root is squashed may be able to write only further down.
    let mut created = Err(ENOENT);
    let root = salvage.dirs.is_empty().then_some((mount.session.root, 0));
    for (dir, dir_len) in Iterator::chain(root.into_iter(), salvage.dirs.iter().rev().copied()) {
        created = create(mount, salvage, dir, name.as_bytes()).map(|file| (file, dir_len));
        if created.is_ok() {
            break;
        }
    }
    // The write grant lasts as long as this answer.
    let (answer, dir_len) = created?;
    let Outcome::Inode { ino } = answer.outcome() else { return Err(EEXIST) };
    mount.client().call(Request::Spill { ino }, Priority::Urgent)?;
    let ticket = mount.client().peek(|cache| cache.inodes.write_ticket(ino)).ok_or(EIO)?;
    let (written, bytes) = write(mount, salvage, ticket)?;
    mount.client().call(Request::Publish { ino, written }, Priority::Urgent)?;
    Ok(Saved { dir_len, name, bytes })
}

/// Makes the file `name`, and before that a `lost+found` in `dir` unless there is one.
fn create<'a>(
    mount: &'a Mount,
    salvage: &Salvage,
    dir: Ino,
    name: &[u8],
) -> Result<Answer<'a, Client>> {
    let make = |dir, name, inode: NewInode<'_>| {
        let place = Place { dir, name: Name::new(name).map_err(|_| EINVAL)? };
        let caller = Caller { root: false, now: mount.now(), checked: None };
        let request = Request::Create { caller, place, inode, write: inode.kind == Kind::File };
        mount.client().call(request, Priority::Normal)
    };
    let parent = mount.client().peek(|cache| cache.inodes.snapshot(dir)).ok_or(ENOENT)?.attrs;
    let found = make(dir, DIRECTORY, new_inode(Kind::Directory, 0o755, parent.uid, parent.gid))?;
    let (Outcome::Inode { ino } | Outcome::Exists { ino }) = found.outcome() else {
        return Err(EPROTO);
    };
    let path = [Xattr { name: PATH_XATTR, value: &salvage.path }];
    let xattrs = if salvage.path.is_empty() { List::default() } else { List::new(&path) };
    let Refused { uid, gid, .. } = salvage.refused;
    make(ino, name, NewInode { xattrs, ..new_inode(Kind::File, 0o600, uid, gid) })
}

fn new_inode(kind: Kind, mode: u16, uid: PrincipalId, gid: PrincipalId) -> NewInode<'static> {
    NewInode { kind, mode, uid, gid, rdev: 0, target: &[], xattrs: List::default() }
}

/// Writes the contents at their own offsets. Returns what to publish, and how many bytes there were.
fn write(mount: &Mount, salvage: &mut Salvage, ticket: Ticket) -> Result<(Written, u64)> {
    let (size, now) = (salvage.refused.size, mount.now());
    let mut written = Written { size, allocated: 0, mtime: now, ctime: now };
    let (mut bytes, mut end) = (0, 0);
    let mut send = |offset: u64, pages: Pages| {
        let len = pages.len() as u64;
        if len > 0 {
            let request = data::Request::Write { ticket, offset, sync: true };
            let reply = io::call(mount.client(), Job::new(request, pages, None)).block()?;
            let Reply::Synced { allocated } = reply else { return Err(EPROTO) };
            // Folios may overlap what the log had.
            bytes += (offset + len).saturating_sub(offset.max(end));
            (written.allocated, end) = (allocated, end.max(offset + len));
        }
        Ok(())
    };
    if let Some(logged) = &salvage.refused.logged {
        let pages = Pages::bounce(logged.len().min(size as usize))?;
        pages.store(0, logged);
        send(0, pages)?;
    }
    let (mut offset, mut pages) = (0, Pages::new(PagesUse::Borrowed));
    for folio in core::mem::replace(&mut salvage.folios, KVVec::new()) {
        let range = folio.range();
        let len = (range.end.min(size) - range.start) as usize;
        let adjoins =
            range.start == offset + pages.len() as u64 && !range.start.is_multiple_of(OBJECT_SIZE);
        if !adjoins || pages.len() + len > MAX_IO {
            send(offset, core::mem::replace(&mut pages, Pages::new(PagesUse::Borrowed)))?;
            offset = range.start;
        }
        pages.add_clean(folio.into_clean(), range.start, len)?;
    }
    send(offset, pages)?;
    Ok((written, bytes))
}
