//! What a reply teaches.

use super::plausible::{answers, asks_for};
use super::{adopt, requests::Effect, Cache};
use crate::base::{Broken, Memory, OutOfMemory};
use crate::{coherence::Node, work::WorkItem};
use core::{ops::Range, time::Duration};
use kinfs_proto::limits::{MAX_FILE_SIZE, MAX_INLINE, MAX_LEASE, MIN_LEASE};
use kinfs_proto::meta::{Anchor, CacheMode, Entry, Fact, Grant, Outcome, Place, Reply, Request};
use kinfs_proto::meta::{Rights, Session, Target};
use kinfs_proto::{data::Mac, Attrs, Ino, Kind, List, NameHash, Rank};

/// What the server has promised of the entries in a reply.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Promised {
    Nothing,
    Listing,
    ListingAndNames,
}

fn require(condition: bool) -> Result<(), Broken> {
    condition.then_some(()).ok_or(Broken::Protocol)
}

impl<M: Memory> Cache<M> {
    pub(super) fn learn(
        &mut self,
        rank: Rank,
        request: &Request<'_>,
        reply: &Reply<'_>,
    ) -> Result<(), Broken> {
        require(answers(request, reply))?;
        self.learn_outcome(rank, request, reply.outcome)?;
        for (index, fact) in reply.facts.iter().enumerate() {
            self.learn_fact(rank, request, fact)
                .inspect_err(|_| self.release_facts(reply, index))?;
        }
        // Prefetched names come after the inodes, so that each inode learns its name.
        if let (Request::Prefetch { dir, .. }, Outcome::Fragments { from, next, entries }) =
            (*request, reply.outcome)
        {
            self.prefetch.earn(dir, -i32::try_from(entries.len()).unwrap_or(i32::MAX));
            self.learn_entries(rank, dir, from..next, entries, Promised::ListingAndNames)
                .inspect_err(|_| self.finished(reply))?;
        }
        Ok(())
    }

    fn learn_outcome(
        &mut self,
        rank: Rank,
        request: &Request<'_>,
        outcome: Outcome<'_>,
    ) -> Result<(), Broken> {
        match outcome {
            Outcome::Attached { session } => {
                let Request::Attach { root, .. } = *request else { return Err(Broken::Protocol) };
                self.attached(rank, &session, root)?;
            }
            Outcome::Pinned { rank: to, .. } => require(self.links.may_refer(rank, to))?,
            Outcome::Entries { entries, next, held } => {
                let Request::List { dir, from, .. } = *request else {
                    return Err(Broken::Protocol);
                };
                let promised = if held { Promised::Listing } else { Promised::Nothing };
                self.learn_entries(rank, dir, from..next, entries, promised)?;
            }
            Outcome::Done => {
                let Request::SetLock { ino, .. } = *request else { return Ok(()) };
                if let Some(node) = self.inodes.get_mut(ino) {
                    node.locks.set = true;
                }
            }
            Outcome::Inode { .. } => {
                let published = Effect::of(request).and_then(Effect::publishes);
                let Some((ino, written)) = published else { return Ok(()) };
                if let Some(node) = self.inodes.get_mut(ino) {
                    node.published(written);
                }
            }
            Outcome::Failed { .. } | Outcome::Exists { .. } | Outcome::Absent => {}
            Outcome::Bytes { .. } | Outcome::Xattrs { .. } | Outcome::Located { .. } => {}
            Outcome::Count { .. } | Outcome::PrincipalId { .. } | Outcome::Conflict { .. } => {}
            Outcome::Fragments { .. } | Outcome::Elsewhere { .. } => {}
        }
        Ok(())
    }

    fn attached(
        &mut self,
        rank: Rank,
        session: &Session,
        root: Option<Anchor>,
    ) -> Result<(), Broken> {
        let lease = Duration::from_millis(session.lease_ms.into());
        require(
            root.is_none_or(|root| root == session.anchor() && self.names.key() == session.key),
        )?;
        require((MIN_LEASE..=MAX_LEASE).contains(&lease))?;
        self.names.set_key(session.key);
        if rank == Rank::ROOT {
            session.ranks.iter().try_for_each(|other| self.open_link(other))?;
            self.links.set_named(session.ranks);
        }
        self.links[rank].attached(lease, session.transfers);
        if session.resumed {
            self.retire(rank, session.applied, false);
        }
        if session.delegation_revoked || !session.resumed {
            self.retire(rank, u64::MAX, true);
        }
        self.links[rank].log.rewind();
        self.peers.enter_epoch(session.peer_epoch);
        if root.is_some() {
            // A new connection follows nothing, and holds no name whose invalidation would say that a
            // directory is moving.
            self.inodes.for_each_at(rank, |inodes, ino| {
                self.work.stop_following(inodes, ino);
                if inodes.get(ino).is_some_and(|node| node.attrs().kind == Kind::Directory) {
                    self.work.add(inodes, ino, WorkItem::Relocate);
                }
            });
            // A `Renamed` may have been lost with the last connection.
            self.shared.outdate_principals();
        }
        Ok(())
    }

    fn learn_fact(
        &mut self,
        rank: Rank,
        request: &Request<'_>,
        fact: Fact<'_>,
    ) -> Result<(), Broken> {
        match fact {
            Fact::Inode { attrs, rights, cache_mode, exact, read } => {
                let prefetched = matches!(request, Request::Prefetch { .. });
                let new = self.learn_attrs(rank, attrs, read)?;
                if new && (prefetched || matches!(request, Request::Walk { .. })) {
                    self.keep_spare(attrs.ino, prefetched);
                }
                self.learn_rights(rank, request, attrs.ino, rights, cache_mode, exact);
            }
            Fact::Current { ino, .. } if self.confirms_a_lost_version(request, ino) => {}
            Fact::Current { ino, rights, cache_mode, exact } => {
                self.learn_rights(rank, request, ino, rights, cache_mode, exact);
            }
            Fact::Name { place, target, held } => {
                require(target.is_none_or(|target| self.inodes.may_exist(target)))?;
                self.make_room_for_names();
                self.give_back_if_unknown(rank, place.dir);
                if held && self.may_learn_names(rank, place.dir) {
                    self.bind(place, target, true)?;
                }
            }
            Fact::Empty { dir } => {
                let may_learn = self.may_learn_names(rank, dir);
                if let Some(dir) = self.inodes.get_mut(dir).filter(|_| may_learn) {
                    self.names.list_as_empty(dir);
                }
            }
            Fact::Granted { ino, grant, write } => {
                let file = Target { ino, kind: Kind::File };
                require(asks_for(request, ino, grant) && self.inodes.may_exist(file))?;
                require(self.move_to(ino, rank))?;
                let node = self.inodes.get_mut(ino);
                require(node.is_some_and(|node| self.grants.start(node, grant, write)))?;
            }
            Fact::Ticket { ino, write } => {
                if let Some(node) = self.inodes.get_mut(ino) {
                    node.grant.set_ticket(write);
                }
            }
            Fact::PeerHint { hint } => self.peers.learn_hint(&self.inodes, hint),
            Fact::Delegated { term, inodes } => {
                let link = &mut self.links[rank];
                link.delegation.extend(&mut self.inodes, rank, term, inodes, link.lease.renewed());
            }
            Fact::Contents { ino, generation, bytes } => {
                require(bytes.len() <= MAX_INLINE)?;
                // Without memory the contents are fetched when they are read.
                let _ = self.spare.add_contents(&mut self.inodes, ino, generation, bytes);
            }
        }
        Ok(())
    }

    /// Whether `request` names a version that came from changes which have been refused since. The
    /// server may have reached the same number by other changes.
    fn confirms_a_lost_version(&self, request: &Request<'_>, ino: Ino) -> bool {
        let Request::GetAttrs { version, .. } = *request else { return false };
        self.inodes.get(ino).is_some_and(|node| node.attrs().version < version)
    }

    /// Takes in an inode's attributes, pins it, and says whether it is new.
    pub(super) fn learn_attrs(
        &mut self,
        rank: Rank,
        attrs: Attrs,
        read: Mac,
    ) -> Result<bool, Broken> {
        require(attrs.ino.0 != 0 && attrs.generation.0 != 0)?;
        require(attrs.size <= MAX_FILE_SIZE && attrs.mode <= 0o7777)?;
        let Some(node) = self.inodes.get_mut(attrs.ino) else {
            self.inodes.insert(Node::new(attrs, rank, read))?;
            if self.links[rank].give_backs.keep_inode(attrs.ino) {
                self.grants.release_dropped(&mut self.inodes, attrs.ino);
            }
            return Ok(true);
        };
        require(node.attrs().kind == attrs.kind)?;
        node.set_read_ticket(read);
        if !node.has_logged_changes() {
            adopt(node, attrs, &self.shared, &mut self.links, &mut self.peers);
        }
        node.pin();
        Ok(false)
    }

    fn keep_spare(&mut self, ino: Ino, prefetched: bool) {
        if self.spare.is_full() {
            self.shed(1);
        }
        if let Some(node) = self.inodes.get_mut(ino) {
            self.spare.add(node, prefetched);
        }
    }

    /// Takes in the rights on `ino`. Only a status that is `exact` can be trusted.
    fn learn_rights(
        &mut self,
        rank: Rank,
        request: &Request<'_>,
        ino: Ino,
        rights: Rights,
        cache_mode: CacheMode,
        exact: bool,
    ) {
        let rights = if self.move_to(ino, rank) { rights } else { Rights::NONE };
        let Some(node) = self.inodes.get_mut(ino) else {
            return self.links[rank].give_backs.inode(ino);
        };
        node.gain(if exact { rights } else { rights.without(Rights::STATUS) }, cache_mode);
        if exact {
            node.settle(matches!(request, Request::Acquire { grant: Grant::Write, .. }));
        }
    }

    /// Checks the `entries` that `dir` has among `hashes`, and caches them if anything is `promised`.
    fn learn_entries(
        &mut self,
        rank: Rank,
        dir: Ino,
        hashes: Range<NameHash>,
        entries: List<'_, Entry<'_>>,
        promised: Promised,
    ) -> Result<(), Broken> {
        let end = entries.iter().try_fold(hashes.start, |floor, Entry { name, target }| {
            let hash = self.names.key().hash(name);
            (floor <= hash && self.inodes.may_exist(target)).then_some(hash.next())
        });
        require(!hashes.is_empty() && hashes.end <= NameHash::END)?;
        require(end.is_some_and(|end| end <= hashes.end))?;
        self.make_room_for_names();
        if promised == Promised::Nothing {
            return Ok(());
        }
        self.give_back_if_unknown(rank, dir);
        let may_learn = self.may_learn_names(rank, dir);
        let Some(node) = self.inodes.get_mut(dir).filter(|_| may_learn) else { return Ok(()) };
        self.names.add_listing(node, hashes)?;
        for Entry { name, target } in entries.iter() {
            self.bind(Place { dir, name }, Some(target), promised == Promised::ListingAndNames)?;
        }
        Ok(())
    }

    /// Whether what `rank` has just said of the names in `dir` may be kept.
    fn may_learn_names(&mut self, rank: Rank, dir: Ino) -> bool {
        self.move_to(dir, rank) && self.inodes.get(dir).is_some_and(|node| !node.is_changing())
    }

    /// Enters a name that is part of a listing or that the server `holds` for us.
    fn bind(
        &mut self,
        place: Place<'_>,
        target: Option<Target>,
        holds: bool,
    ) -> Result<(), OutOfMemory> {
        let key = self.names.key_of(place);
        if let Some(node) = target.and_then(|target| self.inodes.get_mut(target.ino)) {
            node.home = key;
        }
        let Some(dir) = self.inodes.get_mut(place.dir) else { return Ok(()) };
        if holds {
            self.links[dir.rank()].give_backs.keep_name(key);
        }
        self.names.bind(dir, key, place.name, target, holds)
    }
}
