//! Contents that the server has refused. Those from the log are kept for `lost+found`, and their
//! files are remembered as incomplete.

use crate::{work::Pending, Cache, Map, Memory};
use kinfs_proto::limits::{MAX_INCOMPLETE, MAX_PATH};
use kinfs_proto::{meta::Deferred, Ino, PrincipalId};

/// What is known of a file whose logged writes, or whose logged size, the server has refused.
pub struct Refused<B> {
    /// Its owner.
    pub uid: PrincipalId,
    /// Its group.
    pub gid: PrincipalId,
    /// The size that it had here.
    pub size: u64,
    /// Its first bytes, as far as the log had them. Zeros stand for those that it did not have.
    pub logged: Option<B>,
}

impl<M: Memory> Cache<M> {
    /// Keeps what `change` has of a file's contents, if it is `lost` with the log or came without
    /// its grant. Without memory nothing is kept, and the loss is only reported.
    pub(crate) fn keep_refused(&mut self, change: &Deferred<'_>, lost: bool) {
        let (ino, offset, bytes, size) = match *change {
            Deferred::Fill { ino, offset, bytes } => {
                (ino, offset as usize, bytes, u64::from(offset) + bytes.len() as u64)
            }
            Deferred::Release { ino, written: Some(written), .. } if lost => {
                (ino, 0, &[][..], written.size)
            }
            _ => return,
        };
        let Some(node) = self.nodes.get(&ino).filter(|node| lost || node.tenure.lost) else {
            return;
        };
        if node.attrs.nlink == 0 || size == 0 {
            return;
        }
        let new = Refused { uid: node.attrs.uid, gid: node.attrs.gid, size, logged: None };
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
        self.mark_incomplete(ino);
        if self.refused.insert(ino, refused).is_ok() {
            self.add_chore(ino, Pending::REFUSED);
        }
    }

    /// Remembers that writes to `ino` have been lost, and so that neither it nor a directory above it
    /// is fit to replace another.
    pub fn mark_incomplete(&mut self, mut ino: Ino) {
        // A path has no more components, and what a server says may lead in a circle.
        for _ in 0..MAX_PATH / 2 {
            if self.incomplete.count() >= MAX_INCOMPLETE {
                let oldest = self.incomplete.first_from(&Ino(0));
                oldest.and_then(|oldest| self.incomplete.remove(&oldest));
            }
            // Without memory the loss is still reported, and saved.
            let _ = self.incomplete.insert(ino, ());
            match self.nodes.get(&ino).map(|node| node.home.dir) {
                Some(dir) if dir > Ino::ROOT => ino = dir,
                _ => return,
            }
        }
    }

    /// Whether `ino` has been marked as incomplete since this was last asked.
    pub fn take_incomplete(&mut self, ino: Ino) -> bool {
        self.incomplete.remove(&ino).is_some()
    }

    /// Takes what has been kept of `ino`.
    pub fn take_refused(&mut self, ino: Ino) -> Option<Refused<M::Bytes>> {
        self.refused.remove(&ino)
    }

    /// The caller has collected contents, and wants a [`WorkItem::Salvage`](crate::WorkItem::Salvage).
    pub fn queue_salvage(&mut self) {
        self.chores.salvage = true;
    }

    /// Whether refused contents are waiting for a chore.
    pub fn has_refused(&self) -> bool {
        self.chores.salvage || self.refused.count() > 0
    }
}
