//! What a notice changes.

use super::Cache;
use crate::base::{Broken, Memory};
use crate::coherence::{Binding, Node};
use crate::work::WorkItem;
use kinfs_proto::meta::{HeldName, Notice, Rights, Target};
use kinfs_proto::{Ino, Kind, NameHash, Rank};

impl<M: Memory> Cache<M> {
    /// Takes in a notice. Afterwards look for an `Ack` that is owed, and for [work](Self::has_work).
    pub fn notice(&mut self, rank: Rank, notice: Notice) -> Result<(), Broken> {
        let link = &mut self.links[rank];
        link.received();
        match notice {
            Notice::Invalidate { ino, rights, name } => {
                link.owe_ack();
                self.invalidate(rank, ino, rights, name);
            }
            Notice::Changed { attrs, read } => {
                if self.inodes.get(attrs.ino).is_some_and(|node| node.rank() == rank) {
                    self.learn_attrs(rank, attrs, read)?;
                    self.work.stop_following(&mut self.inodes, attrs.ino);
                    self.unpin(attrs.ino);
                }
            }
            Notice::Renamed => self.shared.outdate_principals(),
            Notice::Recall { ino } => match self.inodes.get(ino) {
                Some(_) => self.grants.recall_after_hold_time(&mut self.inodes, ino),
                None => link.give_backs.granted_inode(ino),
            },
            Notice::Revoked { ino } => self.grants.revoke(&mut self.inodes, rank, ino),
            Notice::Gone { ino } => match self.inodes.get_mut(ino) {
                Some(node) => {
                    node.mark_unlinked();
                    self.work.add(&mut self.inodes, ino, WorkItem::Evict);
                    self.drop_spare(ino);
                }
                None => link.give_backs.inode(ino),
            },
            Notice::Trim { count } => {
                let shed = self.shed(count as usize);
                self.work.set_trim(count - shed as u32);
            }
            Notice::LockFreed { ino } => {
                if let Some(node) = self.inodes.get_mut(ino) {
                    node.wake_lock_waiters();
                }
            }
            Notice::LocksLost { ino } => {
                if let Some(node) = self.inodes.get_mut(ino) {
                    node.lose_locks(&self.shared);
                    self.work.add(&mut self.inodes, ino, WorkItem::LocksLost);
                }
            }
            Notice::RecallDelegation { term } => link.end_delegation(term),
            Notice::Reserved { first, count, bytes } => {
                link.delegation.reserved(first, count, bytes)?
            }
            Notice::Applied { upto } if upto > link.log.last_sent() => {
                return Err(Broken::Protocol)
            }
            Notice::Applied { upto } => self.retire(rank, upto, false),
            Notice::PeerHint { hint } => self.peers.learn_hint(&self.inodes, hint),
            Notice::PeerEpoch { epoch } => self.peers.enter_epoch(epoch),
            Notice::Moved { ino, rank: to } => self.moved(rank, ino, to)?,
            Notice::Promised { bytes } => link.promise.granted(bytes),
            Notice::NotPromised { error } => link.promise.refused(error),
            Notice::SpaceShort => link.promise.recalled(),
        }
        Ok(())
    }

    /// Another client is changing `ino`, and perhaps a `name` in it.
    fn invalidate(&mut self, rank: Rank, ino: Ino, rights: Rights, name: Option<NameHash>) {
        let Some(node) = self.inodes.get_mut(ino) else {
            return self.links[rank].give_backs.inode(ino);
        };
        let listing = rights.contains(Rights::LISTING);
        if listing {
            self.names.drop_listing(node);
        }
        node.lose(rights, &self.shared);
        let (follow, spare_in) =
            (node.may_need_following(), (node.spare != 0).then_some(node.home.dir));
        if let Some(dir) = name.map(|_| ino).or(spare_in) {
            let now = self.links[self.inodes.rank_of(dir)].lease.renewed();
            self.prefetch.charge_invalidation(dir, listing && name.is_some(), now);
        }
        if let Some(key) = name.map(|hash| HeldName { dir: ino, hash }) {
            // A directory that is in use under this name may be moving.
            let target = self.names.get(key).and_then(Binding::target);
            if let Some(Target { ino, kind: Kind::Directory }) = target {
                self.relocate(ino);
            }
            self.doubt_name(key);
        }
        if follow {
            self.work.add(&mut self.inodes, ino, WorkItem::Follow);
        }
    }

    fn moved(&mut self, from: Rank, ino: Ino, to: Rank) -> Result<(), Broken> {
        (from == to || self.links.may_refer(from, to)).then_some(()).ok_or(Broken::Protocol)?;
        // The rank that has the inode may have spoken before a rank that it has passed through.
        let news = self.inodes.get(ino).map(Node::rank).is_some_and(|at| from == to || at == from);
        if news && !self.move_to(ino, to) {
            self.links[to].note_unclaimed();
        }
        Ok(())
    }
}
