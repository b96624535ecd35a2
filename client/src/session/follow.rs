//! Following the inodes that are open while there is no right on them.
//!
//! The kernel answers `FIONREAD`, finds the end for `copy_file_range` and refuses some calls on a
//! descriptor from its own copy of the inode, without asking the file system. That copy is therefore
//! kept close behind the server's: the client asks to `Follow` the inode, is sent one `Changed`, and
//! asks again if the inode is still open. It is a [`WorkItem::Follow`](crate::WorkItem::Follow) to find
//! out whether it is.

use crate::work::Pending;
use crate::{Broken, Cache, Map, Memory};
use kinfs_proto::meta::{Request, Rights};
use kinfs_proto::{data::Mac, Attrs, Ino, Kind, Rank};

impl<M: Memory> Cache<M> {
    /// Has the caller look whether `ino` is open, if it lacks a right and is not being followed.
    pub(crate) fn consider_following(&mut self, ino: Ino) {
        let Some(node) = self.nodes.get(&ino) else { return };
        let size = if node.attrs.kind == Kind::File { Rights::STATUS } else { Rights::NONE };
        let wanted = Rights::ACCESS | size;
        if node.spare == 0 && !node.rights.contains(wanted) && !node.followed.contains(wanted) {
            self.add_chore(ino, Pending::FOLLOW);
        }
    }

    /// Follows the permissions of `ino`, which is open, and with `size` its size too.
    pub fn follow(&mut self, ino: Ino, size: bool) {
        let Some(node) = self.nodes.get_mut(&ino) else { return };
        let wanted = Rights::ACCESS | if size { Rights::STATUS } else { Rights::NONE };
        let news = !node.rights.contains(wanted) && !node.followed.contains(wanted);
        // Without memory the inode is brought up to date by the next call that reaches the module.
        if news && self.links.at(node.rank).to_follow.insert(ino, ()).is_ok() {
            node.followed = wanted;
        }
    }

    /// The next `Follow` that is to be sent to `rank`.
    pub fn take_follow(&mut self, rank: Rank) -> Option<Request<'static>> {
        let to_follow = &mut self.links.at(rank).to_follow;
        loop {
            let ino = to_follow.first_from(&Ino(0))?;
            to_follow.remove(&ino);
            if let Some(node) = self.nodes.get(&ino) {
                let size = node.followed.contains(Rights::STATUS).then_some(node.attrs.size);
                return Some(Request::Follow { ino, access: node.attrs.access_digest(), size });
            }
        }
    }

    /// A new connection to `rank` follows nothing, and holds no name whose invalidation would say that
    /// a directory is moving.
    pub(crate) fn follow_again(&mut self, rank: Rank) {
        self.for_each_node(rank, |cache, ino| {
            cache.stop_following(ino);
            if cache.nodes.get(&ino).is_some_and(|node| node.attrs.kind == Kind::Directory) {
                cache.relocate(ino);
            }
        });
    }

    pub(crate) fn stop_following(&mut self, ino: Ino) {
        if let Some(node) = self.nodes.get_mut(&ino) {
            node.followed = Rights::NONE;
            self.add_chore(ino, Pending::FOLLOW);
        }
    }

    /// Takes in a `Changed`.
    pub(crate) fn changed(&mut self, rank: Rank, attrs: Attrs, read: Mac) -> Result<(), Broken> {
        if self.nodes.get(&attrs.ino).is_some_and(|node| node.rank == rank) {
            self.learn_attrs(rank, attrs, read)?;
            self.stop_following(attrs.ino);
            self.unpin(attrs.ino);
        }
        Ok(())
    }
}
