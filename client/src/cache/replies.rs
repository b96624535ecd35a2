//! What a reply teaches.

use crate::base::shared::Subject;
use crate::coherence::node::Node;
use crate::{cache::plausible::answers, Broken, Cache, Map, Memory};
use core::time::Duration;
use kinfs_proto::limits::{MAX_FILE_SIZE, MAX_INLINE, MAX_LEASE, MIN_LEASE};
use kinfs_proto::meta::{Anchor, CacheMode, Fact, Grant, Outcome, Reply, Request, Rights, Session};
use kinfs_proto::{data::Mac, Attrs, Ino, Rank};

impl<M: Memory> Cache<M> {
    pub(crate) fn learn(
        &mut self,
        rank: Rank,
        request: &Request<'_>,
        reply: &Reply<'_>,
    ) -> Result<(), Broken> {
        answers(request, reply).then_some(()).ok_or(Broken::Protocol)?;
        match (*request, reply.outcome) {
            (Request::Attach { root, .. }, Outcome::Attached { session }) => {
                self.attached(rank, &session, root)?;
            }
            (_, Outcome::Pinned { rank: to, .. }) if !self.may_refer(rank, to) => {
                return Err(Broken::Protocol)
            }
            (Request::List { dir, from, .. }, Outcome::Entries { entries, next, held }) => {
                self.learn_entries((rank, dir), (from, next), entries, (held, false))?;
            }
            (Request::SetLock { ino, .. }, Outcome::Done) => {
                self.nodes.get_mut(&ino).into_iter().for_each(|node| node.locks = true);
            }
            (_, Outcome::Inode { .. }) => self.published(request),
            _ => {}
        }
        for (index, fact) in reply.facts.iter().enumerate() {
            self.learn_fact(rank, request, fact).inspect_err(|_| self.let_go(reply, index))?;
        }
        // After the inodes, so that each learns its name.
        if let (Request::Prefetch { dir, .. }, Outcome::Fragments { from, next, entries }) =
            (*request, reply.outcome)
        {
            self.earn(dir, -i32::try_from(entries.len()).unwrap_or(i32::MAX));
            let learnt = self.learn_entries((rank, dir), (from, next), entries, (true, true));
            learnt.inspect_err(|_| self.finished(reply))?;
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
        let moved = root.is_some_and(|root| root != session.anchor() || self.key != session.key);
        if moved || !(MIN_LEASE..=MAX_LEASE).contains(&lease) {
            return Err(Broken::Protocol);
        }
        self.key = session.key;
        self.learn_ranks(rank, session)?;
        self.links.at(rank).lease.set_span(lease);
        self.resume_log(rank, session);
        self.peers.enter_epoch(session.peer_epoch);
        if root.is_some() {
            self.follow_again(rank);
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
        let own_grant = matches!(request, Request::Acquire { grant: Grant::Write, .. });
        match fact {
            Fact::Inode { attrs, rights, cache_mode, exact, read } => {
                let new = self.learn_attrs(rank, attrs, read)?;
                if new && matches!(request, Request::Prefetch { .. } | Request::Walk { .. }) {
                    self.keep_spare(attrs.ino, matches!(request, Request::Prefetch { .. }));
                }
                self.learn_terms((rank, attrs.ino), rights, cache_mode, exact.then_some(own_grant));
            }
            Fact::Current { ino, .. } if self.confirms_a_lost_version(request, ino) => {}
            Fact::Current { ino, rights, cache_mode, exact } => {
                self.learn_terms((rank, ino), rights, cache_mode, exact.then_some(own_grant));
            }
            Fact::Name { target: Some(target), .. } if !self.may_exist(target) => {
                return Err(Broken::Protocol)
            }
            Fact::Name { place, target, held } => {
                self.make_room_for_names();
                self.return_if_unknown(rank, place.dir);
                if held && self.may_learn_names(rank, place.dir) {
                    self.bind(place, target, true)?;
                }
            }
            Fact::Empty { dir } => {
                if self.may_learn_names(rank, dir) {
                    self.list_as_empty(dir);
                }
            }
            Fact::Granted { ino, grant, write } => {
                let granted = self.asked_for(request, ino, grant)
                    && self.rehome(ino, rank)
                    && self.granted(ino, grant, write);
                granted.then_some(()).ok_or(Broken::Protocol)?;
            }
            Fact::Ticket { ino, write } => self.learn_ticket(ino, write),
            Fact::PeerHint { hint } => self.learn_lead(hint),
            Fact::Delegated { term, inodes } => self.learn_owned(rank, term, inodes),
            Fact::Contents { bytes, .. } if bytes.len() > MAX_INLINE => {
                return Err(Broken::Protocol)
            }
            Fact::Contents { ino, generation, bytes } => {
                // Without memory they are fetched when they are read.
                let _ = self.keep_contents(ino, generation, bytes);
            }
        }
        Ok(())
    }

    /// Whether `request` names a version that came from changes which have been refused since. The
    /// server may have reached the same number by other changes.
    fn confirms_a_lost_version(&self, request: &Request<'_>, ino: Ino) -> bool {
        let Request::GetAttrs { version, .. } = *request else { return false };
        self.nodes.get(&ino).is_some_and(|node| node.attrs.version < version)
    }

    /// Pins the inode, and says whether it is new.
    pub(crate) fn learn_attrs(
        &mut self,
        rank: Rank,
        attrs: Attrs,
        read: Mac,
    ) -> Result<bool, Broken> {
        let sane = attrs.ino.0 != 0 && attrs.generation.0 != 0 && attrs.size <= MAX_FILE_SIZE;
        let new = self.nodes.get(&attrs.ino).is_none();
        match self.nodes.get_mut(&attrs.ino) {
            _ if !sane || attrs.mode > 0o7777 => return Err(Broken::Protocol),
            Some(node) if node.attrs.kind != attrs.kind => return Err(Broken::Protocol),
            Some(node) => {
                node.read = read;
                if node.logged == 0 {
                    self.adopt(attrs);
                }
            }
            None => {
                self.add_node(Node::new(attrs, rank, read))?;
                if self.links.at(rank).returns.keep_inode(attrs.ino) {
                    self.release_dropped_grant(attrs.ino);
                }
            }
        }
        self.pin(attrs.ino);
        Ok(new)
    }

    /// Replaces the attributes of a known inode.
    pub(crate) fn adopt(&mut self, attrs: Attrs) {
        let Some(node) = self.nodes.get_mut(&attrs.ino) else { return };
        if node.attrs.atime != attrs.atime {
            node.read_at = None;
        }
        let access = |attrs: &Attrs| (attrs.mode, attrs.uid, attrs.gid, attrs.flags);
        if access(&node.attrs) != access(&attrs) {
            self.peers.drop_leads(attrs.ino);
        }
        if node.attrs.version != attrs.version {
            self.shared.spoil(Subject::Status(attrs.ino));
            // The server ignores an access time that comes with an old version.
            if let Some(atime) = node.read_at {
                self.links.at(node.rank).returns.accessed(attrs.ino, attrs.version, atime);
            }
        }
        node.attrs = attrs;
    }

    /// `exact` is there if the status is, and says whether our own grant raised the generation.
    fn learn_terms(
        &mut self,
        (rank, ino): (Rank, Ino),
        rights: Rights,
        cache_mode: CacheMode,
        exact: Option<bool>,
    ) {
        let rights = if self.rehome(ino, rank) { rights } else { Rights::NONE };
        let Some(node) = self.nodes.get_mut(&ino) else { return self.return_if_unknown(rank, ino) };
        node.cache_mode = cache_mode;
        node.gain(if exact.is_some() { rights } else { rights.without(Rights::STATUS) });
        if let Some(own_grant) = exact {
            node.settle(own_grant);
        }
    }
}
