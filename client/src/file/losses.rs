//! Changes that the server has refused. Contents from the log are kept for `lost+found`, and their
//! files are remembered as incomplete.

use crate::base::{Map, Memory};
use crate::coherence::Inodes;
use kinfs_proto::limits::{MAX_INCOMPLETE, MAX_PATH};
use kinfs_proto::{meta::Deferred, Ino, PrincipalId};

/// What is known of a file whose logged writes, or whose logged size, the server has refused.
pub struct Refused<B> {
    /// The file's owner.
    pub uid: PrincipalId,
    /// The file's group.
    pub gid: PrincipalId,
    /// The size that the file had here.
    pub size: u64,
    /// The file's first bytes, as far as the log had them. Zeros stand for bytes that it did not have.
    pub logged: Option<B>,
}

/// The losses that callers have yet to hear of.
pub struct Losses<M: Memory> {
    /// Whether any logged change has been lost.
    lost_changes: bool,
    /// Contents from lost changes, until the caller takes them.
    refused: M::Map<Ino, Refused<M::Bytes>>,
    /// The incomplete files and directories. This outlives the inodes, whose numbers are never reused.
    incomplete: M::Map<Ino, ()>,
}

impl<M: Memory> Losses<M> {
    pub(crate) fn new() -> Self {
        Self { lost_changes: false, refused: Default::default(), incomplete: Default::default() }
    }

    /// `change` has left the log. Keeps what it has of a file's contents, if it is `lost` or came
    /// without its grant, and then gives that file. Without memory the loss is only reported.
    pub(crate) fn retired(
        &mut self,
        inodes: &Inodes<M>,
        change: &Deferred<'_>,
        lost: bool,
    ) -> Option<Ino> {
        self.lost_changes |= lost;
        let (ino, offset, bytes, size) = match *change {
            Deferred::Fill { ino, offset, bytes } => {
                (ino, offset as usize, bytes, u64::from(offset) + bytes.len() as u64)
            }
            Deferred::Release { ino, written, .. } => {
                (ino, 0, &[][..], written.filter(|_| lost)?.size)
            }
            Deferred::Create { .. }
            | Deferred::Link { .. }
            | Deferred::Remove { .. }
            | Deferred::Rename { .. }
            | Deferred::SetAttrs { .. } => return None,
        };
        let attrs = inodes.get(ino).filter(|node| lost || node.grant.is_lost())?.attrs();
        if attrs.nlink == 0 || size == 0 {
            return None;
        }
        let new = Refused { uid: attrs.uid, gid: attrs.gid, size, logged: None };
        let mut refused = self.refused.remove(&ino).unwrap_or(new);
        refused.size = refused.size.max(size);
        if !bytes.is_empty() {
            let earlier = refused.logged.as_deref().unwrap_or_default();
            if let Ok(mut merged) = M::zeroed(earlier.len().max(offset + bytes.len())) {
                merged.iter_mut().zip(earlier).for_each(|(to, from)| *to = *from);
                merged.iter_mut().skip(offset).zip(bytes).for_each(|(to, from)| *to = *from);
                refused.logged = Some(merged);
            }
        }
        self.mark_incomplete(inodes, ino);
        self.refused.insert(ino, refused).ok().map(|()| ino)
    }

    pub(crate) fn mark_incomplete(&mut self, inodes: &Inodes<M>, mut ino: Ino) {
        // A path has no more components, and what a server says may lead in a circle.
        for _ in 0..MAX_PATH / 2 {
            if self.incomplete.count() >= MAX_INCOMPLETE {
                self.incomplete.pop_first();
            }
            // Without memory the loss is still reported, and saved.
            let _ = self.incomplete.insert(ino, ());
            match inodes.get(ino).map(|node| node.home.dir) {
                Some(dir) if dir > Ino::ROOT => ino = dir,
                _ => return,
            }
        }
    }

    /// Whether `ino` has been [marked as incomplete](crate::Cache::mark_incomplete) since this was last
    /// asked.
    pub fn take_incomplete(&mut self, ino: Ino) -> bool {
        self.incomplete.remove(&ino).is_some()
    }

    /// Takes what has been kept of `ino`.
    pub fn take_refused(&mut self, ino: Ino) -> Option<Refused<M::Bytes>> {
        self.refused.remove(&ino)
    }

    pub(crate) fn is_refused(&self, ino: Ino) -> bool {
        self.refused.get(&ino).is_some()
    }

    pub(crate) fn has_refused(&self) -> bool {
        self.refused.count() > 0
    }

    pub(crate) fn take_lost_changes(&mut self) -> bool {
        core::mem::take(&mut self.lost_changes)
    }
}
